"""Starting, reloading, stopping and being killed."""

import os
import time

import pytest

from flowroute.config.model import Config, RoutingConfig
from flowroute.lab import Site, wait_for
from flowroute.routing.firewall import choose_backend
from flowroute.routing.ledger import Ledger
from tests.routing.rig import SERVER, policy

ON_LTE = {"a": policy("ports = [5001]", uplinks=["lte"])}
FOREIGN = "table inet other { chain c { type filter hook input priority 0; tcp dport 9 drop; }; }"


@pytest.mark.parametrize("backend", ["nftables", "iptables-nft", "iptables-legacy"])
def test_sigterm_leaves_rules_routes_firewall_and_sysctls_as_they_were(dual_stack):
    rig, gateway = dual_stack, dual_stack.lab.gateway
    gateway.sysctl({"ipv4/conf/lte0/rp_filter": 1})
    gateway.nft(FOREIGN)
    gateway.ip("rule add priority 100 from 192.0.2.1 lookup 7")
    if rig.backend != "nftables":
        gateway.run(rig.backend, "-t", "mangle", "-A", "OUTPUT", "-d", "192.0.2.1", "-j", "DROP")
    before = rig.routing()
    rig.configure(ON_LTE)
    rig.start()
    assert rig.way(5001, timeout=10) == "lte"
    assert "lte0.rp_filter = 2" in rig.routing()
    assert rig.site.gateway.stop() == 0
    assert rig.routing() == before


def test_after_kill_traffic_flows_a_restart_adopts_it_and_cleanup_removes_all(rig):
    rig.lab.gateway.sysctl({"ipv4/conf/all/rp_filter": 1})
    before = rig.routing()
    rig.configure(ON_LTE | {"b": policy("ports = [5060]", uplinks=["umts"])})
    rig.start()
    rig.wait_for_way("lte", 5001)
    connections = {"wifi": rig.connect(5000), "lte": rig.connect(5001)}
    stream = rig.stream(5060)
    stream.wait_for("umts")
    refused = rig.site.flowroute("cleanup", "-c", rig.site.config)
    assert refused.returncode == 1
    running = rig.routing()
    rig.site.gateway.kill()
    assert rig.way(5001, timeout=10) == "lte"
    rig.start()
    assert {name: rig.way_of(each) for name, each in connections.items()} == {
        "wifi": "wifi",
        "lte": "lte",
    }
    assert stream.links() == ["umts"]
    wait_for(lambda: rig.routing() == running, "the same rules, once")
    rig.site.gateway.kill()
    cleaned = rig.site.flowroute("cleanup", "-c", rig.site.config)
    assert cleaned.returncode == 0, cleaned.stderr
    assert rig.routing() == before


def test_a_reload_moves_only_the_flows_whose_uplink_is_no_longer_allowed(rig):
    rig.configure({"m": policy("ports = [5001]", uplinks=["umts"])})
    rig.start()
    rig.wait_for_way("umts", 5001)
    kept = {"wifi": rig.connect(5000), "umts": rig.connect(5001)}
    streams = [rig.stream(5060), rig.stream(5060, host=rig.lab.gateway), rig.stream(5002, dscp=46)]
    for stream in streams:
        stream.wait_for("wifi")
    rig.configure(
        {
            "a": policy("ports = [5060]", uplinks=["lte"]),
            "b": policy('dscp = ["ef"]', uplinks=["lte"]),
            "renamed": policy("ports = [5001]", uplinks=["umts"]),
        }
    )
    # The uplinks in another order, too: their marks must not follow it.
    head, *uplinks = rig.site.config.read_text().split("[uplinks.")
    rig.site.config.write_text("[uplinks.".join([head, *reversed(uplinks)]))
    rig.reload()
    for stream in streams:
        stream.wait_for("lte")
    assert [rig.way_of(each) for each in kept.values()] == list(kept)
    kept["umts"].sendall(bytes(50_000))

    def counted():
        return rig.status()["routing"]["policies"]["renamed"]["bytes"].get("umts", 0)

    wait_for(lambda: counted() >= 50_000, "the connection to count for its new policy")


@pytest.mark.slow
def test_a_drained_uplink_carries_neither_routed_flows_nor_probes(rig):
    rig.start()
    stream = rig.stream()
    stream.wait_for("wifi")
    rig.ask("drain", uplink="wifi")
    stream.wait_for("lte")
    for name in ("lte", "umts"):
        rig.lab[name].unplug()
        rig.wait_for_state(name, "down")
    wait_for(lambda: rig.status()["routing"]["policies"]["z-rest"]["uplinks"] == {})
    rig.lab["wifi"].router.nft(
        "table inet spy { chain seen { type filter hook forward priority 0; counter; }; }"
    )
    assert rig.way(timeout=0.3) is None
    time.sleep(2.5)  # longer than the time between probes
    assert "packets 0 " in rig.lab["wifi"].router.nft("list table inet spy")
    rig.ask("undrain", uplink="wifi")
    stream.wait_for("wifi")


@pytest.mark.slow
def test_a_reload_turns_routing_off_and_on_and_changes_the_back_end(make_rig):
    rig = make_rig("nftables")
    rig.configure(ON_LTE, receiver=True)
    rig.site.invite()
    rig.start()
    rig.wait_for_way("lte", 5001)
    connection = rig.connect(5001)
    rig.backend = "iptables"
    rig.configure(ON_LTE, receiver=True)
    rig.reload()
    wait_for(lambda: "FLOWROUTE" in (now := rig.routing()) and "inet flowroute" not in now)
    assert rig.way_of(connection) == "lte"
    rig.backend = None
    rig.configure(ON_LTE, receiver=True)
    rig.reload()
    wait_for(lambda: "flowroute" not in rig.routing().lower(), "the firewall to be empty")
    assert rig.way(5001, timeout=10, host=rig.lab.gateway) == "wifi"
    rig.backend = "nftables"
    rig.configure(ON_LTE, receiver=True)
    rig.reload()
    rig.wait_for_way("lte", 5001)


def test_without_routing_only_our_own_marks_are_given_rules(make_rig):
    rig = make_rig(None)
    rig.configure(ON_LTE, receiver=True)
    rig.site.invite()
    before = set(rig.routing().splitlines())
    rig.start()
    added = set(rig.routing().splitlines()) - before
    assert len(added) == 12
    assert all("fwmark" in line or " table 2100" in line for line in added)
    assert rig.way(5001, timeout=10, host=rig.lab.gateway) == "wifi"


def test_next_hops_serve_a_host_with_no_default_route(rig):
    gateway = rig.lab.gateway
    gateway.sysctl({"ipv4/conf/all/rp_filter": 1})
    gateway.ip("route flush exact default", "route add default via 10.1.0.1 table 77")
    rig.configure(ON_LTE, lte={"next_hops": ["10.2.0.1"]})
    rig.start("wifi", "lte")
    assert rig.way(5001, timeout=10, host=gateway) == "lte"
    assert rig.way(5000, timeout=10, host=gateway) == "wifi"
    (warning,) = rig.status()["warnings"]
    assert "umts has no default route" in warning


def test_without_cap_net_admin_sockets_are_bound_to_their_devices(make_rig):
    rig = make_rig(None)
    daemon = rig.site.gateway
    daemon.program = ("setpriv", "--bounding-set=-net_admin,-net_raw", *daemon.program)
    rig.configure(probe=f'targets = ["tcp://{SERVER}:5000"]', receiver=True)
    rig.site.invite()
    before = rig.routing()
    rig.lab["wifi"].cut()
    rig.start("lte", "umts")
    assert rig.link("wifi")["state"] in ("probing", "down")
    assert any("SO_BINDTODEVICE" in warning for warning in rig.status()["warnings"])
    assert "SO_BINDTODEVICE" in daemon.log()
    assert rig.routing() == before
    daemon.stop()
    rig.backend = "auto"
    rig.configure()
    daemon.start(wait=False)
    assert daemon.process.wait(30) == 2
    assert "[routing] needs CAP_NET_ADMIN" in daemon.log()


@pytest.mark.slow
def test_two_capabilities_are_all_that_routing_needs(rig):
    daemon, caps = rig.site.gateway, "-all,+net_admin,+net_raw"
    rig.lab.gateway.sysctl({"ipv4/conf/all/rp_filter": 1})
    daemon.program = (
        *("setpriv", f"--bounding-set={caps}", f"--inh-caps={caps}", f"--ambient-caps={caps}"),
        *("--securebits=+noroot", "--no-new-privs", *daemon.program),
    )
    before = rig.routing()
    rig.start()
    stream = rig.stream()
    stream.wait_for("wifi")
    rig.lab["wifi"].cut()
    stream.wait_for("lte")
    assert rig.status()["warnings"] == []
    assert daemon.stop() == 0
    assert rig.routing() == before


@pytest.mark.parametrize("used", ["nftables", "iptables-nft", "iptables-legacy"])
def test_auto_takes_the_back_end_that_the_host_uses(lab, used, tmp_path):
    if used == "nftables":
        lab.gateway.nft(FOREIGN)
    else:
        lab.gateway.run(used, "-A", "INPUT", "-s", "192.0.2.1", "-j", "DROP")
    config = Config({}, routing=RoutingConfig("auto"))
    assert lab.gateway.call(choose_backend, config, Ledger(tmp_path)).name == used


@pytest.mark.slow
def test_a_second_gateway_is_refused_and_harms_nothing(make_rig):
    rig = make_rig("nftables")
    rig.start()
    other = Site(rig.lab)
    other.configure("[routing]", receiver=False)
    refused = other.flowroute("run", "-c", other.config)
    assert refused.returncode == 1
    assert f"process {rig.site.gateway.pid}" in refused.stderr
    assert rig.way(timeout=10) == "wifi"
    assert rig.status()["routing"]["repairs"] == 0


def test_hooks_get_the_facts_and_a_slow_one_delays_no_failover(make_rig):
    rig = make_rig("nftables")
    folder = rig.site.folder / "hooks"
    folder.mkdir()
    told = rig.site.folder / "told"
    facts = "$FLOWROUTE_UPLINK $FLOWROUTE_PREVIOUS_STATE $FLOWROUTE_STATE $FLOWROUTE_REASON"
    scripts = {
        "1-tell": f'echo "{facts}" >> {told}',
        "2-slow": f'[ "$FLOWROUTE_STATE" = down ] || exit 0\necho $$ > {told}.pid\nexec sleep 200',
        "3-old~": f"echo wrong >> {told}",
    }
    for name, script in scripts.items():
        (folder / name).write_text(f"#!/bin/sh\n{script}\n")
        (folder / name).chmod(0o755)
    rig.configure(extra=f'[hooks]\nfolder = "{folder}"\ntimeout = "200 s"')
    rig.start()
    rig.lab["wifi"].carrier(False)
    sleeper = int(wait_for(lambda: (p := told.with_suffix(".pid")).exists() and p.read_text()))
    rig.lab["lte"].carrier(False)
    rig.wait_for_way("umts")
    os.kill(sleeper, 0)
    assert sorted(told.read_text().splitlines()) == [
        "lte probing up ",
        "umts probing up ",
        "wifi probing up ",
        "wifi up down wifi0 has no carrier",
    ]
    assert rig.site.gateway.stop() == 0
