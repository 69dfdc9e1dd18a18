"""What the kernel knows of a TCP connection (struct tcp_info in linux/tcp.h)."""

import socket
import struct
from typing import NamedTuple

_INFO = struct.Struct("=24x II 36x II 24x I 16x Q 16x II 4x I 16x Q 44x I")
_SEGMENT = 1448
_SO_MAX_PACING_RATE = 47
_NO_LIMIT = 2**32 - 1


class TcpInfo(NamedTuple):
    unacked: int  # segments
    sacked: int
    rtt: float
    rtt_variance: float
    retransmitted: int
    bytes_acked: int
    unsent: int  # bytes
    min_rtt: float
    segments: int  # sent with data
    window_limited: float  # seconds spent waiting for the peer to read
    peer_window: int

    @property
    def arrived(self) -> int:
        """Bytes, roughly. `bytes_acked` stands still while a loss is mended, and then leaps."""
        return self.bytes_acked + self.sacked * _SEGMENT

    def owed(self, paced: bool) -> bool:
        """The link owes us an acknowledgement. A closed window or our own pace is not its fault."""
        return self.unacked > 0 or (self.unsent > 0 and self.peer_window >= 2048 and not paced)


def tcp_info(sock: socket.socket) -> TcpInfo:
    raw = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _INFO.size).ljust(_INFO.size, b"\0")
    unacked, sacked, rtt, variance, lost, acked, unsent, least, out, limited, window = _INFO.unpack(
        raw
    )
    times = (rtt / 1e6, variance / 1e6)
    least = min(least, rtt) / 1e6
    return TcpInfo(unacked, sacked, *times, lost, acked, unsent, least, out, limited / 1e6, window)


def limit_rate(sock: socket.socket, rate: float | None) -> None:
    """In bytes a second."""
    value = _NO_LIMIT if rate is None else int(min(max(rate, 1000), _NO_LIMIT - 1))
    sock.setsockopt(socket.SOL_SOCKET, _SO_MAX_PACING_RATE, struct.pack("I", value))


def spread_bursts(sock: socket.socket) -> None:
    """Has the kernel send each window evenly over the round trip, as any limit does, for good.

    Slow start's bursts otherwise overflow a queue that is shorter than the round trip while the
    window is still half of what the link holds, and it takes many seconds to grow from there.
    """
    limit_rate(sock, _NO_LIMIT - 1)
