"""The way to the receiver through one uplink: its connections, kept up by a thread each."""

import hashlib
import math
import random
import threading
import time
from dataclasses import dataclass
from enum import Enum
from typing import Protocol

from flowroute.config.model import UplinkConfig
from flowroute.links.egress import Egress
from flowroute.sending import dial
from flowroute.sending.connection import Connection
from flowroute.sending.dial import Addresses, DialError, Fault
from flowroute.sending.gauge import Gauge, Reports
from flowroute.sending.tcp import TcpInfo, spread_bursts, tcp_info
from flowroute.sending.yielding import EmptyLink, Yielder
from flowroute.wire import frames
from flowroute.wire.frames import Frame
from flowroute.wire.token import Token

# A ping and its answer are about 260 bytes on the link.
PING_BUSY = 1.0
PING_IDLE = 2.0
PING_METERED = 20.0
YIELD_FOR = 60.0  # after real-time data was last seen on the link
LULL_AFTER = 3.0
KEEP_ALIVE = 180.0  # for the bulk connection, so that a carrier's NAT remembers it
DISTANT = 0.02  # a shorter round trip's bursts fit any queue, and pacing costs processor time


class Kind(Enum):
    """Real-time data has a connection of its own, so it never waits behind bulk in a socket."""

    REALTIME = "realtime"
    BULK = "bulk"
    PACED = "paced"  # only on an uplink with a power curve


class PathReports(Reports, Protocol):
    def answered(self, rtt: float, loaded: bool) -> None: ...
    def failed(self, error: DialError) -> None: ...
    def connected(self, address: str, welcome: frames.Welcome, serial_before: int) -> None: ...
    def usability_changed(self) -> None: ...
    def replies(self, connection: Connection, replies: list[Frame]) -> None: ...


@dataclass(slots=True)
class Destination:
    """What all paths share."""

    token: Token
    addresses: Addresses
    run: bytes
    serial: int = 0  # the receiver's highest commit that we have heard of
    demand: bool = False  # data is waiting


class Path:
    def __init__(
        self, uplink: UplinkConfig, egress: Egress, destination: Destination, reports: PathReports
    ) -> None:
        self.uplink = uplink
        self.egress = egress
        self.destination = destination
        self.reports = reports
        self.bandwidth: float | None = None
        self.empty: EmptyLink | None = None
        self.realtime_seen = -math.inf
        self.may_test = True
        self.gauge = Gauge(reports, time.monotonic())
        self.answering = threading.Event()
        self.lanes = {
            kind: Lane(self, kind) for kind in Kind if uplink.power_curve or kind is not Kind.PACED
        }

    def suits(self, uplink: UplinkConfig, egress: Egress | None) -> bool:
        """Whether its connections are still the ones that it would make."""
        before = (self.egress, self.uplink.congestion_control, bool(self.uplink.power_curve))
        return before == (egress, uplink.congestion_control, bool(uplink.power_curve))

    def start(self) -> None:
        for lane in self.lanes.values():
            name = f"{self.uplink.name}-{lane.kind.value}"
            threading.Thread(target=lane.keep_up, name=name, daemon=True).start()

    def stop(self) -> None:
        for lane in self.lanes.values():
            lane.stop()

    def saw_realtime(self, now: float) -> None:
        self.realtime_seen = now

    def probe(self) -> None:
        """Finds out now whether the link works."""
        self.gauge.busy_until = max(self.gauge.busy_until, time.monotonic() + 0.1)
        lane = self.lanes[Kind.REALTIME]
        if connection := lane.connection:
            connection.probe()
        lane.hurry()


class Lane:
    def __init__(self, path: Path, kind: Kind) -> None:
        self.kind = kind
        self.connection: Connection | None = None
        self._path = path
        self._slot = hashlib.sha256(f"{path.uplink.name}/{kind.value}".encode()).digest()[:8]
        self._stopped = False
        self._pause = threading.Event()
        self._fault: Fault | None = None
        self._failures = 0
        self._turn = 0
        self._yielder: Yielder | None = None

    def stop(self) -> None:
        self._stopped = True
        self._pause.set()
        if connection := self.connection:
            connection.close()

    def hurry(self) -> None:
        if self._fault is Fault.NO_ANSWER or (
            self._fault is Fault.NO_SERVICE and self._failures > 3
        ):
            self._pause.set()

    def keep_up(self) -> None:
        path = self._path
        while not self._stopped:
            self._pause.clear()
            try:
                self._carry()
            except DialError as error:
                self._fault = error.fault
                self._failures += 1
                if self.kind is Kind.REALTIME:
                    path.answering.clear()
                    if not self._stopped:
                        path.reports.failed(error)
                else:
                    path.probe()
                self._wait()

    def _wait(self) -> None:
        path = self._path
        self._pause.clear()
        if self.kind is not Kind.REALTIME:
            # One lane is enough to find out when the receiver can be reached again.
            self._pause.wait(min(5.0, 0.1 * 2 ** min(self._failures, 6)))
            while not self._stopped and not path.answering.wait(1.0):
                pass
            return
        if self._fault is Fault.REJECTED:
            longest = 600.0 if path.uplink.metered else 30.0  # each try costs a TLS handshake
        elif path.destination.demand:
            longest = 0.5 if self._fault is Fault.NO_ANSWER else 3.0
        else:
            longest = PING_METERED if path.uplink.metered else 2 * PING_IDLE
        first = 2.0 if self._fault is Fault.REJECTED else 0.25
        # At random, so that a fleet does not return to a restarted receiver all at once.
        pause = min(longest, first * 2 ** min(self._failures, 12)) * random.uniform(0.4, 1.0)
        if not self._stopped:
            self._pause.wait(pause)

    def _carry(self) -> None:
        path, destination = self._path, self._path.destination
        try:
            raw = dial.connect(
                destination.token,
                destination.addresses.get(),
                path.egress,
                self._turn,
                path.uplink.congestion_control,
            )
            if self._stopped:
                raw.close()
                return
            rtt, serial = tcp_info(raw).rtt, destination.serial
            if self.kind is not Kind.REALTIME and rtt > DISTANT:  # records must leave at once
                spread_bursts(raw)
            if self.kind is Kind.REALTIME and self._fault is not Fault.REJECTED:
                path.answering.set()
            dialled = dial.greet(destination.token, raw, destination.run, self._slot)
        except DialError:
            self._turn += 1
            raise
        connection = self.connection = Connection(path.uplink.name, dialled, path.gauge, self)
        began = time.monotonic()
        try:
            if self._stopped:
                connection.close()
            else:
                self._fault = None
                if self.kind is Kind.REALTIME:
                    path.answering.set()
                path.reports.answered(rtt, False)
                path.reports.connected(dialled.address, dialled.welcome, serial)
            connection.run()
        finally:
            if time.monotonic() - began > 10:
                self._failures = 0
            self.connection = None
            path.reports.usability_changed()

    # What the connection asks and tells, on this lane's thread.

    def ping_interval(self, now: float) -> float:
        if self.kind is not Kind.REALTIME:
            return KEEP_ALIVE
        if now < self._path.gauge.busy_until:
            return PING_BUSY
        return PING_METERED if self._path.uplink.metered else PING_IDLE

    def pong(self, rtt: float, loaded: bool) -> None:
        if self.kind is Kind.REALTIME:
            self._path.reports.answered(rtt, loaded)

    def replies(self, connection: Connection, replies: list[Frame]) -> None:
        self._path.reports.replies(connection, replies)

    def usability_changed(self) -> None:
        self._path.reports.usability_changed()

    def carries(self, now: float, was_idle: bool) -> None:
        if self.kind is Kind.REALTIME:
            self._path.saw_realtime(now)
        elif was_idle and (pinger := self._path.lanes[Kind.REALTIME].connection):
            pinger.nudge()

    def rate_limit(self, info: TcpInfo, now: float) -> float | None:
        link, quiet = self._path.empty, now - self._path.realtime_seen
        if self.kind is Kind.REALTIME or quiet > YIELD_FOR or link is None:
            self._yielder = None
            return None
        self._yielder = self._yielder or Yielder(link, now)
        return self._yielder.rate(link, info.rtt, info.unsent > 0, quiet > LULL_AFTER, now)

    def limit_follows_link(self) -> bool:
        return self._yielder is not None and not self._yielder.at_least

    def wants_trial(self) -> bool:
        path = self._path
        if self.kind is Kind.BULK and path.may_test and path.bandwidth is None:
            path.may_test = False
            return True
        return False

    def trial_done(self, bps: float) -> None:
        self._path.reports.throughput(bps, True)
