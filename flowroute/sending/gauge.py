"""Reads one uplink's health and speed from its connections' TCP counters. Time is an argument."""

import math
import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Protocol

from flowroute.sending.tcp import TcpInfo

DOWN_AFTER = 3.0
# A sleeping radio takes a while to send its first packet, and for a mere ping we can wait.
IDLE_PATIENCE = 2.0
_QUEUE_SEGMENTS = 10  # more than this in flight, and the link's delay may be of our making


class Reports(Protocol):
    """The interface table's side of what a gauge finds, for one uplink."""

    def stalled(self) -> None: ...
    def resumed(self) -> None: ...
    def unreachable(self, reason: str) -> None: ...
    def segments(self, sent: int, lost: int) -> None: ...
    def throughput(self, bps: float, saturated: bool) -> None: ...


def patience(info: TcpInfo) -> float:
    """Long enough for TCP to mend one lost packet: its timeout and another round trip."""
    return info.rtt + info.min_rtt + max(0.3, 2 * info.rtt_variance)


@dataclass(slots=True)
class _Trace:
    last: TcpInfo
    counted: TcpInfo  # at the last report of losses
    quiet_since: float  # the last time that nothing was owed, or something came
    full: bool = False


class Gauge:
    """Shared by the threads of an uplink's connections."""

    def __init__(self, reports: Reports, clock_start: float) -> None:
        self.stalled = False
        self.busy_until = -math.inf  # flows use the link
        self._reports = reports
        self._lock = threading.Lock()
        self._traces: dict[Hashable, _Trace] = {}
        self._heard = clock_start
        self._declared_down = False
        self._loaded_until = -math.inf
        self._window = _Window(clock_start)

    def loaded(self, since: float) -> bool:
        """Whether our own queue may have been on the link at any time from `since` on."""
        return since < self._loaded_until

    def forget(self, connection: Hashable) -> None:
        with self._lock:
            self._traces.pop(connection, None)
            if not self._traces:
                self.stalled = self._declared_down = False

    def observe(self, connection: Hashable, info: TcpInfo, now: float, paced: bool) -> float:
        """Returns how far past its patience this connection is; negative while it is well."""
        with self._lock:
            trace = self._traces.get(connection)
            if trace is None:
                trace = self._traces[connection] = _Trace(info, info, now)
                self._answered(now)
            last, trace.last = trace.last, info
            acked = info.bytes_acked - last.bytes_acked
            if acked or info.sacked != last.sacked:
                trace.quiet_since = now
                self._answered(now)
            elif not (info.owed(paced) and last.owed(paced)):
                trace.quiet_since = now
            held_back = info.window_limited > last.window_limited + 0.01
            trace.full = info.unsent > 0 and not paced and not held_back
            if (info.unsent and not held_back) or info.unacked > _QUEUE_SEGMENTS:
                self._loaded_until = now + 0.5 + info.rtt
            self._measure(info.arrived - last.arrived, info, now)
            self._count(trace, now)
            allowed = patience(info) + IDLE_PATIENCE * (trace.quiet_since > self.busy_until)
            self._judge(now - max(trace.quiet_since, self._heard), allowed)
            return now - trace.quiet_since - allowed

    def _answered(self, now: float) -> None:
        self._heard = now
        if self.stalled:
            self.stalled = self._declared_down = False
            self._reports.resumed()

    def _judge(self, silence: float, allowed: float) -> None:
        if silence > allowed and not self.stalled:
            self.stalled = True
            self._reports.stalled()
        if silence > max(DOWN_AFTER, allowed + 1) and not self._declared_down:
            self._declared_down = True
            self._reports.unreachable(f"nothing has been acknowledged for {silence:.0f} s")

    def _count(self, trace: _Trace, now: float) -> None:
        info, counted = trace.last, trace.counted
        if self.loaded(now) or self.stalled:
            trace.counted = info
            return
        sent = info.segments - counted.segments
        # Only once they are through: a cut would otherwise count as loss.
        if sent > 0 and trace.quiet_since == now and (not info.unacked or sent >= 20):
            trace.counted = info
            self._reports.segments(sent, info.retransmitted - counted.retransmitted)

    def _measure(self, acked: int, info: TcpInfo, now: float) -> None:
        full = any(trace.full for trace in self._traces.values()) and not self.stalled
        self._window.add(acked, full, now, max(0.5, 3 * info.rtt), self._reports.throughput)


class _Window:
    """Measures the rate over stretches of time."""

    def __init__(self, now: float) -> None:
        self._start = self._last = now
        self._bytes = 0
        self._full = 0.0
        self._was_full = False
        self._warm = False  # the stretch before was full too, so slow start is over

    def add(
        self,
        acked: int,
        full: bool,
        now: float,
        length: float,
        report: Callable[[float, bool], None],
    ) -> None:
        self._bytes += acked
        self._full += (now - self._last) * (full and self._was_full)
        self._last, self._was_full = now, full
        span = now - self._start
        if span < length or (not acked and span < 4 * length):
            return  # ending on an acknowledgement keeps a dying link's last stretch out
        saturated = self._full >= 0.85 * span
        if acked and self._bytes > 20000 * (not saturated):
            report(8 * self._bytes / span, saturated and self._warm)
        self._start, self._bytes, self._full, self._warm = now, 0, 0.0, saturated
