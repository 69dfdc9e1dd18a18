"""Carries out what one authenticated connection asks."""

import os
from collections import Counter
from contextlib import suppress

from flowroute.receiver import wholes
from flowroute.receiver.arrival import Arrival
from flowroute.receiver.catalog import Record
from flowroute.receiver.channel import Channel
from flowroute.receiver.incoming import AttemptError
from flowroute.receiver.onward.recall import Recalls
from flowroute.receiver.publisher import Wish
from flowroute.receiver.room import FILE_COST, Room
from flowroute.receiver.shares import FILES_WHEN_FULL
from flowroute.receiver.store import Store
from flowroute.wire import frames, names
from flowroute.wire.frames import Frame, Reason
from flowroute.wire.ranges import Ranges
from flowroute.wire.session import Session

GROUP = 64
MAX_OPEN = 4096  # generations of one gateway
# When all gateways together have this many open, each is held to the smaller number.
CROWDED_AT, MAX_OPEN_WHEN_CROWDED = 32768, 128


class Services:
    """What all connections share."""

    def __init__(self, store: Store, room: Room, recalls: Recalls | None) -> None:
        self.store = store
        self.room = room
        self.recalls = recalls
        self.received: Counter[bytes] = Counter()


class Peer:
    def __init__(self, services: Services, channel: Channel, hello: frames.Hello) -> None:
        self.attempts: dict[int, Arrival] = {}
        self._gateway = hello.gateway
        self._run = hello.run
        self._services = services
        self._store = services.store
        self._channel = channel
        self._unreported: dict[int, Ranges] = {}
        self._shares = services.store.shares

    def send(self, frame: Frame) -> None:
        self._channel.send(frames.encode(frame))

    async def handle(self, session: Session) -> None:
        """Carries out the frames that have come, and tells what they brought."""
        # Small files go in groups, which must not outgrow a gateway's share of a commit.
        most = FILES_WHEN_FULL if self._shares.contended(self._gateway) else GROUP
        group: list[frames.Whole] = []
        while (frame := session.next()) is not None:
            if isinstance(frame, frames.Whole):
                group.append(frame)
                if len(group) == most:
                    await self._take_wholes(group)
            else:
                if group:
                    await self._take_wholes(group)
                await self._handle(frame)
        if group:
            await self._take_wholes(group)
        for attempt, ranges in self._unreported.items():
            for start, end in ranges:
                self.send(frames.Received(attempt, start, end))
        self._unreported.clear()

    async def _handle(self, frame: Frame) -> None:
        work = FILE_COST
        if isinstance(frame, frames.Ping):
            self.send(frames.Pong(frame.number))
        elif isinstance(frame, frames.Padding):
            work += len(frame.filler)
        elif isinstance(frame, frames.Open | frames.Cancel):
            try:
                await (self._open(frame) if isinstance(frame, frames.Open) else self._cancel(frame))
            except (AttemptError, OSError) as error:
                if arrival := self.attempts.get(frame.attempt):
                    self._store.fail(arrival, error)
                else:
                    self.send(self._store.trouble(frame.attempt, error))
            work = 16 * FILE_COST
        elif isinstance(frame, frames.Data | frames.Packed | frames.Copy | frames.Seal):
            # Frames of an attempt that is over, such as an old link brings, are dropped.
            arrival = self.attempts.get(frame.attempt)
            if arrival is not None and arrival.wished_by != frame.attempt:
                try:
                    await self._fill(arrival, frame)
                except (AttemptError, OSError) as error:
                    if arrival.attempt == frame.attempt:
                        self._store.fail(arrival, error)
        if self._shares.spend(self._gateway, work):
            await self._shares.next_turn(self._gateway)

    async def _take_wholes(self, group: list[frames.Whole]) -> None:
        """Empties `group`."""
        needed = sum(map(wholes.room_needed, group))
        try:
            await self._services.room.take(self._gateway, needed)
            self._check_open_limit(len(group))
        except (AttemptError, OSError) as error:
            for frame in group:
                self.send(self._store.trouble(frame.attempt, error))
        else:
            self._store.take_wholes(self, self._gateway, self._run, group)
            self._services.received[self._gateway] += sum(frame.size for frame in group)
        work = needed + 4 * FILE_COST * len(group)
        group.clear()
        if self._shares.spend(self._gateway, work):
            await self._shares.next_turn(self._gateway)

    async def _open(self, frame: frames.Open) -> None:
        if objection := names.objection(frame.name):
            raise AttemptError(Reason.NAME, objection)
        if not frame.fresh:  # our answer will be taken as word that there is room
            self._services.room.look_again()
        await self._services.room.take(self._gateway, FILE_COST * (1 + frame.name.count(b"/")))
        recalls = self._services.recalls
        if recalls and recalls.park((self._gateway, frame.generation), self, frame.attempt):
            return
        base = None if frame.base == frames.NO_BASE else await self._base(frame.base)
        arrival = await self._begin(frame)
        if arrival.name != frame.name or arrival.wish is Wish.RETIRE:
            arrival.wish = Wish.RECORD
        arrival.name, arrival.order, arrival.base = frame.name, frame.order, base
        if frame.live:
            self._store.live.show(arrival)
        incoming = arrival.incoming
        if not frame.fresh:
            ahead = Ranges(incoming.ahead)
            ahead.remove(0, incoming.digest.length)
            have = frames.Have(
                frame.attempt,
                arrival.durable,
                incoming.digest.length,
                incoming.digest.value(),
                base.mark.length if base else 0,
                incoming.guarded,
                frames.pack_ranges(ahead),
            )
            self.send(have)

    async def _cancel(self, frame: frames.Cancel) -> None:
        arrival = await self._begin(frame)
        self._store.live.hide(arrival)
        arrival.wish, arrival.wished_by = Wish.RETIRE, frame.attempt
        self._store.changed(arrival)

    def _check_open_limit(self, more: int) -> None:
        most = MAX_OPEN if self._store.all_open < CROWDED_AT else MAX_OPEN_WHEN_CROWDED
        if self._store.open_count[self._gateway] + more > most:
            raise AttemptError(Reason.LIMIT, f"more than {most} files are open at once")

    async def _begin(self, frame: frames.Open | frames.Cancel) -> Arrival:
        if not self._store.is_open(self._gateway, frame.generation):
            self._check_open_limit(1)
        known = self.attempts.get(frame.attempt)
        if known is not None and known.generation != frame.generation:
            raise frames.ProtocolError(f"attempt {frame.attempt} is opened for two files")
        key, recalls = (self._gateway, frame.generation), self._services.recalls
        on_missing = recalls.start if recalls and isinstance(frame, frames.Open) else None
        return await self._store.begin(self, key, self._run, frame.attempt, on_missing)

    async def _base(self, generation: bytes) -> Record | None:
        base, recalls = await self._store.base(self._gateway, generation), self._services.recalls
        return base or (recalls.stand_in((self._gateway, generation)) if recalls else None)

    async def _fill(
        self, arrival: Arrival, frame: frames.Data | frames.Packed | frames.Copy | frames.Seal
    ) -> None:
        incoming = arrival.incoming
        data: bytes | memoryview
        if isinstance(frame, frames.Seal):
            incoming.seal(frame)
        else:
            if isinstance(frame, frames.Data):
                data = frame.payload
            elif isinstance(frame, frames.Packed):
                data = self._store.packer.unpack(frame.payload, frame.length)
            else:
                data = await self._from_base(arrival, frame)
            in_order = frame.offset <= incoming.digest.length
            await self._services.room.take(self._gateway, len(data) + (not in_order) * FILE_COST)
            self._shares.spend(self._gateway, len(data))
            if frame.attempt not in self.attempts:
                return
            incoming.write(frame.offset, data)
            self._shares.add(self._gateway, 0, len(data))
            self._services.received[self._gateway] += len(data)
            unreported = self._unreported.setdefault(frame.attempt, Ranges())
            unreported.add(frame.offset, frame.offset + len(data))
        while frame.attempt in self.attempts:
            more = incoming.step()
            if incoming.whole is not None:
                self._wish_delivery(arrival, incoming.whole)
            if incoming.placed > arrival.durable:
                self._store.changed(arrival)
            if not more:
                break
            if self._shares.spend(self._gateway, incoming.moved):
                await self._shares.next_turn(self._gateway)

    def _wish_delivery(self, arrival: Arrival, seal: frames.Seal) -> None:
        arrival.incoming.whole = None
        arrival.wish, arrival.wished_by = Wish.DELIVER, seal.attempt
        arrival.keep_live = seal.live
        if seal.size <= FILE_COST * 16:
            self._unreported.pop(seal.attempt, None)  # `Durable` is about to say more
        self._store.changed(arrival)

    async def _from_base(self, arrival: Arrival, frame: frames.Copy) -> bytes:
        tree, recalls = self._store.tree, self._services.recalls
        for _ in range(2):
            base = arrival.base
            if base is None or frame.offset + frame.length > base.mark.length:
                break
            if base.place is None:
                span = range(frame.offset, frame.offset + frame.length)
                if recalls and (data := await recalls.read(base[:2], span)):
                    return data
                break
            with suppress(FileNotFoundError, NotADirectoryError), tree.opened(base.place) as fd:
                if os.fstat(fd).st_ino == base.inode:
                    if len(data := os.pread(fd, frame.length, frame.offset)) < frame.length:
                        raise AttemptError(Reason.MISMATCH, "the earlier generation is cut short")
                    return data
            arrival.base = await self._base(base.generation)
        raise AttemptError(Reason.STALE, "the earlier generation is no longer here")
