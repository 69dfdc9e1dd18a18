"""The open generations of all gateways, and the cycle that commits them in groups."""

import asyncio
import errno
import logging
import os
import sqlite3
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence, Set
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from flowroute.database import is_damage
from flowroute.errors import FlowrouteError
from flowroute.receiver import arrival as arrivals
from flowroute.receiver import disk, layout, outbox, wholes
from flowroute.receiver.arrival import Arrival, Listener
from flowroute.receiver.catalog import Catalog, Record, Sighting
from flowroute.receiver.incoming import AttemptError, Incoming
from flowroute.receiver.live import LiveView
from flowroute.receiver.outbox import Orders
from flowroute.receiver.publisher import Job, Publisher, Wish
from flowroute.receiver.shares import Shares
from flowroute.receiver.wholes import Whole
from flowroute.text import printable
from flowroute.tree import Tree
from flowroute.wire import frames
from flowroute.wire.frames import Reason
from flowroute.wire.packing import Packer

log = logging.getLogger(__name__)

PROGRESS_EVERY = 0.2  # a delivery is committed at once; mere progress this often
# With a crowd of gateways commits would follow each other without a break, each paying for its
# syncs with a handful of files.
CROWD, GATHER = 4, 0.025

Key = tuple[bytes, bytes]  # a gateway and a generation


class Store:
    """Used on the event loop's thread only."""

    def __init__(self, root: Path, orders: Orders) -> None:
        private = root / layout.PRIVATE
        self.tree = Tree(root)
        self._writer = Catalog.create(private)
        self.catalog = Catalog.reader(private)
        self.catalog_id, self.serial = self.catalog.identity()
        self.packer = Packer()
        self.live = LiveView(self.tree)
        self.open_count: Counter[bytes] = Counter()
        self.delivered: Counter[bytes] = Counter()
        self.shares = Shares(self._commit_soon)
        self.on_queued: Callable[[bytes], None] = lambda gateway: None
        self._open: dict[Key, Arrival] = {}
        self._newest: Incoming | None = None
        self._held: Set[Key] = frozenset()  # by `between_commits`
        self._changed: dict[Arrival, None] = {}
        self._wholes: dict[Key, Whole] = {}  # until they are acknowledged
        self._sightings: dict[str, Sighting] = {}
        self._publisher = Publisher(self.tree, self._writer, orders)
        self._thread = ThreadPoolExecutor(1, "commit")
        self._work = asyncio.Event()
        self._urgent = asyncio.Event()
        self._cycle = asyncio.Lock()
        self._committed = asyncio.Event()
        self._complained = -60.0
        # Nothing is committed before the sweep has ended, so one that was cut short is repeated.
        self._prepare(records_lost=self.serial == 0)
        if orders.stages:
            (root / os.fsdecode(outbox.FOLDER)).mkdir(exist_ok=True)

    def _prepare(self, records_lost: bool) -> None:
        (self.tree.root / os.fsdecode(layout.PARTIAL)).mkdir(mode=0o700, exist_ok=True)
        trial = layout.PARTIAL + b"/.trial"
        self.tree.unlink(trial)
        try:
            self.tree.link(os.fsencode(layout.PRIVATE) + b"/format", trial)
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise FlowrouteError(
                    f"cannot make a hard link in {printable(str(self.tree.root))}: "
                    f"{error.strerror}. Put the whole store on one file system that has them, such "
                    "as ext4, XFS or Btrfs."
                ) from None
        self.tree.unlink(trial)
        arrivals.sweep(self.tree, self.catalog, records_lost)
        self.live.sweep()
        disk.sync(self.tree, None)  # a killed receiver may have left names that we now rely on

    def close(self) -> None:
        self._thread.shutdown()
        self.catalog.close()
        self._writer.close()
        self.tree.close()

    @property
    def all_open(self) -> int:
        return len(self._open) + len(self._wholes)

    def is_open(self, gateway: bytes, generation: bytes) -> bool:
        return (gateway, generation) in self._open

    async def begin(
        self,
        listener: Listener,
        key: Key,
        run: bytes,
        attempt: int,
        on_missing: Callable[[Record], None] | None = None,
    ) -> Arrival:
        """Makes `attempt` the generation's current one, or joins it if it is.

        `on_missing` is told of a record whose bytes are gone, and may raise to keep the record.
        """
        while key in self._wholes:  # a failover has overtaken the answer
            self._commit_soon()
            await self._committed.wait()
        if key not in self._open and (key in self._held or self._load(key, run, attempt)):
            async with self._cycle:  # the commit under way may be what moved the file
                if key in self._wholes:
                    raise _stale()
                if key not in self._open and (record := self._load(key, run, attempt)):
                    if on_missing is not None:
                        on_missing(record)
                    self._admit(key, arrivals.begin(self.tree, *key))
        arrival = self._open[key]
        if arrival.run != run or arrival.attempt < attempt:
            arrival.end_attempt()
            if arrival.run != run:
                # Orders count within a run, and a `Cancel` brings none.
                arrival.wish, arrival.wished_by, arrival.order = Wish.RECORD, -1, 0
            arrival.run, arrival.attempt = run, attempt
        elif arrival.attempt > attempt or not arrival.listeners:
            raise _stale()
        arrival.listeners.add(listener)
        listener.attempts[attempt] = arrival
        return arrival

    def take_wholes(
        self, sender: Listener, gateway: bytes, run: bytes, group: Sequence[frames.Whole]
    ) -> None:
        """Each says that it is its generation's first attempt, so any other has overtaken it."""
        known = self.catalog.known(gateway, [frame.generation for frame in group])
        before, size = len(self._wholes), 0
        for frame in group:
            key = (gateway, frame.generation)
            try:
                if key in self._open or key in self._wholes or frame.generation in known:
                    raise _stale()
                job = wholes.write(self.tree, self.packer, gateway, run, frame)
            except (AttemptError, OSError) as error:
                sender.send(self.trouble(frame.attempt, error))
            else:
                self._wholes[key] = Whole(sender, job)
                self.open_count[gateway] += 1
                size += frame.size
        if len(self._wholes) > before:
            self.shares.add(gateway, len(self._wholes) - before, size)
            self._commit_soon()

    def _load(self, key: Key, run: bytes, attempt: int) -> Record | None:
        """Opens the generation, or returns its record if the bytes are not where that says."""
        record = self.catalog.find(*key)
        if record and record.run == run and attempt < record.attempt + record.done:
            raise _stale()
        arrival = arrivals.recover(self.tree, record) if record else None
        if arrival is None and record is not None:
            return record
        self._admit(key, arrival or arrivals.begin(self.tree, *key))
        return None

    def _admit(self, key: Key, arrival: Arrival) -> None:
        # Only the newest keeps a descriptor: enough for a small file, and none for thousands.
        if self._newest is not None:
            self._newest.rest()
        self._newest = arrival.incoming
        self._open[key] = arrival
        self.open_count[key[0]] += 1

    async def base(self, gateway: bytes, generation: bytes) -> Record | None:
        """The record of a generation to copy from, with `place` set to where it is now."""
        for _ in range(2):
            if arrival := self._open.get((gateway, generation)):
                return arrival.job().record._replace(place=arrival.incoming.path)
            record = self.catalog.find(gateway, generation)
            if record is None:
                return None
            for place in (layout.body_path(gateway, generation), record.place):
                if self.tree.holds(place, record.inode):
                    return record._replace(place=place)
            async with self._cycle:
                pass
        return None

    def changed(self, arrival: Arrival) -> None:
        if arrival not in self._changed:
            self._changed[arrival] = None
            self.shares.add(arrival.gateway, 1, 0)
            self._work.set()
        if arrival.wish is not Wish.RECORD:
            self._urgent.set()

    def _commit_soon(self) -> None:
        self._work.set()
        self._urgent.set()

    def saw(self, gateway: str, address: str, ago: float) -> None:
        self._sightings[gateway] = Sighting(time.time() - ago, address)
        self._work.set()

    def sightings(self) -> dict[str, Sighting]:
        return self.catalog.sightings() | self._sightings

    def leave(self, listener: Listener) -> None:
        for arrival in listener.attempts.values():
            arrival.listeners.discard(listener)
            self.release(arrival)
        listener.attempts.clear()

    def fail(self, arrival: Arrival, error: Exception) -> None:
        arrival.tell(self.trouble(arrival.attempt, error))
        arrival.end_attempt()
        self.release(arrival)

    def trouble(self, attempt: int, error: Exception) -> frames.Trouble:
        if isinstance(error, AttemptError):
            return frames.Trouble(attempt, error.reason, str(error).encode())
        full = (
            getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
            or getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL
        )
        cause = getattr(error, "strerror", None) or error
        text = "the receiver's disk is full" if full else f"the receiver cannot store it: {cause}"
        if time.monotonic() - self._complained > 60:
            self._complained = time.monotonic()
            log.warning("%s; gateways will try again", text)
        return frames.Trouble(attempt, Reason.FULL if full else Reason.DISK, text.encode())

    def release(self, arrival: Arrival) -> None:
        """Drops it from memory if nobody sends it and its record is up to date."""
        key = (arrival.gateway, arrival.generation)
        busy = arrival.listeners or arrival.committing or arrival in self._changed
        if busy or self._open.get(key) is not arrival:
            return
        del self._open[key]
        self.open_count[arrival.gateway] -= 1
        arrival.incoming.rest()
        arrival.incoming.drop_ahead()
        if arrival.done or (arrival.new_body and not arrival.durable):
            arrivals.discard_body(self.tree, arrival.incoming.path)
            if not arrival.done:
                self.live.hide(arrival)

    async def commit_forever(self) -> None:
        while True:
            await self._work.wait()
            with suppress(TimeoutError):
                async with asyncio.timeout(PROGRESS_EVERY):
                    await self._urgent.wait()
            began = time.monotonic()
            await asyncio.shield(self.commit())
            if self.shares.crowd >= CROWD:
                await asyncio.sleep(began + GATHER - time.monotonic())

    async def commit(self) -> None:
        async with self._cycle:
            self._work.clear()
            self._urgent.clear()
            self.shares.commit_begins()
            batch, small = self._take_batch()
            jobs = [*batch.values(), *(whole.job for whole in small)]
            if batch and small:  # a file and a folder may want one name, and the later must win
                jobs.sort(key=lambda job: (job.record.gateway, job.record.order))
            sightings, self._sightings = self._sightings, {}
            try:
                self.serial = await asyncio.get_running_loop().run_in_executor(
                    self._thread, self._publisher.commit, jobs, sightings
                )
            except (OSError, sqlite3.Error) as error:
                if isinstance(error, sqlite3.Error) and is_damage(error):
                    raise
                # A failed syncfs tells its error once, and it may have been any file's.
                for arrival in {**batch, **self._changed}:
                    self._abandon(arrival, error)
                for whole in list(self._wholes.values()):
                    self._end_whole(whole, error)
            else:
                for arrival, job in batch.items():
                    self._acknowledge(arrival, job)
                for whole in small:
                    self._end_whole(whole, None)
            self._committed.set()
            self._committed.clear()

    async def between_commits(
        self, work: Callable[[Catalog, Set[Key]], None], keys: Iterable[Key]
    ) -> None:
        """Lends `work` the catalog's writer, and those of `keys` that no gateway has open."""
        async with self._cycle:
            self._held = frozenset(key for key in keys if key not in self._open)
            try:
                await asyncio.get_running_loop().run_in_executor(
                    self._thread, work, self._writer, self._held
                )
            finally:
                self._held = frozenset()

    def _take_batch(self) -> tuple[dict[Arrival, Job], list[Whole]]:
        batch: dict[Arrival, Job] = {}
        names = set()
        changed, self._changed = self._changed, {}
        for arrival in changed:
            if arrival.wish is Wish.DELIVER:
                if (arrival.gateway, arrival.name) in names:
                    self.changed(arrival)
                    continue
                names.add((arrival.gateway, arrival.name))
            batch[arrival] = arrival.job()
            arrival.incoming.rest()
            arrival.wish, arrival.committing = Wish.RECORD, True
        small = []
        for whole in self._wholes.values():
            name = (whole.job.record.gateway, whole.job.record.name)
            if name in names:
                self._commit_soon()
            else:
                names.add(name)
                small.append(whole)
        return batch, small

    def _acknowledge(self, arrival: Arrival, job: Job) -> None:
        if job.queued:
            self.on_queued(arrival.gateway)
        arrival.committing = False
        arrival.durable, arrival.new_body = job.record.mark.length, False
        arrival.done = job.wish is not Wish.RECORD
        self.delivered[arrival.gateway] += job.wish is Wish.DELIVER
        over = arrival.done and (job.record.run, job.record.attempt) == (
            arrival.run,
            arrival.attempt,
        )
        if job.error or (over and job.outranked):
            self.fail(arrival, job.error or _stale())
            return
        arrival.tell(frames.Durable(arrival.attempt, arrival.durable, self.serial, over))
        if over:
            if not arrival.keep_live:
                self.live.hide(arrival)
            arrival.end_attempt()
        self.release(arrival)

    def _end_whole(self, whole: Whole, failure: Exception | None) -> None:
        """`failure` is the commit's. After a fault of its own, a file has a record and stays."""
        sender, job = whole
        record = job.record
        del self._wholes[record[:2]]
        self.open_count[record.gateway] -= 1
        if failure or not job.error:
            arrivals.discard_body(self.tree, job.body)
        if job.queued and not failure:
            self.on_queued(record.gateway)
        if error := failure or job.error or (job.outranked and _stale()):
            sender.send(self.trouble(record.attempt, error))
        else:
            self.delivered[record.gateway] += 1
            sender.send(frames.Durable(record.attempt, record.mark.length, self.serial, True))

    def _abandon(self, arrival: Arrival, error: Exception) -> None:
        """After a failed sync Linux calls the pages clean, so only the last record is believed."""
        arrival.committing = False
        self._changed.pop(arrival, None)
        self.fail(arrival, error)


def _stale() -> AttemptError:
    return AttemptError(Reason.STALE, "a later attempt has replaced this one")
