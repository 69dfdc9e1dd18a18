"""Life beside other programs' routes, rules and connections."""

import socket

import pytest

from flowroute.config.model import Config, KernelConfig, RoutingConfig, UplinkConfig
from flowroute.lab import Lab, wait_for
from flowroute.links.discovery import FAMILIES
from flowroute.routing import clashes
from flowroute.routing.router import Router
from flowroute.routing.state import Course, Steering
from tests.routing.rig import SERVER, Mirror, policy

TUNNEL_MARK = 51820
WG_QUICK = (
    "route add default via 10.99.0.1 dev vpn0 table 51820",
    f"rule add not fwmark {TUNNEL_MARK} table 51820",
    "rule add table main suppress_prefixlength 0",
)
TAILSCALE = (
    "route add default via 10.99.0.1 dev vpn0 table 52",
    "route add throw 192.168.1.0/24 table 52",
    "rule add priority 5210 fwmark 0x80000/0xff0000 lookup main",
    "rule add priority 5230 fwmark 0x80000/0xff0000 lookup default",
    "rule add priority 5250 fwmark 0x80000/0xff0000 unreachable",
    "rule add priority 5270 lookup 52",
)


def add_tunnel(lab):
    """A private way to the server, on which the LAN's addresses are routed as they are."""
    lab.gateway.ip(
        f"link add vpn0 type veth peer name vpn1 netns {lab.server.path}",
        "address add 10.99.0.2/24 dev vpn0",
        "link set vpn0 up",
    )
    lab.server.ip(
        "address add 10.99.0.1/24 dev vpn1",
        "link set vpn1 up",
        "route add 192.168.1.0/24 via 10.99.0.2",
    )


@pytest.mark.parametrize("dnat", [False, True])
def test_replies_leave_by_the_link_that_a_connection_came_in_on(rig, dnat):
    lab = rig.lab
    lab.gateway.sysctl({"ipv4/conf/all/rp_filter": 1})
    rig.configure({"all": policy('protocol = "tcp"', uplinks=["wifi"])})
    service = Mirror(lab.lan, Lab.LAN_HOSTS[:1]) if dnat else Mirror(lab.gateway, ["10.2.0.2"])
    rig.undo.callback(service.close)
    if dnat:
        lab.gateway.nft(
            "table ip own { chain in { type nat hook prerouting priority -100;"
            f' iifname "lte0" th dport 5000 dnat to {Lab.LAN_HOSTS[0]}; }}; }}'
        )
    rig.start()
    for kind in (socket.SOCK_STREAM, socket.SOCK_DGRAM):
        caller = rig.way(5000, kind, "10.2.0.2", timeout=10, host=lab.server, source=SERVER)
        assert caller == SERVER
    assert lab["wifi"].foreign_packets() == 0


@pytest.mark.slow
def test_a_vpn_route_and_a_bridge_that_are_added_later_work_at_once(rig):
    lab = rig.lab
    rig.start()
    add_tunnel(lab)
    lab.gateway.ip(f"route add {SERVER} via 10.99.0.1")
    assert rig.way(timeout=10, source=Lab.LAN_HOSTS[0]) == Lab.LAN_HOSTS[0]
    assert rig.way(timeout=10, host=lab.gateway) == "10.99.0.2"
    stream = rig.stream()
    stream.wait_for(Lab.LAN_HOSTS[0])
    lab.gateway.ip(
        "link add br0 type bridge",
        "link set vpn0 master br0",
        "address add 172.17.0.1/16 dev br0",
        "link set br0 up",
        f"route delete {SERVER}",
        "address flush dev vpn0",
    )
    lab.server.ip(
        "address add 172.17.0.2/16 dev vpn1", "route replace 192.168.1.0/24 via 172.17.0.1"
    )
    lab.lan.run("ping", "-c1", "-w10", "172.17.0.2")
    stream.wait_for("wifi")  # which began untranslated, and has lost its route


@pytest.mark.parametrize(
    ("rules", "mark", "tunnel_first"),
    [
        pytest.param(WG_QUICK, TUNNEL_MARK, True, id="wg-quick-first"),
        pytest.param(WG_QUICK, TUNNEL_MARK, False, id="wg-quick-later", marks=pytest.mark.slow),
        pytest.param(TAILSCALE, 0x80000, True, id="tailscale-first", marks=pytest.mark.slow),
        pytest.param(TAILSCALE, 0x80000, False, id="tailscale-later", marks=pytest.mark.slow),
    ],
)
def test_a_tunnel_wins_with_no_loop_and_no_leak(rig, rules, mark, tunnel_first):
    lab = rig.lab
    rig.configure({"a": policy("ports = [5001]", uplinks=["lte"])})
    add_tunnel(lab)
    if tunnel_first:
        lab.gateway.ip(*rules)
    rig.site.gateway.start()
    if not tunnel_first:
        lab.gateway.ip(*rules)
    for name in lab.links:  # probes still measure the links, not the tunnel
        rig.wait_for_state(name, "up")
    for port in (5000, 5001):
        assert rig.way(port, timeout=10, source=Lab.LAN_HOSTS[0]) == Lab.LAN_HOSTS[0]
        assert rig.way(port, timeout=10, host=lab.gateway) == "10.99.0.2"
    outer = rig.open(socket.SOCK_DGRAM, lab.gateway)
    outer.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, mark)
    outer.connect((SERVER, 5000))
    assert [rig.way_of(outer) for _ in range(3)] == ["wifi"] * 3
    lab.gateway.ip(*(rule.replace(" add ", " delete ") for rule in rules))
    wait_for(lambda: "21000:" in lab.gateway.ip("rule show"), "our rules to be in their place")
    wait_for(lambda: "32765:" not in lab.gateway.ip("rule show"))
    assert rig.way(5001, timeout=10) == "lte"
    assert rig.status()["routing"]["repairs"] == 0


@pytest.mark.parametrize(
    "damage", ["firewall", pytest.param("one chain", marks=pytest.mark.slow), "rules and routes"]
)
def test_what_is_deleted_is_repaired_once_without_duplicates(rig, damage):
    gateway = rig.lab.gateway
    rig.configure({"a": policy("ports = [5001]", uplinks=["lte"])})
    rig.start()
    stream = rig.stream(5001)
    stream.wait_for("lte")
    before = sorted(rig.routing().splitlines())
    if damage == "rules and routes":
        gateway.ip("rule flush protocol 210", "route flush table 21002")
    elif rig.backend == "nftables":
        gateway.nft(
            "flush ruleset" if damage == "firewall" else "flush chain inet flowroute output"
        )
    elif damage == "one chain":
        gateway.run(rig.backend, "-t", "mangle", "-F", "PREROUTING")
    else:
        gateway.run(f"{rig.backend}-restore", input="*mangle\nCOMMIT\n*nat\nCOMMIT\n")
    late = rig.stream(5001)  # which starts while the rules are missing
    wait_for(lambda: sorted(rig.routing().splitlines()) == before, "the repair")
    stream.wait_for("lte")
    late.wait_for("lte")
    assert rig.site.gateway.log().count("restored flowroute's") == 1


def test_a_connection_from_before_the_start_is_not_cut(rig):
    lab = rig.lab
    service = Mirror(lab.gateway, ["10.1.0.2"])
    rig.undo.callback(service.close)
    outbound = rig.connect(5001, host=lab.gateway)
    inbound = rig.connect(5000, "10.1.0.2", host=lab.server, source=SERVER)
    rig.configure(wifi={"cost_per_gb": 50})
    rig.start("lte", "wifi")
    assert rig.way_of(outbound) == "wifi"
    assert rig.way_of(inbound) == SERVER


def test_clashing_marks_and_tables_are_warned_of(make_rig):
    rig = make_rig("nftables")
    rig.lab.gateway.ip(
        "rule add priority 100 fwmark 0x10000000/0xf0000000 lookup 7",
        "rule add priority 101 fwmark 0xca6c lookup 8",
        "route add 192.0.2.0/24 dev lan0 table 21009",
    )
    rig.site.gateway.start()
    marks, table = rig.status()["warnings"]
    assert "priority 100" in marks
    assert "mark_mask" in marks
    assert "table 21009" in table


@pytest.mark.slow
def test_foreign_firewall_rules_that_set_our_mark_bits_are_found_and_our_own_are_not(rig):
    gateway = rig.lab.gateway
    rig.start()
    gateway.nft("""
        table inet other {
            chain harmless { meta mark set 0xca6c; meta mark set meta mark & 0xffffbfff; }
            chain mesh { meta mark set meta mark | 0x8000000; }
        }""")
    for chain, bits in (("INPUT", "0x1"), ("OUTPUT", "0x10000000")):
        marking = ("-d", "192.0.2.1", "-j", "MARK", "--or-mark", bits)
        gateway.run("iptables-legacy", "-t", "mangle", "-A", chain, *marking)
    in_nftables, in_iptables = gateway.call(clashes.in_firewall, KernelConfig())
    assert "chain mesh of nftables' table inet other" in in_nftables
    assert "chain OUTPUT" in in_iptables


def test_a_failover_that_finds_our_chains_deleted_writes_them_anew(lab, backend):
    uplinks = {name: UplinkConfig(name, link.interface) for name, link in lab.links.items()}
    config = Config(uplinks, state=lab.folder, routing=RoutingConfig(backend))
    router = lab.gateway.call(Router, config, True)
    lab.gateway.call(router.reconcile)
    if backend == "nftables":
        lab.gateway.nft("flush ruleset")
    else:
        lab.gateway.run(f"{backend}-restore", input="*mangle\nCOMMIT\n*nat\nCOMMIT\n")
    lab.gateway.call(router.steer, Steering({("default", socket.AF_INET): Course((("lte", 1),))}))
    lab.gateway.call(router.mend_firewall)
    before = lab["lte"].traffic().sent
    lab.gateway.run("ping", "-c1", "-W10", "-s1000", SERVER)
    assert lab["lte"].traffic().sent - before > 1000
    assert router.repairs == 1


def test_an_outdated_copy_of_our_chains_that_is_restored_is_noticed(lab, backend):
    """As by `netfilter-persistent reload`. The copy has as many rules in each chain."""
    gateway = lab.gateway
    uplinks = {name: UplinkConfig(name, link.interface) for name, link in lab.links.items()}
    config = Config(uplinks, state=lab.folder, routing=RoutingConfig(backend))
    router = gateway.call(Router, config, True)
    gateway.call(router.reconcile)

    def look():
        gateway.call(router.firewall.count)
        gateway.call(router.mend_firewall)

    def steer(name):
        courses = {("default", family): Course(((name, 1),)) for family in FAMILIES}
        gateway.call(router.steer, Steering(courses))
        look()

    steer("wifi")
    nftables = backend == "nftables"
    saved = gateway.nft("list ruleset") if nftables else gateway.run(f"{backend}-save").stdout
    steer("lte")
    look()
    assert router.repairs == 0
    if nftables:
        gateway.nft(f"flush ruleset\n{saved}")
    else:
        gateway.run(f"{backend}-restore", input=saved)
    look()
    before = lab["lte"].traffic().sent
    gateway.run("ping", "-c1", "-W10", "-s1000", SERVER)
    assert lab["lte"].traffic().sent - before > 1000
    look()
    assert router.repairs == 1
