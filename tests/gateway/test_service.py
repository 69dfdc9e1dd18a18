"""A real gateway, steered as its operator would."""

import json
import random
import re
import shutil
import signal
import socket
import stat
import subprocess
import urllib.request
from datetime import date, timedelta
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from flowroute.control import ask
from flowroute.errors import ConfigError
from flowroute.lab import Lab, Profile, Site, wait_for

ALERTS = Path(__file__).parents[2] / "packaging/alerts.yml"
CHEAPEST = 'class = "scavenger"\nprefer = "cost"\n[match]\nfiles = ["**"]\n'
TWO_LINKS = (Profile("wifi", 5e6, 0.065, 0.01, 0.21), Profile("lte", 12e6, 0.083, 2.0, 1.726))


def command(site, *words):
    return site.flowroute(*words, "-c", site.config)


def status(site):
    return ask(site.socket, "status")


def uplink(site, name):
    return status(site)["uplinks"][name]


def spool(site, name, size):
    data = random.Random(name).randbytes(size)
    (site.folder / "draft").write_bytes(data)
    (site.folder / "draft").rename(site.spool / name)
    return data


def delivered(site, name):
    wait_for((site.delivered / name).exists, f"{name} to arrive", 60)
    return (site.delivered / name).read_bytes()


def under_way(site, name, uplink):
    def moving():
        flows = status(site)["flows"]
        return any(f["name"] == name and f["uplink"] == uplink and f["received"] for f in flows)

    wait_for(moving, f"{name} to move on {uplink}")


def test_a_transfer_leaves_a_spent_link_which_is_spared_until_its_reset_day(make_lab):
    lab = make_lab(TWO_LINKS)
    site = Site(lab)
    links = {"lte": {"quota": "3 MB", "cost_per_gb": 0.001}, "wifi": {"cost_per_gb": 5}}
    site.configure(policies={"bulk": CHEAPEST}, uplinks=links)
    site.start()
    site.wait_until_up()
    data = spool(site, "large", 6_000_000)
    assert delivered(site, "large") == data
    assert 2_900_000 < lab["lte"].traffic().total <= 3_300_000
    log = site.gateway.log()
    assert (log.count("% of its quota"), log.count("has spent its quota")) == (1, 1)

    site.gateway.kill()
    spent = lab["lte"].traffic().total
    site.gateway.start()
    data = spool(site, "later", 200_000)
    assert delivered(site, "later") == data
    assert uplink(site, "lte")["state"] == "spent"
    assert lab["lte"].traffic().total - spent < 3000

    site.gateway.stop()
    stored = json.loads((site.state / "usage.json").read_text())
    stored["uplinks"]["lte"]["day"] = str(date.today() - timedelta(days=32))
    (site.state / "usage.json").write_text(json.dumps(stored))
    site.gateway.start()
    site.wait_until_up("lte")
    assert uplink(site, "lte")["quota"]["used_bytes"] < 100_000


def test_the_count_includes_other_programs_downtime_and_a_replugged_modem(lab, site):
    def send(size):
        with lab.gateway.socket(kind=socket.SOCK_DGRAM) as other:
            other.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"lte0")
            for _ in range(size // 1000):
                other.sendto(bytes(958), (lab["lte"].next_hop, 9))

    def used():
        return uplink(site, "lte")["quota"]["used_bytes"]

    site.configure(receiver=False, uplinks={"lte": {"quota": "1 GB"}})
    site.gateway.start()
    assert command(site, "quota", "lte", "--used", "1 MB").returncode == 0
    site.gateway.stop()
    site.gateway.start()
    send(50_000)
    site.gateway.kill()
    send(50_000)
    site.gateway.start()
    assert 1_100_000 <= used() < 1_130_000
    lab["lte"].unplug()
    lab["lte"].plug()
    send(50_000)
    wait_for(lambda: 1_150_000 <= used() < 1_190_000, "the new device's bytes to be added")


def test_counts_from_a_newer_flowroute_are_left_untouched(site):
    site.configure(receiver=False)
    site.state.mkdir()
    (site.state / "usage.json").write_text('{"format": 2}')
    result = command(site, "run")
    assert result.returncode == 1 and "newer flowroute" in result.stderr
    assert (site.state / "usage.json").read_text() == '{"format": 2}'


def test_a_drained_link_gives_up_its_transfer_and_stays_out_until_it_is_returned(make_lab):
    lab = make_lab(TWO_LINKS)
    site = Site(lab)
    site.configure(policies={"bulk": CHEAPEST})
    site.start()
    site.wait_until_up()
    data = spool(site, "large", 3_000_000)
    under_way(site, "large", "wifi")
    ask(site.socket, "drain", uplink="wifi")
    assert delivered(site, "large") == data
    assert lab["wifi"].traffic().sent < lab["lte"].traffic().sent

    bills = status(site)
    lte, share = bills["uplinks"]["lte"], bills["policies"]["bulk"]["lte"]
    assert lte["cost"] == pytest.approx(lab["lte"].traffic().total * 2e-9, rel=0.05)
    assert lte["modelled_energy_j"] == pytest.approx(lte["sent_bytes"] * 8 / 12e6 * 1.726, rel=0.3)
    assert 0.8 * lte["cost"] < share["cost"] < lte["cost"]

    last = command(site, "drain", "lte")
    assert last.returncode == 1 and "--force" in last.stderr
    unknown = command(site, "drain", "wfi")
    assert unknown.returncode == 2 and 'did you mean "wifi"' in unknown.stderr
    site.gateway.stop()
    site.gateway.start()
    assert uplink(site, "wifi")["state"] == "drained"
    assert command(site, "undrain", "wifi").returncode == 0
    site.wait_until_up("wifi")


def connections(lab):
    lines = lab.gateway.run("ss", "-Htn", "state", "established").stdout.splitlines()
    return {line.split()[2] for line in lines}


def test_a_reload_moves_only_the_flows_that_it_touches(make_lab):
    lab = make_lab(TWO_LINKS)
    site = Site(lab)

    def pinned(name, link):
        return f'uplinks = ["{link}"]\n[match]\nfiles = ["{name}"]'

    site.configure(policies={"a": pinned("a", "wifi"), "b": pinned("b", "wifi")})
    site.start()
    for name in "ab":
        spool(site, name, 20_000_000)
        under_way(site, name, "wifi")
    wait_for(lambda: len(connections(lab)) == 4, "both links to connect")
    before = connections(lab)
    site.configure(policies={"a": pinned("a", "wifi"), "b": pinned("b", "lte")})
    site.gateway.send_signal(signal.SIGHUP)
    under_way(site, "b", "lte")
    under_way(site, "a", "wifi")
    assert connections(lab) == before


def test_routed_traffic_leaves_a_link_that_a_reload_forbids(lab, site):
    def configure(link):
        extra = f'[routing]\nlan = ["lan0"]\n[probe]\ntargets = ["{Lab.TARGETS[0]}"]'
        policy = f'uplinks = ["{link}"]\n[match]\nports = [5060]'
        site.configure(extra, policies={"call": policy}, receiver=False)

    def heard_from(link):
        phone.sendto(bytes(1400), (Lab.RECEIVER, 5060))
        try:
            return far.recvfrom(9)[1][0] == lab[link].address
        except TimeoutError:
            return False

    configure("lte")
    site.gateway.start()
    udp = socket.SOCK_DGRAM
    with lab.lan.socket(kind=udp) as phone, lab.server.socket(kind=udp) as far:
        far.bind((Lab.RECEIVER, 5060))
        far.settimeout(0.1)
        wait_for(lambda: heard_from("lte"), "the call to use lte")
        configure("umts")
        ask(site.socket, "reload")
        wait_for(lambda: heard_from("umts"), "the same socket to use umts")

        def billed():
            return heard_from("umts") and "umts" in status(site)["policies"].get("call", {})

        wait_for(billed, "the call's bytes to be counted")


def test_a_broken_configuration_is_reported_and_the_old_one_stays(site):
    site.configure(policies={"bulk": CHEAPEST})
    site.start()
    good = site.config.read_text()
    site.config.write_text(good + "[oops")
    site.gateway.send_signal(signal.SIGHUP)
    wait_for(lambda: status(site)["reload_error"], "the refusal")
    assert "the last reload was refused" in command(site, "status").stdout
    site.config.write_text(good.replace("[uplinks.lte]", "[uplinks.modem]"))
    site.token.rename(site.folder / "away")
    refused = command(site, "reload")
    assert refused.returncode == 2 and "token: no such file" in refused.stderr
    assert "lte" in status(site)["uplinks"]
    data = spool(site, "still", 1000)
    assert delivered(site, "still") == data

    (site.folder / "away").rename(site.token)
    site.config.write_text(site.config.read_text().replace('/spool"', '/elsewhere"'))
    assert "spool: the change takes effect at the next restart" in command(site, "reload").stderr
    assert status(site)["reload_error"] is None
    site.wait_until_up("modem")
    data = spool(site, "old spool", 1000)
    assert delivered(site, "old spool") == data


def test_the_control_socket_is_private_and_survives_bad_clients(site):
    site.configure(receiver=False)
    site.gateway.start(umask=0)
    assert stat.S_IMODE(site.socket.stat().st_mode) == 0o600
    with socket.socket(socket.AF_UNIX) as silent:
        silent.connect(str(site.socket))
        for request in (b"\xff", b"[]", b"[" * 50_000, b'{"command": "drain", "colour": 1}'):
            with socket.socket(socket.AF_UNIX) as client:
                client.connect(str(site.socket))
                client.sendall(request + b"\n")
                assert json.loads(client.recv(4096))["exit_status"] == 2
        with pytest.raises(ConfigError, match="does not know this request"):
            ask(site.socket, "from the future")
        assert status(site)["pid"] == site.gateway.pid
        assert site.gateway.stop() == 0
    assert not site.socket.exists()


def test_a_file_in_the_place_of_the_socket_is_not_removed(site):
    site.configure(receiver=False)
    site.socket.write_text("precious")
    assert command(site, "run").returncode == 1
    assert site.socket.read_text() == "precious"


def test_a_socket_may_have_a_long_path(lab, site):
    deep = site.folder / ("d" * 150) / "control.sock"
    site.configure(receiver=False)
    site.config.write_text(site.config.read_text().replace(str(site.socket), str(deep)))
    site.gateway.start(wait=False)
    wait_for(lambda: command(site, "status").returncode == 0, "an answer")
    assert deep.is_socket()


def test_systemd_hears_of_readiness_life_and_stopping(site):
    site.configure(receiver=False)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(site.folder / "notify"))
        systemd.settimeout(30)
        site.gateway.start(env={"NOTIFY_SOCKET": systemd.getsockname(), "WATCHDOG_USEC": "300000"})
        heard = [systemd.recv(99) for _ in range(4)]
        assert sorted(heard) == [b"READY=1", *[b"WATCHDOG=1"] * 3]
        site.gateway.send_signal(signal.SIGTERM)
        wait_for(lambda: systemd.recv(99) == b"STOPPING=1")


def scrape(host, port):
    def fetch():
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://127.0.0.1:{port}/metrics", timeout=30) as reply:
            return reply.read().decode()

    return host.call(fetch)


def samples(text):
    families = text_string_to_metric_families(text)
    return {(s.name, *sorted(s.labels.values())): s.value for f in families for s in f.samples}


@pytest.fixture
def metered_site(site):
    site.configure(
        "[metrics]", policies={'odd "name"': CHEAPEST}, uplinks={"lte": {"quota": "1 GB"}}
    )
    site.receiver.arguments = (*site.receiver.arguments, "--metrics", "9465")
    site.start()
    spool(site, "one", 50_000)
    wait_for(lambda: status(site)["totals"]["delivered"], "the delivery")
    return site


def test_metrics_are_on_loopback_and_follow_reloads(lab, metered_site):
    def listeners():
        return [line.split()[3] for line in lab.gateway.run("ss", "-Hltn").stdout.splitlines()]

    assert listeners() == ["127.0.0.1:9464"]
    found = samples(scrape(lab.gateway, 9464))
    assert found["flowroute_delivered_bytes_total",] == 50_000
    assert found["flowroute_uplink_quota_bytes", "lte"] == 1e9
    assert found["flowroute_policy_sent_bytes_total", 'odd "name"', "wifi"] >= 50_000
    metered_site.configure()
    ask(metered_site.socket, "reload")
    assert listeners() == []
    with lab.gateway.call(socket.create_server, ("127.0.0.1", 9464)):
        metered_site.configure("[metrics]")
        assert "cannot serve metrics" in ask(metered_site.socket, "reload")["warnings"][0]
    wait_for(listeners, "the port to be taken up once it is free")
    assert not any("metrics" in warning for warning in status(metered_site)["warnings"])


@pytest.mark.slow
def test_promtool_accepts_the_metrics_of_both_ends_and_the_alerts_that_use_them(
    lab, metered_site, promtool
):
    exposed = set()
    for text in (scrape(lab.gateway, 9464), scrape(lab.server, 9465)):
        subprocess.run([promtool, "check", "metrics"], input=text, text=True, check=True)
        exposed |= set(re.findall(r"# TYPE (\S+)", text))
    subprocess.run([promtool, "check", "rules", "--lint-fatal", ALERTS], check=True)
    assert set(re.findall(r"flowroute_\w+", ALERTS.read_text())) <= exposed


@pytest.fixture
def promtool(tmp_path):
    """Unpacked from Debian's package, since installing that would start a server."""
    if installed := shutil.which("promtool"):
        return installed
    for package in ("promtool", "prometheus"):  # it has had its own package since Debian 13
        if subprocess.run(["apt-get", "download", package], cwd=tmp_path).returncode == 0:
            subprocess.run(["dpkg-deb", "-x", *tmp_path.glob("*.deb"), tmp_path], check=True)
            return tmp_path / "usr/bin/promtool"
    pytest.fail("promtool is missing, and apt cannot fetch it: run apt-get update")
