"""Each kind of probe, against real hosts."""

import select
import socket
import struct
import threading
import time
from ipaddress import ip_address

import pytest

from flowroute.config.model import ProbeConfig, Target
from flowroute.lab import Lab
from flowroute.links.egress import Egress
from flowroute.links.portal import find_portal
from flowroute.links.probes import prepare


def answered(lab, kind, address, port=0, interface="lte0", patience=10, meanwhile=lambda: None):
    def ask():
        probe = prepare(Target(address, kind, ip_address(address), port), Egress(interface))
        try:
            probe.send()
            meanwhile()
            deadline = time.monotonic() + patience
            waits = ([], [probe.socket]) if kind == "tcp" else ([probe.socket], [])
            while any(select.select(*waits, [], max(0, deadline - time.monotonic()))):
                if probe.read():
                    return True
            return False
        finally:
            probe.close()

    return lab.gateway.call(ask)


def test_probes_are_answered_through_their_own_link_and_no_other(make_lab):
    lab = make_lab(ipv6=True)
    lab["wifi"].cut()  # the main table's choice
    for kind in ("icmp", "tcp"):
        for address in (Lab.TARGETS[0], Lab.TARGETS6[0]):
            assert answered(lab, kind, address, 9)
            assert not answered(lab, kind, address, 9, "wifi0", patience=0.05)
    assert answered(lab, "arp", lab["lte"].next_hop)
    assert not answered(lab, "arp", "10.2.0.77", patience=0.05)


def test_a_tcp_probe_never_reaches_the_server_s_program(lab):
    with lab.server.socket() as listener:
        listener.bind((Lab.RECEIVER, 443))
        listener.listen()
        assert answered(lab, "tcp", Lab.RECEIVER, 443)
        assert select.select([listener], [], [], 0.1)[0] == []


@pytest.mark.parametrize(
    ("reply", "good"),
    [
        (lambda query: query[:2] + b"\x81\x80" + query[4:], True),
        (lambda query: query[:2] + b"\x81\x85" + b"\xff" * 60, True),
        (lambda query: query, False),
        (lambda query: bytes([query[0] ^ 1]) + query[1:2] + b"\x81\x80" + query[4:], False),
        (lambda query: b"x", False),
    ],
    ids=["answer", "refusal with junk", "echo", "another's answer", "runt"],
)
def test_a_dns_probe_takes_only_its_own_answer(lab, reply, good):
    with lab.server.socket(socket.AF_INET, socket.SOCK_DGRAM) as server:
        server.bind((Lab.TARGETS[0], 53))
        server.settimeout(10)

        def serve():
            query, peer = server.recvfrom(512)
            server.sendto(reply(query), peer)

        patience = 10 if good else 0.05
        assert answered(lab, "dns", Lab.TARGETS[0], 53, patience=patience, meanwhile=serve) == good


@pytest.mark.parametrize(
    ("head", "wanted", "verdict"),
    [
        (b"HTTP/1.1 204 No Content", None, None),
        (b"HTTP/1.1 200 OK", 204, "/check"),
        (b"HTTP/1.0 302 Found\r\nlocation: /login", None, "/login"),
        (b"HTTP/1.1 302 Found\r\nLocation: /\x1b[2J\xff", None, "/\\x1b[2J\\xff"),
        (b"HTTP/1.1 302 Found\r\nLocation: http://[broken", None, "/check"),
        (b"HTTP/1.1 511 Network Authentication Required", None, "/check"),
        (b"HTTP/1.1 503 Busy", None, OSError),
        (b"SSH-2.0", None, OSError),
    ],
)
def test_the_http_probe_tells_a_portal_from_the_web_and_from_a_broken_server(head, wanted, verdict):
    with socket.create_server(("127.0.0.1", 0)) as listener:

        def serve():
            with listener.accept()[0] as connection:
                connection.recv(999)
                connection.sendall(head + b"\r\n\r\n")

        threading.Thread(target=serve, daemon=True).start()
        site = f"http://127.0.0.1:{listener.getsockname()[1]}"
        probe = ProbeConfig(http=f"{site}/check", http_status=wanted)
        if verdict is OSError:
            with pytest.raises(OSError):
                find_portal(probe, Egress("lo"))
        else:
            assert find_portal(probe, Egress("lo")) == (verdict and site + verdict)


def test_a_malformed_arp_packet_is_no_answer(lab):
    hop, router = "10.2.0.77", lab["lte"].router

    def garble():
        # Its hardware addresses claim 16 bytes each, which the packet has no room for.
        packet = struct.pack("!HHBBH6x4s10x", 1, 0x0800, 16, 4, 2, socket.inet_aton(hop))
        with router.socket(socket.AF_PACKET, socket.SOCK_DGRAM) as neighbour:
            neighbour.sendto(packet, ("inner", 0x0806, 0, 0, b"\xff" * 6))

    assert not answered(lab, "arp", hop, patience=0.1, meanwhile=garble)


def test_a_short_icmp_packet_of_another_type_is_no_answer(lab):
    lab.server.sysctl({"ipv4/icmp_echo_ignore_all": 1})
    with lab.server.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_ICMP) as server:
        server.bind((Lab.TARGETS[0], 0))
        server.settimeout(10)

        def garble():
            packet, peer = server.recvfrom(256)
            server.sendto(b"\x0e" + packet[21:], peer)  # a time stamp's reply has 20 bytes, not 16

        assert not answered(lab, "icmp", Lab.TARGETS[0], patience=0.1, meanwhile=garble)
