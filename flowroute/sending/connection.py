"""One TLS connection to the receiver. Flows hand it chunks; its own thread does all the I/O."""

import math
import os
import select
import socket
import ssl
import struct
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

from flowroute.sending.dial import DialError, Dialled, Fault, refusal_error
from flowroute.sending.fairness import Chunk, FairQueue, Sender
from flowroute.sending.gauge import Gauge, patience
from flowroute.sending.tcp import TcpInfo, limit_rate, tcp_info
from flowroute.sending.trial import Trial
from flowroute.wire import frames
from flowroute.wire.frames import Frame, ProtocolError

CHUNK_SECONDS = 0.03  # of the link's time: what one flow may put ahead of another
MIN_CHUNK = 4096
MIN_LOW_WATER = 16384
OUTRUN = 16  # chunks between two looks at the counters: the link wants larger ones
CORK_FROM = 256 << 10
GIVE_UP_AFTER = 6.0  # past the first sign of a stall
PONG_TIMEOUT = 60.0
WATCH_EVERY = 0.025
BUSY_LINGERS = 1.0


class Owner(Protocol):
    """The lane that keeps a connection up."""

    def ping_interval(self, now: float) -> float: ...
    def pong(self, rtt: float, loaded: bool) -> None: ...
    def replies(self, connection: "Connection", replies: list[Frame]) -> None: ...
    def usability_changed(self) -> None: ...
    def carries(self, now: float, was_idle: bool) -> None: ...
    def rate_limit(self, info: TcpInfo, now: float) -> float | None: ...
    def limit_follows_link(self) -> bool: ...
    def wants_trial(self) -> bool: ...
    def trial_done(self, bps: float) -> None: ...


class Connection:
    def __init__(self, uplink: str, dialled: Dialled, gauge: Gauge, owner: Owner) -> None:
        self.uplink = uplink
        self.open = True
        self.crowded_at = -math.inf  # when a flow last had to wait for another
        self.chunk = MIN_CHUNK  # how many bytes a flow should hand over at once
        self.info: TcpInfo = tcp_info(dialled.socket)
        self._socket = dialled.socket
        self._session = dialled.session
        self._gauge = gauge
        self._owner = owner
        self._stuck = False
        self._lock = threading.Lock()
        self._bell = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        self._queue = FairQueue()
        self._pace: float | None = None  # bytes a second, as a flow asks
        self._cap: float | None = None  # as the socket has it
        self._writing = memoryview(b"")
        self._trial: Trial | None = None
        self._pings = 0
        self._pinged = -math.inf
        self._awaiting_pong = False
        self._ping_now = False
        self._heard = time.monotonic()
        self._observed = -math.inf
        self._low_water = 0

    @property
    def usable(self) -> bool:
        return self.open and not self._stuck and not self._gauge.stalled

    @property
    def crowd(self) -> int:
        """How many flows have chunks waiting."""
        return len(self._queue)

    def has_room(self, sender: Sender) -> bool:
        """Enough for one turn at the socket, or a flow could not use the share that it is due."""
        return self._queue.queued(sender) < max(MIN_LOW_WATER, 2 * self.chunk)

    def queued(self, sender: Sender) -> int:
        return self._queue.queued(sender)

    def submit(self, sender: Sender, chunk: Chunk) -> None:
        with self._lock:
            if self.open:
                self._queue.put(sender, chunk)
                os.eventfd_write(self._bell, 1)

    def withdraw(self, sender: Sender) -> None:
        with self._lock:
            self._queue.withdraw(sender)

    def pace(self, bps: float | None) -> None:
        pace = None if bps is None else bps / 8
        if pace != self._pace:
            self._pace = pace
            self.nudge()

    def probe(self) -> None:
        self._ping_now = True
        self.nudge()

    def close(self) -> None:
        self.open = False
        self.nudge()

    def nudge(self) -> None:
        with self._lock:
            if self._bell >= 0:
                os.eventfd_write(self._bell, 1)

    def run(self) -> None:
        """Returns when closed from outside, and raises DialError when the connection fails."""
        try:
            self._socket.setblocking(False)
            self._pump()
        except ProtocolError as error:
            raise DialError(Fault.REJECTED, f"the receiver broke the protocol: {error}") from None
        except (ConnectionError, ssl.SSLError):
            raise DialError(Fault.NO_SERVICE, "the receiver closed the connection") from None
        except OSError as error:
            raise DialError(Fault.NO_ANSWER, f"the connection failed: {error.strerror}") from None
        finally:
            with self._lock:
                self.open = False
                self._queue = FairQueue()
                os.close(self._bell)
                self._bell = -1
            self._gauge.forget(self)
            # A reset, so that the kernel does not go on sending stale bytes when the link returns.
            with suppress(OSError):
                self._socket.setsockopt(
                    socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)
                )
            self._socket.close()

    def _pump(self) -> None:
        fd = self._socket.fileno()
        poller = select.poll()
        poller.register(self._bell, select.POLLIN)
        readable = True
        unseen = 0  # bytes written since the last look at the counters
        self._observe(time.monotonic())
        self._owner.usability_changed()
        while self.open:
            if readable:
                self._read()
            if self._queue or self._pace is not None or self._cap is not None:
                self._limit_rate(time.monotonic())
            unseen += self._write()
            now = time.monotonic()
            outrun = unseen >= OUTRUN * self.chunk
            if now - self._observed >= WATCH_EVERY or self._trial or outrun:
                self._observe(now)
                unseen = 0
            watching = unseen or self.info.unacked or self.info.unsent or self._trial
            wait = self._pinged + self._owner.ping_interval(now) - now
            if self._awaiting_pong:
                wait = 1.0
            if watching:
                wait = min(wait, 0.005 if self._trial else WATCH_EVERY)
            # The socket counts as writable only once it is below its low-water mark.
            more = self._writing or self._queue
            poller.register(fd, select.POLLIN | (select.POLLOUT if more else 0))
            events = dict(poller.poll(max(0.0, wait) * 1000))
            readable = bool(events.get(fd, 0) & ~select.POLLOUT)
            if self._bell in events:
                os.eventfd_read(self._bell)

    def _observe(self, now: float) -> None:
        span, self._observed = now - self._observed, now
        last, info = self.info, tcp_info(self._socket)
        self.info = info
        was_usable = self.usable
        paced = self._cap is not None and (
            self._cap == self._pace or not self._owner.limit_follows_link()
        )
        overdue = self._gauge.observe(self, info, now, paced)
        self._stuck = overdue > 0
        if self.usable != was_usable:
            self._owner.usability_changed()
        if overdue > GIVE_UP_AFTER + 2 * patience(info):
            raise DialError(Fault.NO_ANSWER, "the receiver has stopped answering")
        ignored = self._awaiting_pong and now - max(self._pinged, self._heard) > PONG_TIMEOUT
        if ignored and not info.unsent:  # with bytes unsent it is merely slow to read
            raise DialError(Fault.NO_SERVICE, "the receiver does not answer its pings")
        # From what has been acknowledged: the kernel's own rates believe a shaper's first burst.
        lately = (info.arrived - last.arrived) * CHUNK_SECONDS / max(span, WATCH_EVERY)
        chunk = self.chunk + (lately - self.chunk) * min(1.0, span / 0.1)
        self.chunk = int(min(frames.MAX_PAYLOAD, max(MIN_CHUNK, chunk, lately / 4)))
        if not self._low_water / 2 < self.chunk < self._low_water * 2:
            self._low_water = self.chunk
            mark = max(MIN_LOW_WATER, 2 * self.chunk)  # the kernel wakes us at half of it
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, mark)
        if self._trial is not None and (bps := self._trial.result(info, now)):
            self._trial = None
            self._owner.trial_done(bps)

    def _limit_rate(self, now: float) -> None:
        limits = [limit for limit in (self._pace, self._owner.rate_limit(self.info, now)) if limit]
        cap = min(limits, default=None)
        if cap != self._cap:
            self._cap = cap
            limit_rate(self._socket, cap)

    def _write(self) -> int:
        written = 0
        while written < frames.MAX_PAYLOAD:
            self._writing = self._writing or memoryview(self._next() or b"")
            if not self._writing:
                break
            size = len(self._writing)
            self._write_chunk()
            if self._writing:
                return written + 1  # OpenSSL does not say how much of it has gone
            written += size
        return written

    def _write_chunk(self) -> None:
        # OpenSSL writes a record at a time, and each would cross the network stack by itself.
        cork = len(self._writing) >= CORK_FROM
        if cork:
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 1)
        rest, write = self._writing, self._socket.write
        with suppress(ssl.SSLWantWriteError, ssl.SSLWantReadError):
            while rest:
                rest = rest[write(rest) :]
        self._writing = rest
        if cork:
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 0)

    def _next(self) -> Chunk | None:
        now = time.monotonic()
        due = self._ping_now or now - self._pinged >= self._owner.ping_interval(now)
        if due and not self._awaiting_pong:
            self._pings = (self._pings + 1) % 65536
            self._pinged, self._awaiting_pong, self._ping_now = now, True, False
            return frames.encode(frames.Ping(self._pings))
        with self._lock:
            if len(self._queue) > 1:
                self.crowded_at = now
            taken = self._queue.take()
        if taken is not None:
            was_idle, self._gauge.busy_until = self._gauge.busy_until < now, now + BUSY_LINGERS
            self._owner.carries(now, was_idle)
            taken[0].wake()
            return taken[1]
        if self._trial is None and self._owner.wants_trial():
            self._trial = Trial(tcp_info(self._socket), now)
        return self._trial.filler(now) if self._trial else None

    def _read(self) -> None:
        replies: list[Frame] = []
        try:
            for _ in range(64):
                if not (data := self._socket.recv(16384)):
                    raise ConnectionResetError
                self._heard = time.monotonic()
                self._session.feed(data)
                while (frame := self._session.next()) is not None:
                    self._take(frame, replies.append)
        except (ssl.SSLWantReadError, ssl.SSLWantWriteError):
            pass
        finally:
            if replies:
                self._owner.replies(self, replies)

    def _take(self, frame: Frame, pass_on: Callable[[Frame], None]) -> None:
        if isinstance(frame, frames.Refusal):
            raise refusal_error(frame)
        if not isinstance(frame, frames.Pong):
            pass_on(frame)
        elif self._awaiting_pong and frame.number == self._pings:
            self._awaiting_pong = False
            self._owner.pong(self._heard - self._pinged, self._gauge.loaded(self._pinged))
