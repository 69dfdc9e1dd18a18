"""Makes a group of changes durable: first the bytes, then their names, then their records.

After a power loss at any point, no record claims a byte that is not on disk, no name shows a file
that is not whole, no file has lost its last name, and no recorded delivery lacks its task.
"""

import os
import stat
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from itertools import groupby

from flowroute.receiver import disk, layout, outbox
from flowroute.receiver.catalog import Catalog, Record, Sighting
from flowroute.receiver.outbox import Orders, Task
from flowroute.tree import Tree, folders_above


class Wish(Enum):
    RECORD = auto()
    DELIVER = auto()
    RETIRE = auto()


@dataclass(slots=True)
class Job:
    record: Record
    wish: Wish
    new_body: bool  # the body's entry in .partial has not been synced
    first: bool  # no record tells of this body yet
    body: bytes
    place: bytes | None = None
    replaces: int | None = None  # the inode now under its name, which is safe in .versions
    error: OSError | None = None
    outranked: bool = False  # a slow link brought it after a newer generation of its name
    queued: bool = False  # for export or the command

    @property
    def target(self) -> bytes:
        return self.record.gateway + b"/" + self.record.name


class Publisher:
    """Runs on a thread of its own, and is the catalog's only writer."""

    def __init__(self, tree: Tree, catalog: Catalog, orders: Orders) -> None:
        self._tree = tree
        self._orders = orders
        self._onward = orders.export or orders.command
        self._catalog = catalog
        self._unsynced: set[bytes] = set()
        self._former: list[tuple[bytes, int]] = []

    def commit(self, jobs: Sequence[Job], sightings: Mapping[str, Sighting]) -> int:
        """Returns the commit's serial. No two of the jobs may deliver to one name.

        A fault of one file is left in its job; a fault of the disk is raised.
        """
        self._unsynced, self._former = set(), []
        with self._catalog.transaction():
            self._unsynced.update(job.body for job in jobs)
            for job in {job.record.gateway: job for job in jobs if job.new_body}.values():
                self._name_made(job.body)
            runs = [self._prepare(folder, list(run)) for folder, run in groupby(jobs, self._folder)]
            self._sync()
            for folder, newcomers, others in runs:
                for job in self._deliver_newcomers(folder, newcomers) + others:
                    self._finish(job)
            self._sync()
            for gateway, sighting in sightings.items():
                self._catalog.saw(gateway, sighting)
        for place, inode in self._former:
            with suppress(OSError):
                if self._tree.holds(place, inode):
                    self._tree.unlink(place)
                    if place.startswith(layout.VERSIONS):
                        self._tree.prune(place, keep=2)
        return self._catalog.identity()[1]

    def _folder(self, job: Job) -> bytes:
        """Where a new file goes, if linking it there is all that there is to do; else empty."""
        if job.first and job.wish is Wish.DELIVER and not self._onward:
            return job.target.rpartition(b"/")[0]
        return b""

    def _prepare(self, folder: bytes, jobs: list[Job]) -> tuple[bytes, list[Job], list[Job]]:
        """Parts the newcomers, whose names are free in `folder`, from the others."""
        newcomers, others = list[Job](), jobs
        if folder:
            try:
                fd = self._tree.folder(folder)
            except (FileNotFoundError, NotADirectoryError):
                return folder, jobs, []
            except OSError:
                pass  # each job meets it again, and keeps it
            else:
                others = []
                for job in jobs:
                    last = job.record.name.rpartition(b"/")[2]
                    taken = os.access(last, os.F_OK, dir_fd=fd, follow_symlinks=False)
                    (others if taken else newcomers).append(job)
                os.close(fd)
        for job in others:
            self._try(job, self._keep_occupant)
        return folder, newcomers, others

    def _deliver_newcomers(self, folder: bytes, jobs: list[Job]) -> list[Job]:
        """Returns those that it could not."""
        if not jobs:
            return []
        try:
            fd = self._tree.folder(folder, self._move_aside)
        except OSError:
            return jobs
        left, records, places, root = [], [], [], self._tree.fd
        for job in jobs:
            last = job.record.name.rpartition(b"/")[2]
            try:
                os.link(job.body, last, src_dir_fd=root, dst_dir_fd=fd, follow_symlinks=False)
            except OSError:
                left.append(job)
            else:
                records.append(job.record)
                places.append(job.target)
        os.close(fd)
        self._name_made(jobs[0].target)
        self._catalog.save_delivered(records, places)
        return left

    def _finish(self, job: Job) -> None:
        earlier = None if job.first else self._catalog.find(*job.record[:2])
        if earlier and earlier.inode == job.record.inode:
            job.place = earlier.place
        self._try(job, self._deliver if job.wish is Wish.DELIVER else self._retire)
        self._try(job, self._queue)
        done = job.wish is not Wish.RECORD
        self._catalog.save(job.record._replace(place=job.place, done=done))

    @staticmethod
    def _try(job: Job, step: Callable[[Job], None]) -> None:
        """A file that cannot be named is still recorded, so that it need not travel again."""
        try:
            if job.wish is not Wish.RECORD:
                step(job)
        except OSError as error:
            job.wish, job.error = Wish.RECORD, error

    def _sync(self) -> None:
        disk.sync_moving(self._tree, self._unsynced)
        self._unsynced = set()

    def _name_made(self, path: bytes) -> None:
        self._unsynced.update(folders_above(path))

    def _keep_occupant(self, job: Job) -> None:
        """Gives the file that a delivery will replace a name in .versions."""
        status = self._tree.stat(job.target) if job.wish is Wish.DELIVER else None
        if status is None or status.st_ino == job.record.inode:
            return
        if not stat.S_ISREG(status.st_mode):
            self._move_aside(job.target)
            return
        other = self._catalog.at(job.target)
        # One that is being renamed away is no newer generation of this name.
        rival = other and (other.run, other.name) == (job.record.run, job.record.name)
        if other and rival and other.order > job.record.order:
            job.wish, job.outranked = Wish.RETIRE, True
            return
        version = None
        if status.st_size != job.record.mark.length or not self._same(job.body, job.target):
            version = layout.version_path(job.target, status)
            self._link(job.target, version)
        self._catalog.moved(job.target, version)
        job.replaces = status.st_ino

    def _deliver(self, job: Job) -> None:
        if job.replaces is not None and self._tree.holds(job.target, job.replaces):
            # Only a rename replaces a file without a moment in which the name is missing.
            self._tree.unlink(job.body + b".new")
            self._tree.link(job.body, job.body + b".new")
            self._tree.rename(job.body + b".new", job.target)
        else:
            try:
                self._tree.link(job.body, job.target, self._move_aside)
            except FileExistsError:
                if not self._tree.holds(job.target, job.record.inode):
                    raise
        self._name_made(job.target)
        self._catalog.moved(job.target, None)
        if job.place and job.place != job.target:
            self._former.append((job.place, job.record.inode))
        job.place = job.target

    def _retire(self, job: Job) -> None:
        if self._tree.holds(job.place, job.record.inode):
            return
        version = None
        if job.record.mark.length and (status := self._tree.stat(job.body)):
            version = layout.version_path(job.target, status, ".partial")
            self._link(job.body, version)
        job.place = version

    def _queue(self, job: Job) -> None:
        record, orders = job.record, self._orders
        announce = orders.command and job.wish is Wish.DELIVER
        if job.place is None or not (announce or orders.export):
            return
        waiting = self._catalog.outbox.task(record.gateway, record.generation)
        if waiting and waiting.mark.length > record.mark.length:
            return  # cancelled while it was being sent afresh; the task has more of it
        mtime_ns = os.stat(job.body, dir_fd=self._tree.fd).st_mtime_ns
        name, now = layout.name_at(job.place), time.time()
        task = Task(record.gateway, record.generation, name, record.mark, mtime_ns, now, announce)
        outbox.pin(self._tree, job.body, task.pin, record.inode)
        self._name_made(task.pin)
        self._catalog.outbox.add(orders, task, now)
        job.queued = True

    def _link(self, source: bytes, version: bytes) -> None:
        with suppress(FileExistsError):
            self._tree.link(source, version)
        self._name_made(version)

    def _move_aside(self, path: bytes) -> None:
        """For a file where a folder must go, or the reverse."""
        status = self._tree.stat(path)
        if status is None or b"/" not in path:
            return  # the gateway's own folder is the operator's business
        version = layout.version_path(path, status)
        self._tree.rename(path, version)
        if self._tree.stat(path):
            self._tree.unlink(path)  # rename does nothing when both names are one file's
        self._name_made(version)
        self._catalog.moved(path, version)
        self._catalog.folder_moved(path, version)

    def _same(self, first: bytes, second: bytes) -> bool:
        with (
            os.fdopen(self._tree.open(first), "rb") as one,
            os.fdopen(self._tree.open(second), "rb") as other,
        ):
            while chunk := one.read(1 << 20):
                if chunk != other.read(len(chunk)):
                    return False
        return True
