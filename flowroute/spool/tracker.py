"""Keeps the map from names in the spool to generations, through renames, rotations and restarts.

It has no thread and no timers of its own. It tells a `Client` which files need work.
"""

import itertools
import logging
import os
import stat
from collections import OrderedDict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

from flowroute.config.model import Patterns
from flowroute.spool import files, removal
from flowroute.spool.files import Stamp
from flowroute.spool.journal import Journal
from flowroute.spool.record import Record, Stage
from flowroute.spool.watcher import NO_HINT, Hint
from flowroute.text import printable
from flowroute.tree import Cursor, Tree
from flowroute.wire import names
from flowroute.wire.digest import BLOCK

log = logging.getLogger(__name__)

LIMBO = 0.3  # how long a file that has lost its name may take to turn up under another
MAX_SKIPS_LOGGED = 50


@dataclass(eq=False, slots=True)
class Entry:
    name: bytes
    inode: int
    stamp: Stamp  # at the last look
    generation: bytes | None = None  # None until work on it begins
    hint: Hint = NO_HINT  # what has happened since that work last began
    sent: int = 0  # bytes acknowledged when that work last ended
    wanted: bool = False  # needs work, whatever its stamp says
    unconfirmed: bool = False  # the receiver may have lost it
    busy: bool = False  # another thread has its record
    lost: float | None = None  # when it lost its name


class Client(Protocol):
    def wants_work(self, entry: Entry) -> None: ...

    def withdrawn(self, entry: Entry) -> None:
        """The entry has lost the name that it had."""

    def gone(self, record: Record) -> None:
        """The receiver must be told that this generation has ended."""


class Tracker:
    def __init__(self, tree: Tree, journal: Journal, ignore: Patterns, client: Client) -> None:
        self.ignore = ignore
        self.entries: dict[bytes, Entry] = {}
        self.skipped: dict[bytes, str] = {}
        self.removing: set[bytes] = set()  # generations
        self._tree = tree
        self._journal = journal
        self._client = client
        self._by_inode: dict[int, Entry] = {}  # only those with a generation
        self._limbo: OrderedDict[Entry, None] = OrderedDict()
        self._vacated: dict[bytes, Entry] = {}
        self._skips_logged = 0
        # Counted on from a random start, so that a commit at either end touches few pages.
        self._ids = itertools.count(int.from_bytes(os.urandom(16)) >> 1)

    def load(self, now: float) -> None:
        ended = []
        for record in self._journal.records():
            if record.stage is Stage.GONE:
                ended.append(record)
                continue
            entry = Entry(record.name, record.inode, record.stamp, record.generation)
            entry.wanted, entry.sent = not record.settled, record.acknowledged
            if record.name in self.entries:  # a crash came in the middle of a rotation
                self._lose(self.entries[record.name], now)
            self.entries[record.name] = self._by_inode[record.inode] = entry
        for record in ended:
            self._client.gone(record)

    def look(self, name: bytes, hint: Hint, now: float) -> None:
        self.look_at_each([(name, hint)], now)

    def look_at_each(self, hints: Iterable[tuple[bytes, Hint]], now: float) -> None:
        with Cursor(self._tree) as cursor:
            for name, hint in hints:
                self._look(cursor, name, hint, now)

    def _look(self, cursor: Cursor, name: bytes, hint: Hint, now: float) -> None:
        try:
            status = cursor.stat(name)
        except OSError as error:
            self._skip(name, f"it cannot be examined: {error.strerror}")
            return
        entry = self.entries.get(name)
        if status is None or self._admit(name, status, entry):
            self.skipped.pop(name, None)
        else:
            status = None
        if entry is not None and (status is None or status.st_ino != entry.inode):
            self._lose(entry, now)
            entry = None
        if status is None:
            return
        stamp = Stamp.of(status)
        if entry is None:
            entry = self._renamed(name, status, hint, now) or self._new(name, status.st_ino, stamp)
            entry.wanted = True
            self.entries[name] = entry
        if entry.wanted or entry.stamp != stamp or hint.touched or hint.closed:
            if entry.stamp.size != stamp.size and hint is NO_HINT:
                entry.hint = entry.hint._replace(closed=False)
            entry.stamp, entry.wanted = stamp, False
            entry.hint = hint if entry.hint is NO_HINT else entry.hint.then(hint)
            self._client.wants_work(entry)

    def expire(self, now: float) -> bool:
        """Ends the generations that have not turned up again. True if more are to come."""
        for _ in range(min(len(self._limbo), 500)):
            entry = next(iter(self._limbo))
            assert entry.lost is not None and entry.generation is not None
            if now - entry.lost < LIMBO:
                break
            if entry.busy or entry.generation in self.removing:
                self._limbo.move_to_end(entry)
                continue
            self._leave_limbo(entry)
            if self._by_inode.get(entry.inode) is entry:
                del self._by_inode[entry.inode]
            if record := self._journal.get(entry.generation):
                self._end(record)
        return bool(self._limbo)

    def check_out(self, entry: Entry) -> tuple[Record, Hint]:
        """Hands the entry's record to another thread."""
        record = self._journal.get(entry.generation) if entry.generation else None
        if record is None:
            record = self._begin(entry, None)
        if record.stage is Stage.DELIVERED and (entry.unconfirmed or record.name != entry.name):
            record = record._replace(stage=Stage.OPEN)
        if record.name != entry.name:
            record = record._replace(name=entry.name)
        hint, entry.hint = entry.hint, NO_HINT
        entry.busy, entry.unconfirmed = True, False
        return record, hint

    def check_in(self, entry: Entry, record: Record) -> None:
        entry.busy, entry.sent = False, record.acknowledged
        self._journal.put(record)

    def supersede(self, entry: Entry, record: Record, reuse: bool) -> None:
        """The file no longer continues its generation, so it gets a new one."""
        self._begin(entry, record if reuse else None)
        self._end(record)

    def _begin(self, entry: Entry, earlier: Record | None) -> Record:
        base = None
        if earlier is not None:
            # One that never got through is a poorer base than the one that it began from.
            base = earlier.base or (earlier.generation if earlier.mark.length >= BLOCK else None)
        record = Record(next(self._ids).to_bytes(16), entry.name, entry.inode, entry.stamp, base)
        entry.generation, entry.sent = record.generation, 0
        self._by_inode[entry.inode] = entry
        if base is not None:
            self._journal.put(record)  # which keeps the base's block hashes
        return record

    def _end(self, record: Record) -> None:
        if record.stage is Stage.OPEN or record.live:
            record = record._replace(stage=Stage.GONE)
            self._journal.put(record)
            self._client.gone(record)
        else:
            self._journal.forget(record)

    def _admit(self, name: bytes, status: os.stat_result, entry: Entry | None) -> bool:
        if self.ignore.match(os.fsdecode(name)) and not removal.set_aside_by(name):
            return False
        if entry is None and (objection := names.objection(name)):
            self._skip(name, objection)
        elif stat.S_ISDIR(status.st_mode):
            pass
        elif not stat.S_ISREG(status.st_mode):
            link = stat.S_ISLNK(status.st_mode)
            self._skip(name, "it is a symbolic link" if link else "it is not a regular file")
        elif generation := removal.set_aside_by(name):
            if generation not in self.removing:  # a crash interrupted its removal
                record = self._journal.get(generation)
                try:
                    removal.put_back(self._tree, name, record.name if record else None)
                except OSError as error:
                    self._skip(name, f"it cannot be given its name back: {error.strerror}")
        else:
            return True
        return False

    def _skip(self, name: bytes, why: str) -> None:
        if name not in self.skipped and self._skips_logged <= MAX_SKIPS_LOGGED:
            self._skips_logged += 1
            if self._skips_logged > MAX_SKIPS_LOGGED:
                log.warning("more files are skipped; `flowroute status` counts them")
            else:
                log.warning("skipping %s: %s", printable(name), why)
        self.skipped[name] = why

    def _new(self, name: bytes, inode: int, stamp: Stamp) -> Entry:
        entry = Entry(name, inode, stamp)
        replaced = self._vacated.get(name)
        if replaced and replaced.generation and (old := self._journal.get(replaced.generation)):
            self._begin(entry, old)
        return entry

    def _renamed(self, name: bytes, status: os.stat_result, hint: Hint, now: float) -> Entry | None:
        entry = self._by_inode.get(status.st_ino)
        if entry is None or entry.generation is None:
            return None
        if entry.lost is None:
            try:
                if self._tree.holds(entry.name, entry.inode):
                    return None  # a hard link: two files, as far as the receiver knows
            except OSError:
                return None
            self._lose(entry, now)
        if not self._same_file(entry, name, status, hint):
            return None
        self._leave_limbo(entry)
        entry.name, entry.lost = name, None
        return entry

    def _same_file(self, entry: Entry, name: bytes, status: os.stat_result, hint: Hint) -> bool:
        """The inode may also have been freed and used again."""
        record = self._journal.get(entry.generation) if entry.generation else None
        if record is None or not record.birth:
            return hint.moved or entry.stamp.mtime_ns == status.st_mtime_ns
        try:
            with self._tree.opened(name) as fd:
                return files.birth(fd) == record.birth
        except OSError:
            return False

    def _lose(self, entry: Entry, now: float) -> None:
        del self.entries[entry.name]
        entry.lost = now
        if entry.generation is not None:
            self._limbo[entry] = None
            self._vacated[entry.name] = entry
        self._client.withdrawn(entry)

    def _leave_limbo(self, entry: Entry) -> None:
        del self._limbo[entry]
        if self._vacated.get(entry.name) is entry:
            del self._vacated[entry.name]
