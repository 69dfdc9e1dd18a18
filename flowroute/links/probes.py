"""One question to one host through one uplink, on a socket of its own.

scapy builds the packets. Its layers are imported by the first probe that needs them, as they cost
some 30 MB. It never sees a reply: anyone may send one, and its parsers raise on malformed packets.
"""

import ctypes
import errno
import logging
import os
import selectors
import socket
import struct
import threading
from contextlib import suppress
from functools import cache

from flowroute.config.model import Target
from flowroute.links.discovery import family_of
from flowroute.links.egress import Egress

_ETH_P_ARP = 0x0806
_ARP_REPLY = struct.pack("!HBBH", 0x0800, 6, 4, 2)  # IPv4, the sizes of its addresses, a reply
_DNS_RESPONSE = 0x80
_TCPI_TOTAL_RETRANS = struct.Struct("100xI")

logging.getLogger("scapy").setLevel(logging.ERROR)


class Probe:
    """Making one prepares it, and `send` sends it, so that only the network is timed."""

    events = selectors.EVENT_READ
    socket: socket.socket
    resent = False  # the answer may be to a second try of the kernel's

    def send(self) -> None:
        raise NotImplementedError

    def read(self) -> bool:
        """Whether the answer has come. An OSError means that none will."""
        raise NotImplementedError

    def close(self) -> None:
        self.socket.close()


class Ping(Probe):
    def __init__(self, target: Target, egress: Egress) -> None:
        self._peer = (str(target.address), 0)
        self._token = os.urandom(8)
        self._version = target.address.version
        identity = int.from_bytes(self._token[:2])
        if self._version == 4:
            from scapy.layers.inet import ICMP

            self._reply, protocol = 0, socket.IPPROTO_ICMP
            self._request = bytes(ICMP(id=identity) / self._token)
        else:
            from scapy.layers.inet6 import ICMPv6EchoRequest

            self._reply, protocol = 129, socket.IPPROTO_ICMPV6
            # The kernel fills in the checksum, which covers the source address that it picks.
            self._request = bytes(ICMPv6EchoRequest(id=identity, cksum=0, data=self._token))
        family = family_of(target.address)
        try:
            self.socket = egress.socket(family, socket.SOCK_RAW, protocol)
        except PermissionError:  # open to the groups in net.ipv4.ping_group_range
            self.socket = egress.socket(family, socket.SOCK_DGRAM, protocol)

    def send(self) -> None:
        self.socket.connect(self._peer)
        self.socket.send(self._request)

    def read(self) -> bool:
        packet = self.socket.recv(256)
        if self._token not in packet:  # a raw socket sees every ICMP packet from its peer
            return False
        if self._version == 4 and self.socket.type == socket.SOCK_RAW:
            packet = packet[(packet[0] & 0x0F) * 4 :]
        return len(packet) >= 16 and packet[0] == self._reply


class Handshake(Probe):
    """The kernel sends the SYN: a raw socket would copy all of the host's TCP into Python."""

    events = selectors.EVENT_WRITE

    def __init__(self, target: Target, egress: Egress) -> None:
        self._peer = (str(target.address), target.port)
        self.socket = egress.socket(family_of(target.address), socket.SOCK_STREAM)
        # The last ACK is held back and closing resets, so the server never sees a connection.
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_DEFER_ACCEPT, 1)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))

    def send(self) -> None:
        with suppress(BlockingIOError):
            self.socket.connect(self._peer)

    def read(self) -> bool:
        code = self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
        if code not in (0, errno.ECONNREFUSED):  # a refusal has crossed the link too
            raise OSError(code, os.strerror(code))
        info = self.socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCPI_TOTAL_RETRANS.size)
        self.resent = _TCPI_TOTAL_RETRANS.unpack(info) != (0,)
        return True


class Query(Probe):
    """Asks for the root's address. There is none, so the answer is short, and always at hand."""

    def __init__(self, target: Target, egress: Egress) -> None:
        from scapy.layers.dns import DNS, DNSQR

        self._peer = (str(target.address), target.port or 53)
        self._identity = int.from_bytes(os.urandom(2))
        self._request = bytes(DNS(id=self._identity, rd=1, qd=DNSQR(qname=".", qtype="A")))
        self.socket = egress.socket(family_of(target.address), socket.SOCK_DGRAM)

    def send(self) -> None:
        self.socket.connect(self._peer)
        self.socket.send(self._request)

    def read(self) -> bool:
        packet = self.socket.recv(512)
        ours = len(packet) >= 12 and int.from_bytes(packet[:2]) == self._identity
        return ours and bool(packet[2] & _DNS_RESPONSE)


class Arp(Probe):
    def __init__(self, target: Target, egress: Egress) -> None:
        from scapy.layers.l2 import ARP

        self._layer = ARP
        self._peer = str(target.address)
        self._interface = egress.interface
        with egress.socket(socket.AF_INET, socket.SOCK_DGRAM) as asking:
            asking.connect((self._peer, 9))  # sends nothing
            self._source = asking.getsockname()[0]
        self.socket = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, 0)

    def send(self) -> None:
        self.socket.bind((self._interface, _ETH_P_ARP))
        hardware = self.socket.getsockname()[4].hex(":")
        request = self._layer(hwsrc=hardware, psrc=self._source, pdst=self._peer)
        self.socket.sendto(bytes(request), (self._interface, _ETH_P_ARP, 0, 0, b"\xff" * 6))

    def read(self) -> bool:
        packet = self.socket.recv(28)
        return packet[2:8] == _ARP_REPLY and packet[14:18] == socket.inet_aton(self._peer)

    def close(self) -> None:
        # Closing a packet socket waits for an RCU grace period, which would add to other timings.
        threading.Thread(target=self.socket.close, daemon=True).start()


_KINDS = {"icmp": Ping, "tcp": Handshake, "dns": Query, "arp": Arp}


def prepare(target: Target, egress: Egress) -> Probe:
    probe: Probe = _KINDS[target.kind](target, egress)
    probe.socket.setblocking(False)
    if target.kind != "tcp":
        _shed_vendor_names()
    return probe


@cache
def _shed_vendor_names() -> None:
    """scapy loads a list of MAC address vendors, a third of its memory, only to print them."""
    from scapy.config import conf

    with suppress(AttributeError):  # scapy may have found no list, and musl has no malloc_trim
        conf.manufdb.d.clear()
        ctypes.CDLL(None).malloc_trim(0)
