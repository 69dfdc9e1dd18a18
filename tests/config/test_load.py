import codecs
import re
import shutil
from ipaddress import ip_address, ip_network
from pathlib import Path

import pytest

from flowroute.config import load as loading
from flowroute.config import policies
from flowroute.config.classes import Preference, Requirements, TrafficClass
from flowroute.config.load import load, socket_path
from flowroute.config.matching import Connection, policy_for_connection
from flowroute.config.model import Delivery, PowerCurve, UplinkConfig
from flowroute.errors import ConfigError

ROOT = Path(__file__).parents[2]
GATEWAY = """\
spool = "spool"
socket = "run/control.sock"
policies = "policies"
[receiver]
[routing]
lan = ["lan0"]
[probe]
targets = ["203.0.113.10", "tcp://[2001:db8::1]:443", "dns://203.0.113.11"]
[uplinks.wifi]
interface = "wlan0"
[uplinks.lte]
interface = "wwan0"  # the modem
bandwidth = "12 Mbit/s"
cost_per_gb = 2.0
power = "1500 mW"
quota = "20 GB"
quota_reset_day = 15
[uplinks.lte.power_curve]
channel = "10 MHz"
transmit = "1 W"
circuit = "10 mW"
"""
POLICY = """\
class = "realtime-data"
prefer = "cost"
uplinks = ["wifi", "lte"]
[match]
files = ["ecg/**", "*.wav"]
protocol = "udp"
ports = [5060, "10000-20000"]
sources = ["192.168.1.0/24"]
dscp = ["ef"]
[require]
bandwidth = "1 Mbit/s"
loss = "1%"
[delivery]
deadline = "30 s"
on_time = "90%"
after = "delete"
"""


@pytest.fixture
def write(tmp_path):
    (tmp_path / "policies").mkdir()

    def write(gateway=GATEWAY, policy=POLICY, encode=str.encode):
        (tmp_path / "flowroute.toml").write_bytes(encode(gateway))
        (tmp_path / "policies/ecg.toml").write_bytes(encode(policy))
        return tmp_path / "flowroute.toml"

    return write


def test_values_arrive_in_base_units_and_paths_beside_the_file(write, tmp_path):
    config = load(write())
    curve = PowerCurve(1e7, 1, 0.01)
    lte = UplinkConfig("lte", "wwan0", 12e6, 2, 1.5, 20 * 10**9, 15, curve, metered=True)
    assert config.uplinks == {"wifi": UplinkConfig("wifi", "wlan0"), "lte": lte}
    assert (config.spool, config.state) == (tmp_path / "spool", Path("/var/lib/flowroute"))
    assert [(t.kind, t.port) for t in config.probe.targets] == [
        ("icmp", 0),
        ("tcp", 443),
        ("dns", 53),
    ]
    assert config.metrics is None
    (policy,) = config.policies
    assert (policy.name, policy.prefer) == ("ecg", Preference.COST)
    assert policy.require == Requirements(bandwidth=1e6, rtt=0.2, loss=0.01)
    assert policy.delivery == Delivery(deadline=30, on_time=0.9, delete=True)
    assert (policy.match.ports, policy.match.dscp) == (((5060, 5060), (10000, 20000)), (46,))
    assert policy.match.sources == (ip_network("192.168.1.0/24"),)


SAVED = {
    "byte-order mark": lambda text: codecs.BOM_UTF8 + text.encode(),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "Latin-1 comment": lambda text: f"# Gerät im Büro\n{text}".encode("latin-1"),
    "no last newline": lambda text: text.rstrip().encode(),
    "12Mbps": lambda text: text.replace(" Mbit/s", "Mbps").encode(),
    "letter case": lambda text: (
        text.replace("realtime-data", "RealTime_Data")
        .replace('"cost"', '"COST"')
        .replace('"udp"', '"UDP"')
        .replace('"ef"', '"EF"')
        .replace('"lte"]', '"LTE"]')
    ).encode(),
    "one for a list": lambda text: re.sub(r'= \[("[^"]*")\]', r"= \1", text).encode(),
    "quoted numbers": lambda text: re.sub(r"= ([\d.]+)\n", r'= "\1"\n', text).encode(),
}


@pytest.mark.parametrize("way", SAVED)
def test_however_it_was_saved_the_result_is_the_clean_one(write, way):
    clean = load(write())
    assert load(write(encode=SAVED[way])) == clean


def test_leftovers_of_editors_and_dpkg_are_not_policies(write, tmp_path):
    clean = load(write())
    for name in ("ecg.toml~", "#ecg.toml#", ".ecg.toml.swp", "ecg.toml.dpkg-old", "._ecg.toml"):
        (tmp_path / "policies" / name).write_bytes(b"\0rubbish")
    (tmp_path / "policies/.#ecg.toml").symlink_to("someone@somewhere.1234")
    assert load(write()) == clean


@pytest.mark.parametrize(
    ("right", "wrong", "key", "mend"),
    [
        ("bandwidth =", "bandwith =", "uplinks.lte.bandwith", 'did you mean "bandwidth"'),
        ("[receiver]", "[reciever]", "reciever", 'did you mean "receiver"'),
        ("[routing]", 'state = "x"\n[routing]', "receiver.state", "top of the file"),
        ("[routing]\n", "", "receiver.lan", "belongs under [routing]"),
        ("12 Mbit/s", "12 ms", "uplinks.lte.bandwidth", "a rate"),
        ('"12 Mbit/s"', "12", "uplinks.lte.bandwidth", "has no unit"),
        ('"12 Mbit/s"', "12 Mbit/s", "line 13", "in quotes"),
        ('"12 Mbit/s"', "\u201c12 Mbit/s\u201d", "line 13", "curly quotes"),
        ("[routing]", '["at line 99"]\n["at line 99"]', "line 6", "given twice"),
        ("[routing]", '[files]\nidle = "999999 d"\n[routing]', "files.idle", "100 years"),
        ("20 GB", "0 GB", "uplinks.lte.quota", "leave the key out"),
        ("= 2.0", "= nan", "uplinks.lte.cost_per_gb", "a price"),
        ("= 15", "= 32", "uplinks.lte.quota_reset_day", "1 to 31"),
        ("= 15", "= true", "uplinks.lte.quota_reset_day", "one number"),
        ("wwan0", "a-name-of-over-15", "uplinks.lte.interface", "ip link"),
        ("wwan0", 'x\\"; flush ruleset', "uplinks.lte.interface", "ip link"),
        ("wwan0", "wlan0", "uplinks.lte.interface", "wifi has it too"),
        ('interface = "wlan0"', "", "uplinks.wifi.interface", "missing"),
        ("[uplinks.wifi]", "[uplinks]", "uplinks.interface", "[uplinks.NAME]"),
        ("[uplinks.wifi]", "[[uplinks.wifi]]", "uplinks.wifi", "write [uplinks.wifi]"),
        ('["lan0"]', '["wlan0"]', "routing.lan", "is uplink wifi"),
        ("203.0.113.10", "example.org", "probe.targets", "names are not resolved"),
        ('= "policies"', '= "polices"', "policies", "not a folder"),
        ('spool = "spool"', 'spool = "/etc"', "spool", "holds the token"),
        ('spool = "spool"', 'spool = "~/spool"', "spool", "full path"),
        ('spool = "spool"', 'spool = "a\\u0000"', "spool", "zero character"),
        ("[routing]", "[kernel]\nmark_mask = 0x50\n[routing]", "kernel.mark_mask", "adjacent"),
        ("[routing]", "[kernel]\nmark_mask = 0x10\n[routing]", "kernel.mark_mask", "too few"),
    ],
)
def test_a_mistake_is_told_with_its_file_key_and_mend(write, right, wrong, key, mend):
    path = write(GATEWAY.replace(right, wrong))
    with pytest.raises(ConfigError) as raised:
        load(path)
    assert all(part in str(raised.value) for part in (f"{path}: ", key, mend)), raised.value


@pytest.mark.parametrize(
    ("right", "wrong", "key", "mend"),
    [
        ('"lte"]', '"lte0"]', "uplinks", 'did you mean "lte"'),
        ('["wifi", "lte"]', "[]", "uplinks", "leave it out"),
        ("realtime-data", "realtime-dta", "class", 'did you mean "realtime-data"'),
        ('"cost"', '"\\u001b[2J"', "prefer", "\\x1b[2J"),
        ("10000-20000", "20000-10000", "match.ports", '"10000-20000"'),
        ("5060", "70000", "match.ports", "65535"),
        ('"udp"', '"icmp"', "match.ports", "no ports"),
        ("192.168.1.0/24", "192.168.1.7/24", "match.sources", '"192.168.1.0/24"'),
        ('["192.168.1.0/24"]', "[]", "match.sources", "empty list"),
        ("*.wav", "*.{wav,mp3}", "match.files", "one pattern for each"),
        ('"1%"', "0.01", "require.loss", "has no unit"),
        ('deadline = "30 s"', "", "delivery.on_time", "needs a deadline"),
        ('after = "delete"', 'compress = "no"', "delivery.compress", "true or false"),
    ],
)
def test_a_mistake_in_a_policy_is_told_likewise(write, right, wrong, key, mend):
    with pytest.raises(ConfigError) as raised:
        load(write(policy=POLICY.replace(right, wrong)))
    assert all(part in str(raised.value) for part in (f"ecg.toml: {key}: ", mend)), raised.value


def test_a_value_in_an_unknown_encoding_is_not_guessed_at(write):
    path = write(policy=POLICY.replace("ecg/", "büro/"), encode=lambda text: text.encode("latin-1"))
    with pytest.raises(ConfigError, match="save the file as UTF-8"):
        load(path)


@pytest.mark.parametrize("line", ["token = {}", 'token_file = "{}"'])
def test_a_token_pasted_into_the_configuration_is_not_repeated_in_the_error(write, line):
    pasted = "[receiver]\n" + line.format("flowroute1." + "secret" * 20)
    with pytest.raises(ConfigError, match="file of its own") as raised:
        load(write(GATEWAY.replace("[receiver]", pasted)))
    assert "secret" not in str(raised.value)


def test_default_policies_that_are_out_of_reach_are_not_taken_for_none(write, monkeypatch):
    path = write(GATEWAY.replace('policies = "policies"', ""))
    monkeypatch.setattr(loading, "_POLICIES", path.with_name("default"))
    assert load(path).policies == ()
    path.with_name("default").symlink_to("on a disk that is not mounted")
    with pytest.raises(ConfigError, match="not a folder"):
        load(path)


def test_a_pattern_that_repeats_the_spools_path_is_warned_of(write, tmp_path):
    assert load(write()).warnings == ()
    gateway = GATEWAY + f'[files]\nignore = ["{tmp_path}/spool/cache/"]'
    ignored, matched = load(
        write(gateway, POLICY.replace("ecg/", f"{tmp_path}/spool/ecg/"))
    ).warnings
    assert "files.ignore" in ignored and ignored.endswith('write "/cache/"')
    assert "policy ecg" in matched and matched.endswith('write "/ecg/**"')


@pytest.mark.parametrize("name", ["/dev/zero", "/", "/no/such/file"])
def test_what_is_no_file_is_refused(name):
    with pytest.raises(ConfigError, match=name):
        load(Path(name))


def test_the_socket_is_found_in_a_configuration_that_does_not_parse(write, tmp_path):
    assert socket_path(write(f"oops\n{GATEWAY}[oops")) == tmp_path / "run/control.sock"


def test_a_policy_that_was_left_empty_is_warned_of(write):
    assert any("ecg.toml: match: selects nothing" in w for w in load(write(policy="")).warnings)


def test_the_first_policy_in_name_order_wins(write, tmp_path):
    (tmp_path / "policies/bulk.toml").write_text('[match]\nfiles = ["ecg/old/**"]\nports = [22]')
    config = load(write())
    names = [config.policy_for_file(name).name for name in ("ecg/old/1", "ecg/1", "x")]
    assert names == ["bulk", "ecg", "default"]
    call = Connection("udp", ip_address("203.0.113.1"), 5060, ip_address("192.168.1.2"), 46)
    assert policy_for_connection(config.policies, call) == (config.policies[1], {"bulk": "ports"})


def test_the_shipped_policies_cover_each_class_and_claim_only_their_own_folders(write, tmp_path):
    path = write()
    shutil.rmtree(tmp_path / "policies")
    shutil.copytree(ROOT / "policies", tmp_path / "policies")
    config = load(path)
    for kind in TrafficClass:
        assert config.policy_for_file(f"{kind}/a").traffic_class == kind
    assert {config.policy_for_file(name).name for name in ("a.wav", "logs/a.gz")} == {"default"}
    assert not any(p.delivery.delete for p in config.policies)
    # Their commented examples are valid, and the figures that they quote are the class's.
    for file in (tmp_path / "policies").iterdir():
        file.write_text(re.sub(r"(?m)^#(?=\w)", "", file.read_text()))
    for policy in load(path).policies:
        quoted, real = policy.require, policy.traffic_class.requirements
        assert (quoted.rtt, quoted.jitter) == pytest.approx((real.rtt, real.jitter))


@pytest.mark.parametrize(
    ("schema", "page"), [(loading.SCHEMA, "configuration.md"), (policies.SCHEMA, "policies.md")]
)
def test_every_key_is_in_the_manual(schema, page):
    text = (ROOT / "docs" / page).read_text()
    keys = {key for keys in schema.values() for key in keys}
    assert [key for key in keys if not re.search(rf"[`\[.]{key}[`\].]", text)] == []
