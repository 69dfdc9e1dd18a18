"""A flow: one file, or a policy's small files together, with its transmission thread.

It follows the route that the plan gives it, and changes to the backup by itself.
"""

import heapq
import itertools
import logging
import math
import queue
import threading
import time
from collections import Counter, OrderedDict
from collections.abc import Callable, Container
from functools import partial

from flowroute.config.model import Policy
from flowroute.sending.connection import Connection
from flowroute.sending.errand import AGAIN, NEEDS_ROOM, ON_EVENT, Errand, Outcome
from flowroute.sending.path import Kind
from flowroute.sending.pool import Pool
from flowroute.sending.route import Route
from flowroute.sending.squeeze import Squeezer
from flowroute.sending.transfer import Transfer
from flowroute.spool.watcher import Hint
from flowroute.text import printable
from flowroute.tree import Cursor, Tree
from flowroute.wire import frames
from flowroute.wire.frames import Frame, ProtocolError

log = logging.getLogger(__name__)

TURN = 0.01  # of work between looks at the inbox
ROUND = 10.0  # between looks for errands whose answer does not come
SMALLEST_READ = 4096


class Flow:
    """The methods down to `stop` are for other threads."""

    def __init__(
        self,
        key: str,
        policy: Policy,
        pool: Pool,
        spool: Tree,
        on_ended: Callable[["Flow", list[Errand]], None],
        on_crash: Callable[[BaseException], None],
    ) -> None:
        self.key = key
        self.policy = policy
        self.route = Route()
        self.uplink: str | None = None  # the one that carries it now
        self.failovers = 0
        self.sent: Counter[str] = Counter()
        self.kind = Kind.REALTIME if policy.traffic_class.realtime else Kind.BULK
        self.weight = 8.0**-policy.traffic_class.rank
        self.cursor = Cursor(spool)
        self._pool = pool
        self._on_ended = on_ended
        self._on_crash = on_crash
        self._inbox: queue.SimpleQueue[Callable[[], object] | None] = queue.SimpleQueue()
        self._errands: dict[Errand, None] = {}
        self._attempts: dict[int, Errand] = {}
        self._ready: OrderedDict[Errand, None] = OrderedDict()
        self._unchecked: dict[Errand, None] = {}  # ready, with news of their file
        self._timers: list[tuple[float, int, Errand]] = []
        self._order = itertools.count()
        self._next_round = time.monotonic() + ROUND
        self._ended: list[Errand] = []
        self._followed = self.route
        self._target: Connection | None = None  # on the primary, or else on the backup
        self._stripes: dict[Connection, float] = {}  # each with the `sent` at which it stops
        self._paced: Connection | None = None
        self._limits: dict[str, float] = {}
        self._used: set[Connection] = set()
        self._out: dict[Connection, bytes | bytearray] = {}
        self._squeezer = Squeezer() if policy.delivery.compress else None
        self._running = True
        self._thread = threading.Thread(target=self._run, name="flow", daemon=True)
        self._thread.start()

    @property
    def urgency(self) -> float:
        return self.route.urgency

    @property
    def ratio(self) -> float:
        """Bytes on the link for a byte of its files, lately."""
        return self._squeezer.ratio if self._squeezer else 1.0

    @property
    def queued(self) -> int:
        """Bytes that it has handed over, and that others can still overtake."""
        return target.queued(self) if (target := self._target) else 0

    def add(self, errands: list[Errand]) -> None:
        self._inbox.put(partial(self._add, errands))

    def poke(self, transfer: Transfer, hint: Hint) -> None:
        self._inbox.put(partial(self._poke, transfer, hint))

    def release(self, errand: Errand) -> None:
        self._inbox.put(partial(self._end, errand, Outcome.RELEASED))

    def steer(self, route: Route) -> None:
        if route != self.route or route.stripes:
            self.route = route
            self.wake()

    def deliver(self, connection: Connection, replies: list[Frame]) -> None:
        self._inbox.put(partial(self._take_replies, connection, replies))

    def wake(self) -> None:
        self._inbox.put(None)

    def stop(self, wait: float = 0.0) -> None:
        self._inbox.put(partial(setattr, self, "_running", False))
        if wait:
            self._thread.join(wait)

    # What errands use.

    def room(self, avoid: Container[Connection] = ()) -> tuple[Connection, int] | None:
        for connection in self.candidates(avoid) or self.candidates(()):
            gathered = len(self._out.get(connection, b""))
            if gathered >= connection.chunk * 0.9:
                self._flush()
                gathered = 0
            if gathered or connection.has_room(self):
                return connection, max(SMALLEST_READ, connection.chunk - gathered)
        return None

    def candidates(self, avoid: Container[Connection]) -> list[Connection]:
        if self._followed.hold or self._target is None:
            return []
        if not self._stripes:
            return [] if self._target in avoid else [self._target]
        stripes = [
            connection
            for connection, limit in self._stripes.items()
            if self.sent[connection.uplink] < limit and connection not in avoid
        ]
        return stripes or ([] if self._target in avoid else [self._target])

    def file_bytes(self, link_bytes: int) -> int:
        return min(frames.MAX_PAYLOAD, int(link_bytes / max(self.ratio, 1 / 16)))

    def emit(self, connection: Connection, frame: Frame) -> None:
        encoded = frames.encode(frame)
        if connection in self._out:
            self._out[connection] += encoded
        else:  # a large frame is a chunk by itself, and is not copied again
            self._out[connection] = encoded if len(encoded) > 65536 else bytearray(encoded)

    def pack(self, connection: Connection, data: bytes) -> bytes | None:
        if self._squeezer is None:
            return None
        path = self._pool.paths.get(connection.uplink)
        free = path is not None and not path.uplink.metered
        return self._squeezer.squeeze(data, path.bandwidth if path and free else None)

    def emit_data(self, connection: Connection, attempt: int, offset: int, data: bytes) -> None:
        if (packed := self.pack(connection, data)) is None:
            self.emit(connection, frames.Data(attempt, offset, data))
        else:
            self.emit(connection, frames.Packed(attempt, offset, len(data), packed))

    def begin_attempt(self, errand: Errand) -> int:
        attempt = self._pool.new_attempt(self)
        self._attempts[attempt] = errand
        return attempt

    def end_attempt(self, attempt: int) -> None:
        self._pool.end_attempt(attempt)
        del self._attempts[attempt]

    # The thread.

    def _run(self) -> None:
        try:
            wait: float | None = None
            while self._running:
                self._read_inbox(wait)
                self._follow_route()
                wait = self._work()
                self.cursor.rest()
                self._flush()
                if self._ended:
                    ended, self._ended = self._ended, []
                    self._on_ended(self, ended)
            for errand in list(self._errands):
                self._end(errand, Outcome.RELEASED)
            self._on_ended(self, self._ended)
            self._squeezer = None  # half a megabyte, and status remembers ended flows
        except BaseException as error:
            self._on_crash(error)

    def _read_inbox(self, wait: float | None) -> None:
        try:
            message = self._inbox.get(timeout=wait)
            while True:
                if message is not None:
                    message()
                message = self._inbox.get_nowait()
        except queue.Empty:
            pass

    def _follow_route(self) -> None:
        route = self.route
        if route is not self._followed:
            self._followed = route
            self._limits = {
                uplink: math.inf if more is None else self.sent[uplink] + more
                for uplink, more in route.stripes.items()
            }
        self._stripes = {
            connection: limit
            for uplink, limit in self._limits.items()
            if (connection := self._usable(uplink, self.kind))
        }
        paced = self._usable(route.primary, Kind.PACED) if route.pace else None
        if self._paced is not None and self._paced is not paced:
            self._paced.pace(None)
        self._paced = None if route.hold else paced
        if self._paced is not None:
            self._paced.pace(route.pace)
        self._target = (
            paced
            or self._usable(route.primary, self.kind)
            or next(iter(self._stripes), None)
            or self._usable(route.backup, self.kind)
        )
        # With nowhere to go, a stalled connection is kept: it may yet deliver what it holds.
        for connection in list(self._used):
            if not connection.open or (self._target is not None and not connection.usable):
                self._abandon(connection)
        self._used.update(self._stripes, [self._target] if self._target else [])
        self.uplink = self._target.uplink if self._target else None

    def _usable(self, uplink: str | None, kind: Kind) -> Connection | None:
        connection = self._pool.connection(uplink, kind)
        return connection if connection is not None and connection.usable else None

    def _abandon(self, connection: Connection) -> None:
        self._used.remove(connection)
        connection.withdraw(self)
        hit = [errand for errand in self._errands if connection in errand.legs]
        for errand in reversed(hit):
            errand.lose(self, connection)
            self._ready[errand] = None
            self._ready.move_to_end(errand, last=False)
        if hit and self._target is not None and self._target.uplink != connection.uplink:
            self.failovers += 1
            names = (printable(self.key), connection.uplink, self._target.uplink)
            log.info("%s fails over from %s to %s", *names)

    def _work(self) -> float | None:
        """Returns how long to wait for the inbox."""
        now = began = time.monotonic()
        if now >= self._next_round:
            self._next_round = now + ROUND
            self._try_the_unanswered_again()
        while self._timers and self._timers[0][0] <= now:
            when, _, errand = heapq.heappop(self._timers)
            if errand.wakes_at == when and errand in self._errands:
                errand.wakes_at = ON_EVENT
                self._ready[errand] = None
        while self._ready:
            errand = next(iter(self._ready))
            self._unchecked.pop(errand, None)
            when = errand.step(self, now)
            if errand.outcome is not None:
                self._end(errand, errand.outcome)
            elif when == NEEDS_ROOM:
                self._check_the_rest(now)
                break
            elif when != AGAIN and when > now:
                del self._ready[errand]
                if when < errand.wakes_at:
                    errand.wakes_at = when
                    heapq.heappush(self._timers, (when, next(self._order), errand))
            elif errand.takes_turns:
                self._ready.move_to_end(errand)
            now = time.monotonic()
            if now - began > TURN:
                return 0.0
        when = self._timers[0][0] if self._timers else ON_EVENT
        if self._attempts:
            when = min(when, self._next_round)
        return None if when == ON_EVENT else max(0.0, when - now)

    def _try_the_unanswered_again(self) -> None:
        """On a connection that is well, nothing else would ever end their wait."""
        for errand in [errand for errand in self._attempts.values() if errand.tires()]:
            errand.end_attempt(self)
            self._ready[errand] = None

    def _check_the_rest(self, now: float) -> None:
        """They may wait for long, and must still notice that their file has changed."""
        while self._unchecked:
            errand, _ = self._unchecked.popitem()
            errand.step(self, now)
            if errand.outcome is not None:
                self._end(errand, errand.outcome)

    def _flush(self) -> None:
        while self._out:
            connection, chunk = self._out.popitem()
            self.sent[connection.uplink] += len(chunk)
            connection.submit(self, chunk)

    def _add(self, errands: list[Errand]) -> None:
        for errand in errands:
            self._errands[errand] = self._ready[errand] = None
            if errand.record.acknowledged:
                self._unchecked[errand] = None

    def _poke(self, transfer: Transfer, hint: Hint) -> None:
        if transfer in self._errands:
            transfer.poke(hint)
            self._ready[transfer] = self._unchecked[transfer] = None

    def _take_replies(self, connection: Connection, replies: list[Frame]) -> None:
        now = time.monotonic()
        for reply in replies:
            errand = self._attempts.get(getattr(reply, "attempt", 0))
            if errand is None or connection not in errand.legs:
                continue
            errand.silences = 0
            try:
                errand.reply(self, errand.legs[connection], reply, now)
            except ProtocolError as error:
                errand.note = f"the receiver broke the protocol: {error}"
                errand.outcome = Outcome.FAILED
            if errand.outcome is not None:
                self._end(errand, errand.outcome)
            elif not isinstance(reply, frames.Received):
                self._ready[errand] = None

    def _end(self, errand: Errand, outcome: Outcome) -> None:
        if errand in self._errands:
            del self._errands[errand]
            self._ready.pop(errand, None)
            self._unchecked.pop(errand, None)
            errand.outcome = outcome
            errand.close(self)
            self._ended.append(errand)
