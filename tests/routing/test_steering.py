"""Which link a connection takes."""

import socket
from collections import Counter
from contextlib import suppress

import pytest

from flowroute.lab import Lab, Profile, wait_for
from tests.routing.rig import SERVER, SERVER6, policy

TCP, UDP = socket.SOCK_STREAM, socket.SOCK_DGRAM


@pytest.mark.parametrize("backend", ["nftables", "iptables-nft", "iptables-legacy"])
def test_connections_follow_the_first_policy_that_matches(dual_stack):
    rig, lab = dual_stack, dual_stack.lab
    second = f'["{Lab.LAN_HOSTS[1]}", "{Lab.LAN_HOSTS6[1]}"]'
    many = ", ".join(str(port) for port in range(6000, 6040, 2))
    rig.configure(
        {
            "a-dscp": policy('dscp = ["ef", "af41"]', uplinks=["umts"]),
            "b-sip": policy('protocol = "udp"\nports = [5060]', uplinks=["lte"]),
            "c-range": policy(
                f'ports = [{many}, "5001-5001", "4000-4999", 4500]', uplinks=["umts"]
            ),
            "d-host": policy(f"sources = {second}\nports = [5000, 5001]", uplinks=["lte"]),
        }
    )
    rig.start()
    for address, other in ((SERVER, Lab.LAN_HOSTS[1]), (SERVER6, Lab.LAN_HOSTS6[1])):
        first = Lab.LAN_HOSTS6[0] if ":" in address else Lab.LAN_HOSTS[0]
        for place in ({"source": first}, {"host": lab.gateway}):
            ways = [
                rig.way(port, kind, address, timeout=10, dscp=dscp, **place)
                for port, kind, dscp in (
                    (5000, UDP, 0),
                    (5060, UDP, 0),
                    (5060, TCP, 0),
                    (5060, UDP, 46),
                    (5001, UDP, 0),
                    (5001, TCP, 0),
                )
            ]
            assert ways == ["wifi", "lte", "wifi", "umts", "umts", "umts"], (address, place)
        assert rig.way(5000, TCP, address, timeout=10, source=other) == "lte"
        assert rig.way(5001, TCP, address, timeout=10, source=other) == "umts"
    assert [link.foreign_packets() for link in lab.links.values()] == [0, 0, 0]
    assert rig.status()["routing"]["backend"] == rig.backend
    assert rig.status()["warnings"] == []


def test_a_policy_s_traffic_never_leaves_by_another_link(rig):
    lab = rig.lab
    rig.configure({"secret": policy("ports = [5001]", uplinks=["lte"])})
    rig.start()
    streams = [rig.stream(5001), rig.stream(5001, host=lab.gateway)]
    for stream in streams:
        stream.wait_for("lte")
    for other in ("wifi", "umts"):
        lab[other].router.nft(
            "table inet spy { chain seen { type filter hook prerouting priority 0;"
            " th dport 5001 counter; }; }"
        )
    lab["lte"].cut()
    rig.wait_for_state("lte", "down")
    assert rig.way(5001, timeout=0.2) is None
    lab["lte"].unplug()
    wait_for(lambda: "no interface" in rig.link("lte")["reason"])
    assert rig.way(5001, TCP, timeout=0.2) is None
    assert rig.way(5001, host=lab.gateway, timeout=0.2) is None
    # With no gateway to mend them and no routing rules, the firewall alone must hold.
    rig.site.gateway.kill()
    lab.gateway.ip("rule flush", "rule add priority 32766 lookup main")
    assert rig.way(5001, timeout=0.2) is None
    assert rig.way(5001, host=lab.gateway, timeout=0.2) is None
    assert rig.way(5000, timeout=10) == "wifi"
    for other in ("wifi", "umts"):
        assert "packets 0 " in lab[other].router.nft("list table inet spy")


def test_a_link_with_one_ip_version_carries_only_that(dual_stack):
    rig, lab = dual_stack, dual_stack.lab
    lab.gateway.ip(f"address delete {lab['wifi'].address}/24 dev wifi0")
    lab.gateway.ip(f"address delete {lab['lte'].address6}/64 dev lte0")
    rig.site.gateway.start()
    for host in (lab.lan, lab.gateway):
        rig.wait_for_way("lte", host=host)
        rig.wait_for_way("wifi", address=SERVER6, host=host)


@pytest.mark.slow
def test_a_link_whose_ipv6_alone_dies_keeps_its_ipv4(dual_stack):
    rig = dual_stack
    rig.start()
    four, six = rig.stream(), rig.stream(address=SERVER6)
    six.wait_for("wifi")
    rig.lab["wifi"].router.nft("add rule inet lab cut meta nfproto ipv6 drop")
    six.wait_for("lte")
    four.wait_for("wifi")
    assert four.links() == ["wifi"]


def test_a_socket_bound_to_a_device_uses_that_device(rig):
    rig.start()
    for name in rig.lab.links:
        bound = rig.open(TCP, rig.lab.gateway)
        bound.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, f"{name}0".encode())
        bound.settimeout(10)
        bound.connect((SERVER, 5000))
        assert rig.way_of(bound) == name


def test_the_segment_size_is_clamped_to_the_uplink_s(rig):
    rig.lab.gateway.ip("link set lte0 mtu 1300")
    rig.configure({"a": policy("ports = [5001, 5003]", uplinks=["lte"])})
    rig.start()
    with rig.lab.server.socket() as listener:
        listener.bind((SERVER, 5003))
        listener.listen()
        rig.wait_for_way("lte", 5001)
        for host in (rig.lab.lan, rig.lab.gateway):
            caller = rig.connect(5003, host=host)
            with listener.accept()[0] as called:
                assert called.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG) <= 1260
            if host is rig.lab.lan:
                assert caller.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG) <= 1260


def test_bytes_are_counted_for_each_policy_and_uplink(rig):
    padding = {f"m{n:02}": policy(f"ports = [{7000 + n}]") for n in range(20)}
    rig.configure({**padding, "n-bulk": policy("ports = [5001]", uplinks=["lte"])})
    rig.start()
    rig.wait_for_way("lte", 5001)
    connection = rig.connect(5001)
    connection.sendall(bytes(1_000_000))
    assert rig.way_of(connection) == "lte"

    def counted():
        policies = rig.status()["routing"]["policies"]
        return policies if policies["n-bulk"]["sent_bytes"].get("lte", 0) >= 1e6 else None

    policies = wait_for(counted, "the bytes to be counted")
    assert list(policies["n-bulk"]["bytes"]) == ["lte"]
    assert policies["n-bulk"]["sent_bytes"]["lte"] < policies["n-bulk"]["bytes"]["lte"] < 1.5e6
    assert all(policies[name]["bytes"] == {} for name in padding)
    assert policies["default"]["bytes"] == {}  # our own probes are nobody's traffic


@pytest.mark.slow
def test_new_connections_of_a_busy_policy_spread_over_the_links_with_room(make_rig, backend):
    widths = (("wifi", 2e6, 0.01), ("lte", 12e6, 2), ("umts", 4e6, 10))
    rig = make_rig(backend, [Profile(name, rate, 0, cost) for name, rate, cost in widths])
    rig.start()
    assert {rig.way() for _ in range(20)} == {"wifi"}
    bulk = rig.connect()
    bulk.setblocking(False)

    def spread():
        with suppress(BlockingIOError):
            bulk.send(bytes(500_000))
        return len(rig.status()["routing"]["policies"]["z-rest"]["uplinks"]) > 1

    wait_for(spread, "the policy to spread")
    wait_for(lambda: spread() and rig.way() == "umts", "a connection to take umts")
    ways = Counter(rig.way() for _ in range(200) if spread())
    assert ways["lte"] > ways["umts"] > max(10, ways["wifi"])
    assert rig.way_of(bulk, timeout=60) == "wifi"
    rig.wait_for_way("wifi")


@pytest.mark.slow
@pytest.mark.parametrize("fault", [{"rtt": 0.3}, {"loss": 0.2}, {"rtt": 0.16, "jitter": 0.08}])
def test_a_link_that_breaks_a_class_s_requirements_loses_only_that_class(rig, fault):
    require = '[require]\njitter = "10 ms"\nrtt = "250 ms"'
    rig.configure(
        {
            "call": policy("ports = [5060]", "realtime-voice", extra=require),
            "copy": policy("ports = [5001]", "scavenger"),
        }
    )
    rig.start()
    call, local_call = rig.stream(5060), rig.stream(5060, host=rig.lab.gateway)
    copy, download = rig.stream(5001), rig.connect(5000)
    for stream in (call, local_call, copy):
        stream.wait_for("wifi")
    rig.lab["wifi"].change(**fault)
    # On a busy machine either of the other links may be the steadier one.
    wait_for(lambda: call.links()[-1] != "wifi", "the call to move", timeout=90)
    wait_for(lambda: local_call.links()[-1] == call.links()[-1] != "wifi", "both to be together")
    copy.wait_for("wifi")
    assert copy.links() == ["wifi"]
    assert rig.way_of(download, timeout=60) == "wifi"
    assert rig.link("wifi")["flaps"] == 0
