"""init, check, doctor, explain, status and cleanup, as a user runs them."""

import fcntl
import json
import os
import pty
import re
import select
import signal
import socket
import struct
import subprocess
import sys
import termios
from functools import partial
from pathlib import Path

from flowroute.cli import commands
from flowroute.cli.view import Pace
from flowroute.config.load import load
from flowroute.control import ask
from flowroute.lab import Lab, Profile, Site, wait_for
from flowroute.lab.site import FLOWROUTE
from flowroute.wire.token import Token

DOCS = Path(__file__).parents[2] / "docs"
TOKEN = Token("gateway", "203.0.113.1", 7443, bytes(32), bytes(32)).encode()
ROUTING = f'[routing]\nlan = ["lan0"]\n[probe]\ntargets = ["{Lab.TARGETS[0]}"]'


def command(site, *words, **options):
    return site.flowroute(*words, "-c", site.config, **options)


def test_help_lists_every_command_and_each_has_its_own():
    listed = subprocess.run([*FLOWROUTE, "--help"], capture_output=True, text=True).stdout
    for name in commands.list_commands(None):
        assert f"\n  {name} " in listed
        assert commands.get_command(None, name).help


def test_the_quick_commands_load_no_heavy_library():
    program = "import sys, flowroute.cli.status, flowroute.cli.steering; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    heavy = {"numpy", "rich", "scapy", "pyroute2", "psutil", "cryptography", "ssl"}
    assert "click" in loaded.stdout and not heavy & set(loaded.stdout.split())


def test_init_finds_the_uplinks_and_writes_what_check_accepts(lab, site):
    lab.gateway.ip(
        "tuntap add tun0 mode tun", "link set tun0 up", "address add 10.9.0.1/24 dev tun0"
    )
    lab.gateway.ip("route add default via 10.9.0.2 metric 900")
    site.config = site.folder / "new/flowroute.toml"
    assert command(site, "init", "--token", "-", input=f" {TOKEN}\r\n").returncode == 0
    assert command(site, "check").returncode == 0
    config = load(site.config)
    found = {name: (link.interface, link.metered) for name, link in config.uplinks.items()}
    assert found == {
        "wifi": ("wifi0", False),
        "cellular1": ("lte0", True),
        "cellular2": ("umts0", True),
    }
    assert config.routing is None
    assert config.receiver.token_file.stat().st_mode & 0o077 == 0

    site.config.write_text(re.sub(r"(?m)^#(?=[\w\[])", "", site.config.read_text()))
    assert load(site.config).routing.lan == ("lan0",)
    edited = site.config.read_text()
    again = command(site, "init")
    assert (again.returncode, site.config.read_text()) == (2, edited)


def test_init_needs_no_token_but_writes_nothing_for_a_bad_one_or_with_no_uplink(lab, site):
    site.config = site.folder / "new/flowroute.toml"
    assert command(site, "init", "--token", "-", input=TOKEN[:-9]).returncode == 2
    pasted = command(site, "init", "--token", TOKEN)
    assert pasted.returncode == 2 and "--token -" in pasted.stderr
    assert TOKEN[11:40] not in pasted.stderr
    alone = lab.server.run(*FLOWROUTE, "init", "-c", site.config, "--uplink", "none0", check=False)
    assert alone.returncode == 2 and "no interface none0" in alone.stderr
    assert not site.config.parent.exists()
    assert command(site, "init", "--uplink", "lte0").returncode == 0
    assert command(site, "check").returncode == 0
    assert list(load(site.config).uplinks) == ["cellular"]


def test_check_reads_the_token_as_people_save_it_and_changes_nothing(site):
    missing = command(site, "check")
    assert missing.returncode == 2 and "flowroute invite" in missing.stderr
    site.token.write_text(TOKEN[:-5])
    damaged = command(site, "check")
    assert damaged.returncode == 2 and "cut short" in damaged.stderr
    assert TOKEN[11:40] not in damaged.stderr
    site.token.write_text(f"\t{TOKEN[:60]}\r\n{TOKEN[60:]} \r\n", encoding="utf-16")
    assert command(site, "check").returncode == 0
    assert not site.state.exists()


def test_cleanup_refuses_under_a_gateway_and_works_despite_a_broken_configuration(lab, site):
    def kernel():
        return lab.gateway.ip("rule show"), lab.gateway.nft("list ruleset")

    before = kernel()
    site.configure(ROUTING, receiver=False)
    site.gateway.start()
    assert command(site, "cleanup").returncode == 1
    site.gateway.kill()
    assert kernel() != before
    site.config.write_text(site.config.read_text() + "[oops")
    assert "Removed" in command(site, "cleanup").stdout
    assert kernel() == before


def problems(site):
    result = command(site, "doctor", "--json")
    findings = json.loads(result.stdout)
    manual = (DOCS / "operating.md").read_text()
    assert all(f"`{finding['code']}`" in manual for finding in findings)
    errors = [finding for finding in findings if finding["level"] == "error"]
    assert result.returncode == bool(errors) and all(finding["mend"] for finding in errors)
    return {finding["code"]: finding["text"] for finding in errors}


def test_doctor_passes_a_healthy_host_and_names_each_fault_of_a_sick_one(lab, site):
    site.configure(ROUTING)
    site.start()
    assert problems(site) == {}
    assert command(site, "doctor").stdout.count("accepts the token") == 3

    site.gateway.stop()
    lab["umts"].unplug()
    lab["lte"].router.nft(
        "table ip deny { chain c { type filter hook forward priority 0; reject; }; }"
    )
    lab.gateway.sysctl({"ipv4/ip_forward": 0})
    lab.gateway.ip("rule add fwmark 0x1000000/0xff000000 table 21002 priority 21001")
    found = problems(site)
    assert set(found) == {
        *("uplink", "receiver", "forwarding"),
        *("mark-clash", "table-clash", "priority-clash"),
    }
    assert found["uplink"].startswith("umts:") and found["receiver"].startswith("lte:")


def test_doctor_tells_what_a_gateway_without_capabilities_cannot_do(lab, site):
    site.configure(ROUTING, receiver=False)
    lab.gateway.sysctl({"ipv4/conf/lte0/rp_filter": 1, "ipv4/conf/all/rp_filter": 0})
    powerless = ("setpriv", "--bounding-set=-net_admin", *FLOWROUTE, "doctor", "-c", site.config)
    printed = lab.gateway.run(*powerless, check=False).stdout
    assert re.search(r"error +capabilities .*CAP_NET_ADMIN", printed)
    assert re.search(r"error +rp-filter .*lte0", printed)


def test_doctor_tries_no_link_whose_radio_is_still_waking(make_lab):
    lab = make_lab([Profile("lte")])
    site = Site(lab)
    site.configure(uplinks={"lte": {"radio.on": "true", "radio.off": "true"}})
    lab["lte"].carrier(False)
    site.invite()
    site.gateway.start()
    result = command(site, "doctor")
    assert "lte: it is waking" in result.stdout
    assert (result.returncode, result.stderr) == (0, "")


ECG = """\
class = "realtime-data"
prefer = "cost"
[match]
files = ["ecg/**"]
protocol = "udp"
ports = [5060]
[require]
loss = "5%"
"""


def test_explain_gives_the_policy_each_verdict_and_the_choice(make_lab):
    costs = {"wifi": 0.01, "lte": 2, "dsl": 0}
    lab = make_lab(
        [*(Profile(n, cost_per_gb=c) for n, c in costs.items()), Profile("umts", rtt=0.3)]
    )
    site = Site(lab)
    site.configure(ROUTING, policies={"ecg": ECG})
    offline = command(site, "explain", "ecg/1.dat").stdout
    assert 'ecg (matched by "ecg/**")' in offline and "no gateway is running" in offline
    site.start()
    ask(site.socket, "drain", uplink="dsl", force=True)
    wait_for(lambda: "umts" in ask(site.socket, "status")["receiver"]["connected"])

    def explained(target):
        printed = command(site, "explain", target).stdout
        lines = (
            r"Policy +ecg ",
            r"wifi +[01]\.\d\d .*meets the requirements",
            r"umts .*rtt 3\d\d ms breaks 200 ms",
            r"dsl +drained",
            r"Choice +wifi, backup lte",
            r"Plan +by auto; no plan has a lower penalty",
        )
        return all(re.search(f"^{line}", printed, re.M) for line in lines) or print(printed)

    for target in ("ecg/1.dat", site.spool / "ecg/1.dat", "udp://203.0.113.10:5060"):
        wait_for(partial(explained, target), f"the verdicts on {target}")
    other = command(site, "explain", "203.0.113.10:5060").stdout
    assert "ecg: match.protocol does not hold" in other and "default" in other
    assert '"*.tmp" of files.ignore' in command(site, "explain", "ecg/1.tmp").stdout
    for wrong in ("/etc/passwd", "../x", "udp://example.org:5060", "203.0.113.10:99999"):
        assert command(site, "explain", wrong).returncode == 2


def test_explain_tells_of_a_link_that_is_too_narrow_for_measured_traffic(lab, site):
    site.configure(ROUTING, receiver=False, uplinks={"umts": {"bandwidth": "1 kbit/s"}})
    lab["umts"].change(rate=20e3)
    site.gateway.start()

    def explained():
        for _ in range(100):
            phone.sendto(bytes(1400), (Lab.RECEIVER, 5060))
        result = command(site, "explain", f"udp://{Lab.RECEIVER}:5060")
        assert result.stderr == ""
        return re.search(r"^umts .*bandwidth \S+ \S*bit/s breaks \S+ \S*bit/s", result.stdout, re.M)

    with lab.lan.socket(kind=socket.SOCK_DGRAM) as phone:
        wait_for(explained, "the verdict on umts")


def test_status_says_so_when_no_gateway_runs(site):
    result = command(site, "status")
    assert result.returncode == 1 and "no gateway is running" in result.stderr


def test_status_shows_hostile_names_as_text(site):
    name = os.fsdecode(b"[red]a\n\x1b[2J\xff")
    (site.spool / name).write_text("x")
    site.start()
    wait_for(lambda: site.flow(name).get("state") == "delivered")
    printed = command(site, "status", env={"PYTHONIOENCODING": "ascii"}).stdout
    assert "\x1b" not in printed
    assert re.search(r"^\[red\]a\\n\\x1b\[2J\\xff +default +delivered .* 100% +1 B", printed, re.M)
    wifi = site.status()["uplinks"]["wifi"]
    assert {"state", "rtt_ms", "jitter_ms", "loss", "bandwidth_bps"} <= wifi.keys()


def test_the_time_left_is_estimated_afresh_after_the_gateway_restarts():
    pace = Pace()
    for uptime, done in ((5000, 100), (5001, 110), (1, 120), (2, 140)):
        flow = {"name": "a", "state": "sending", "size": 200, "acknowledged": done, "received": 0}
        pace.observe({"uptime_s": uptime, "flows": [flow]})
    assert pace.seconds_left(flow) == 3


class Watcher:
    """`flowroute status --watch`, on a terminal or a pipe."""

    def __init__(self, site, terminal, **env):
        self._reader, writer = pty.openpty() if terminal else os.pipe()
        if terminal:
            fcntl.ioctl(writer, termios.TIOCSWINSZ, struct.pack("4H", 30, 120, 0, 0))
        arguments = (*FLOWROUTE, "status", "--watch", "-c", site.config)
        env = {"TERM": "xterm", "PYTHONUTF8": "1", "NO_COLOR": "", "COLUMNS": "120", **env}
        self.process = site.lab.gateway.spawn(*arguments, stdout=writer, env=env)
        self._writer, self._seen = writer, bytearray()

    def shows(self, pattern):
        while select.select([self._reader], [], [], 0)[0]:
            self._seen += os.read(self._reader, 65536)
        return bool(re.search(pattern, self._seen.decode(errors="replace")))

    def interrupt(self):
        self.process.send_signal(signal.SIGINT)
        wait_for(lambda: self.shows("") and self.process.poll() is not None, "it to end")
        os.close(self._reader)
        os.close(self._writer)
        return self.process.returncode


def test_the_live_view_shows_history_and_time_left_and_is_plain_when_asked(make_lab):
    site = Site(make_lab([Profile("wifi", 2e6, 0.02)]))
    (site.spool / "large").write_bytes(os.urandom(30_000_000))
    site.start()
    views = [Watcher(site, True), Watcher(site, True, NO_COLOR="1"), Watcher(site, False)]
    for pattern in (r"large .*sending.* \d+ (s|min)", "wifi.*[▅▆▇█]"):
        for view in views:
            wait_for(partial(view.shows, pattern), pattern, 60)
    assert [view.shows(r"\x1b\[3\dm") for view in views] == [True, False, False]
    assert [view.shows(r"\x1b") for view in views] == [True, True, False]
    site.gateway.stop()
    for view in views:
        wait_for(partial(view.shows, "no gateway is running"))
        assert view.interrupt() == 0
