"""Takes one generation from its file to the receiver's disk, under one name."""

import math
import time
from dataclasses import dataclass, replace

from flowroute.sending.connection import Connection
from flowroute.sending.errand import AGAIN, NEEDS_ROOM, ON_EVENT, Carrier, Errand, Outcome
from flowroute.sending.gate import Gate
from flowroute.sending.leg import Leg
from flowroute.sending.progress import Progress
from flowroute.spool.files import Stamp
from flowroute.spool.journal import Journal
from flowroute.spool.record import Record, Stage
from flowroute.spool.source import ChangedError, MissingError, Source
from flowroute.spool.watcher import Hint
from flowroute.text import printable
from flowroute.tree import Tree
from flowroute.wire import frames
from flowroute.wire.digest import BLOCK
from flowroute.wire.frames import Frame, Reason

POLL = 0.5  # while following a writer, in case an event is missed
SEAL_EVERY = 1 << 20  # of bytes appended to a delivered file
SAVE_EVERY = 0.25
LAG_WATCH = 0.05


@dataclass(slots=True)
class Surroundings:
    """What all transfers share."""

    tree: Tree
    journal: Journal
    gate: Gate
    idle: float


class Transfer(Errand):
    caught_up = False
    held_open = False  # by a writer
    pokes = 0
    _source: Source | None = None
    _next_look = _written = _saved = -math.inf
    _appended = _live = _asking = False
    _proof: frames.Have | None = None  # of bytes that we have not read yet
    _base_length = 0
    _sealed = 0  # how far this attempt's seals reach
    _offered: tuple[Stamp, bool] | None = None  # by the final seal, and whether it stays live
    _not_before = 0.0

    def __init__(
        self, world: Surroundings, record: Record, order: int, hint: Hint, audit: bool, linger: bool
    ) -> None:
        """With `linger`, a file that was appended to stays in .live, as more may follow."""
        super().__init__(record)
        self.size = record.stamp.size
        self.acknowledged = record.acknowledged
        self.progress = Progress(record.acknowledged)
        self.closed = hint.closed  # by its last event
        self._world = world
        self._order = order
        self._linger = linger
        self._audit_asked = audit
        self._hint: Hint | None = hint  # not yet acted on
        self._guarded = record.guarded
        self._delivered = record.stamp if record.stage is Stage.DELIVERED else None
        self.delivered_before = record.guarded and self._delivered is not None
        # After a restart or a refusal only the receiver knows what it has, so we ask first.
        self._ask_first = record.stage is Stage.OPEN or record.base is not None

    def poke(self, hint: Hint) -> None:
        self.pokes += 1
        self._hint = self._hint.then(hint) if self._hint else hint

    def step(self, flow: Carrier, now: float) -> float:
        try:
            when = self._advance(flow, now)
        except ChangedError:
            self.outcome = Outcome.CHANGED
        except MissingError:
            self.outcome = Outcome.RELEASED
        except OSError as error:
            self.outcome, self.note = Outcome.FAILED, f"it cannot be read: {error.strerror}"
        else:
            resting = when > AGAIN or (when == NEEDS_ROOM and not self.attempt)
            if self._source is not None and resting and not self.held_open:
                self._source.rest()
            worth_saving = self.attempt and not (self.final and self.size < BLOCK)
            if self.outcome is None and worth_saving and now - self._saved >= SAVE_EVERY:
                self._saved = now
                self._world.journal.put(self._update_record())
            return when if when == NEEDS_ROOM else min(when, self._next_look)
        return ON_EVENT

    def reply(self, flow: Carrier, leg: Leg, frame: Frame, now: float) -> None:
        source = self._source
        assert source is not None
        if isinstance(frame, frames.Received):
            leg.confirm(frame.start, frame.end)
            self.progress.confirm(frame.start, min(frame.end, source.frontier))
        elif isinstance(frame, frames.Have):
            self._overrule(frame, now)
        elif isinstance(frame, frames.Trouble):
            self._suffer(flow, frame, now)
        elif isinstance(frame, frames.Durable) and self._proof is not None:
            self._proof = replace(self._proof, durable=frame.length)
        elif isinstance(frame, frames.Durable):
            self.acknowledged = min(frame.length, source.frontier)
            self.progress.confirm(0, self.acknowledged)
            if frame.done and self._offered and frame.length == self._offered[0].size:
                self._delivered, live = self._offered
                self.record = self.record._replace(live=live)
                self.end_attempt(flow)
                self._finish_unless_poked()

    def lose(self, flow: Carrier, connection: Connection) -> None:
        super().lose(flow, connection)
        self.progress.recount(self.legs.values())
        self._sealed, self.final = 0, False
        if self._asking or self._proof:
            self.end_attempt(flow)  # the answer may have been due on that connection

    def end_attempt(self, flow: Carrier) -> None:
        super().end_attempt(flow)
        self._ask_first |= self._proof is not None
        self.progress.recount(())
        self._proof = None
        self._sealed, self.final, self._offered, self._asking = 0, False, None, False

    def close(self, flow: Carrier) -> None:
        super().close(flow)
        if self._source is not None:
            self._source.rest()
            self._update_record()

    def _advance(self, flow: Carrier, now: float) -> float:
        if self._source is None:
            # What status calls acknowledged must be checked even while nothing can be sent.
            if not self.acknowledged and flow.room() is None:
                return NEEDS_ROOM
            self._source = Source(self._world.tree, self.record)
            self._written = now
        source = self._source
        if self._hint is not None or now >= self._next_look:
            self._look(flow, source, now)
        finished = not self.held_open or now - self._written >= self._world.idle
        if source.patched and (finished or self._guarded):
            raise ChangedError
        # Before anything is added to what the receiver has, and before it is called whole.
        opening = not self.attempt and not self.held_open
        sealing = finished and source.frontier == source.size and not self.final
        if (opening or sealing) and source.frontier and source.audit_due():
            if not source.audit_step():
                return AGAIN
            if source.size != self.size:
                self._next_look = now
                return AGAIN
        if self._proof is not None:
            self._prove(source, self._proof)
            return AGAIN
        if self._delivered is not None and not self.attempt and self._as_delivered(source):
            self.caught_up = True
            if finished:
                self._delivered = source.stamp
                self._finish_unless_poked()
            return ON_EVENT
        if len(self.legs) > 1:
            self._relieve_laggards(flow, now)
        when = self._send(flow, source, finished, now)
        watched = len(self.legs) > 1 and any(leg.outstanding for leg in self.legs.values())
        return min(when, now + LAG_WATCH) if watched else when

    def _relieve_laggards(self, flow: Carrier, now: float) -> None:
        """A slow link must not hold up .live or the end, so its bytes are sent again elsewhere."""
        for connection, leg in self.legs.items():
            others = flow.candidates({connection, *self._laggards()})
            at_end = self.caught_up and any(not other.crowd for other in others)
            if others and leg.overdue(connection.info.min_rtt, connection.crowded_at, at_end, now):
                leg.give_up()
                self.progress.recount(self.legs.values())
                self._sealed, self.final = 0, False

    def _laggards(self) -> list[Connection]:
        return [connection for connection, leg in self.legs.items() if leg.lagging]

    def _look(self, flow: Carrier, source: Source, now: float) -> None:
        hint, self._hint = self._hint, None
        if hint is not None and (hint.touched or hint.closed):
            self.closed = hint.closed
        # In this order, so that a file found closed is seen at its last size.
        writer = source.has_writer()
        changed = source.refresh(touched=hint is not None and hint.touched)
        if changed or (hint is not None and hint.touched):
            self._written = now
        if self._audit_asked:
            self._audit_asked = False
            source.demand_audit()
        if writer is None:
            age = abs(time.time() - source.stamp.mtime_ns / 1e9)
            writer = not self.closed and (self.held_open or age < self._world.idle)
        self.held_open, self.size = writer, source.size
        self.takes_turns |= writer
        self._appended |= self._guarded and source.size > source.frontier
        self._next_look = ON_EVENT
        if writer:
            # The kernel announces a close a moment before it gives up the right to write.
            self._next_look = now + (0.01 if hint is not None and hint.closed else POLL)
            if (ends := self._written + self._world.idle) > now:
                self._next_look = min(self._next_look, ends)
        live = writer or (self._appended and self._linger)
        if self.attempt and (
            (live and not self._live) or (self._offered and source.stamp != self._offered[0])
        ):
            self._start_over(flow)
        self._live |= live

    def _start_over(self, flow: Carrier) -> None:
        """Ends an attempt whose connections are well, so that what is on them will arrive."""
        for leg in self.legs.values():
            for start, end in leg.sent:
                self.progress.confirm(start, end)
        self.end_attempt(flow)

    def _as_delivered(self, source: Source) -> bool:
        assert self._delivered is not None
        unchanged = source.stamp[:2] == self._delivered[:2]
        return unchanged and (not self.record.live or self._live)

    def _finish_unless_poked(self) -> None:
        if self._hint is None:
            self.outcome = Outcome.DONE

    def _send(self, flow: Carrier, source: Source, finished: bool, now: float) -> float:
        gap = self.progress.gap(source.frontier)
        unread = source.frontier < source.size
        self.caught_up = not gap and not unread
        owes_seal = not self.final and (
            finished or (self._guarded and self._sealed < source.frontier > self.acknowledged)
        )
        if self.attempt and (
            (self._asking and self._ask_first) or (self.caught_up and not owes_seal)
        ):
            return ON_EVENT
        if now < self._not_before:
            return self._not_before
        if (room := flow.room(self._laggards())) is None:
            return NEEDS_ROOM
        connection, budget = room
        if not self.attempt and not self._world.gate.may_try(now):
            return now + 1.0
        if connection not in self.legs:
            self._open(flow, connection)
            if self._asking and self._ask_first:
                return ON_EVENT
        if not gap and unread:
            self._read_on(source, flow.file_bytes(budget))
            gap = self.progress.gap(source.frontier)
        if gap:
            self._emit(flow, connection, source, gap, flow.file_bytes(budget))
        if source.size != self.size:
            self._next_look = now  # it has changed under us
        elif self.progress.gap(source.frontier) is None:
            self._seal(flow, connection, source, finished)
        return ON_EVENT if self.final else AGAIN

    def _open(self, flow: Carrier, connection: Connection) -> None:
        record = self.record
        joining = bool(self.attempt)
        if not joining:
            self.attempt = flow.begin_attempt(self)
            self._ask_first |= self._world.gate.note is not None
            self._asking = record.stage is not Stage.NEW or self._ask_first
            self._delivered = None
            self.record = record._replace(stage=Stage.OPEN, live=record.live or self._live)
        self.legs[connection] = Leg()
        base = record.base or frames.NO_BASE
        # A join asks too: the receiver may have dropped the attempt with its last connection.
        fresh = not joining and not self._asking
        flow.emit(
            connection,
            frames.Open(
                self.attempt, self._order, record.generation, base, self._live, fresh, record.name
            ),
        )

    def _read_on(self, source: Source, size: int) -> None:
        journal, record = self._world.journal, self.record
        first = source.frontier // BLOCK
        comparing = source.frontier < self._base_length and self._proof is None
        if comparing:
            size = frames.MAX_PAYLOAD - source.frontier % BLOCK
        elif size > BLOCK and self._proof is None:  # whole blocks are cheaper to hash and write
            size -= (source.frontier + size) % BLOCK
        if hashes := source.extend(size):
            journal.put_blocks(record.generation, first, hashes)
            if comparing and record.base is not None:
                for number in journal.same_blocks(record.base, first, hashes):
                    self.progress.in_base.add(number * BLOCK, (number + 1) * BLOCK)

    def _emit(
        self, flow: Carrier, connection: Connection, source: Source, gap: tuple[int, int], size: int
    ) -> None:
        start, end = gap
        in_base = self.progress.in_base
        if (shared := min(in_base.reach(start), self._base_length, end)) > start:
            end = min(shared, start + frames.MAX_PAYLOAD)
            flow.emit(connection, frames.Copy(self.attempt, start, end - start))
        else:
            if start < self._base_length and (differs := in_base.gap(start, end)):
                end = differs[1]
            end = min(end, start + size)
            flow.emit_data(connection, self.attempt, start, source.read(start, end - start))
        self.legs[connection].add(start, end, time.monotonic())
        self.progress.cover(start, end)

    def _seal(self, flow: Carrier, connection: Connection, source: Source, finished: bool) -> None:
        whole = source.frontier == source.size
        deliver = whole and finished
        if deliver and (source.patched or (source.frontier and source.audit_due())):
            return  # the next step sees to that first
        unsealed = source.frontier - max(self._sealed, self.acknowledged)
        if not deliver and not (
            self._guarded and unsealed > 0 and (whole or unsealed >= SEAL_EVERY)
        ):
            return
        stays_live = self.held_open or (self._appended and self._linger)
        mtime = frames.fit_time(source.stamp.mtime_ns)
        seal = frames.Seal(
            self.attempt, source.frontier, source.digest.value(), mtime, deliver, stays_live
        )
        flow.emit(connection, seal)
        self._sealed = source.frontier
        if deliver:
            self.final, self._offered, self._guarded = True, (source.stamp, stays_live), True
            if not source.doubt:
                source.audited = source.frontier

    def _overrule(self, have: frames.Have, now: float) -> None:
        assert self._source is not None
        self._world.gate.open(now)
        if not self._asking:  # it answers a join, and other connections may have been quicker
            have = replace(have, durable=max(have.durable, self.acknowledged))
        self._asking = self._ask_first = False
        self.note = None
        self._guarded |= have.guarded
        self._base_length = have.base_length
        received = frames.unpack_ranges(have.ahead)
        received.add(0, have.length)
        self.progress.replace(received, self.legs.values())
        self._weigh(self._source, have)

    def _weigh(self, source: Source, have: frames.Have) -> None:
        """What the receiver has counts only if it is what the file holds."""
        self._proof = have if have.length > source.frontier else None
        if have.length == source.frontier and have.digest != source.digest.value():
            self.outcome = Outcome.MISMATCH
        elif self._proof is None:
            self.acknowledged = min(have.durable, source.frontier)

    def _prove(self, source: Source, have: frames.Have) -> None:
        source.refresh()
        if source.size < have.length:
            raise ChangedError
        self._read_on(source, min(frames.MAX_PAYLOAD, have.length - source.frontier))
        self._weigh(source, have)

    def _suffer(self, flow: Carrier, trouble: frames.Trouble, now: float) -> None:
        self.end_attempt(flow)
        self._ask_first = True
        text = printable(trouble.message[:300])
        if trouble.reason == Reason.MISMATCH:
            self.outcome = Outcome.MISMATCH
        elif trouble.reason in (Reason.FULL, Reason.LIMIT):
            self._world.gate.close(text, now)
        elif trouble.reason == Reason.STALE:
            if self._not_before:  # twice: begin again, as the newest generation of its name
                self.outcome, self.note = Outcome.FAILED, text
            self._not_before = now + 0.25
        else:
            self.outcome, self.note = Outcome.FAILED, text

    def _update_record(self) -> Record:
        source = self._source
        assert source is not None
        record = source.describe(self.record)._replace(
            acknowledged=self.acknowledged,
            guarded=self._guarded,
            doubt=source.doubt or self.held_open,
        )
        if self._delivered is not None and source.stamp[:2] == self._delivered[:2]:
            self._world.journal.release_blocks(record.base)
            record = record._replace(stage=Stage.DELIVERED, base=None)
        elif record.stage is Stage.DELIVERED:
            record = record._replace(stage=Stage.OPEN)
        self.record = record
        return record
