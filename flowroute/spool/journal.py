"""The gateway's state on disk. It saves time and bytes; no promise rests on it.

Writers never wait for the disk: changes gather in memory and a thread commits them.
"""

import json
import logging
import sqlite3
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from flowroute import database
from flowroute.spool.files import Stamp
from flowroute.spool.record import Record, Stage
from flowroute.wire.digest import Mark
from flowroute.wire.names import objection

log = logging.getLogger(__name__)

FORMAT = 1
FILE = "files.db"
HASH_SIZE = 16
GATHER = 0.3
MAX_UNSAVED_BLOCKS = 1 << 16
_SCHEMA = """
CREATE TABLE generations (
    generation BLOB PRIMARY KEY, name BLOB, inode BLOB, size INTEGER, mtime TEXT, ctime TEXT,
    base BLOB, stage INTEGER, birth INTEGER, length INTEGER, chain BLOB, digest BLOB,
    evidence BLOB, acknowledged INTEGER, guarded INTEGER, live INTEGER, doubt INTEGER,
    audited INTEGER
) WITHOUT ROWID;
CREATE INDEX by_base ON generations (base) WHERE base IS NOT NULL;
CREATE TABLE blocks (
    generation BLOB, number INTEGER, hash BLOB, PRIMARY KEY (generation, number)
) WITHOUT ROWID;
CREATE TABLE notes (key TEXT PRIMARY KEY, value TEXT) WITHOUT ROWID
"""
# Of the columns of `generations`, but for the base.
_TYPES = (*[bytes] * 3, int, str, str, *[int] * 3, *[bytes] * 3, *[int] * 5)
_DROP_BLOCKS = """
DELETE FROM blocks WHERE generation = :id
AND NOT EXISTS (SELECT 1 FROM generations WHERE generation = :id)
AND NOT EXISTS (SELECT 1 FROM generations WHERE base = :id)
"""


@dataclass(slots=True)
class _Changes:
    records: dict[bytes, Record | None] = field(default_factory=dict)
    blocks: dict[tuple[bytes, int], bytes] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)
    unneeded: set[bytes] = field(default_factory=set)  # whose blocks may go
    distrust: bool = False


class Journal:
    """Any thread may use it."""

    def __init__(self, state: Path) -> None:
        self.trouble: str | None = None
        self._path = state / FILE
        self._writer = database.open_database(self._path, FORMAT, _SCHEMA)
        self._reader = database.connect(self._path)
        self._reader.text_factory = lambda text: text.decode(errors="replace")
        self._lock = threading.Lock()
        self._new = _Changes()
        self._saving = _Changes()
        self._changed = threading.Event()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._save_forever, name="journal", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._changed.set()
        self._thread.join()
        with self._lock:
            self._reader.close()
        self._writer.close()

    def records(self) -> Iterator[Record]:
        """All that is on disk. For the start, before any other use."""
        return filter(None, map(_from_row, self._reader.execute("SELECT * FROM generations")))

    def get(self, generation: bytes) -> Record | None:
        with self._lock:
            for changes in (self._new, self._saving):
                if generation in changes.records:
                    return changes.records[generation]
            rows = self._ask("SELECT * FROM generations WHERE generation = ?", generation)
        return _from_row(rows[0]) if rows else None

    def put(self, record: Record) -> None:
        with self._lock:
            self._new.records[record.generation] = record
        self._touch()

    def forget(self, record: Record) -> None:
        with self._lock:
            self._new.records[record.generation] = None
        self.release_blocks(record.generation)
        self.release_blocks(record.base)

    def release_blocks(self, generation: bytes | None) -> None:
        """They go once the generation is forgotten and no other has it as its base."""
        if generation is not None:
            with self._lock:
                self._new.unneeded.add(generation)
            self._touch()

    def put_blocks(self, generation: bytes, first: int, hashes: list[bytes]) -> None:
        with self._lock:
            if len(self._new.blocks) < MAX_UNSAVED_BLOCKS:  # a lost hash only costs a resend
                for number, value in enumerate(hashes, first):
                    self._new.blocks[generation, number] = value[:HASH_SIZE]

    def same_blocks(self, generation: bytes, first: int, hashes: list[bytes]) -> list[int]:
        """The numbers of those blocks that `generation` has too."""
        query = "SELECT number, hash FROM blocks WHERE generation = ? AND number BETWEEN ? AND ?"
        with self._lock:
            saved = dict(self._ask(query, generation, first, first + len(hashes)))
            return [
                number
                for number, value in enumerate(hashes, first)
                if value[:HASH_SIZE]
                == (
                    self._new.blocks.get((generation, number))
                    or self._saving.blocks.get((generation, number))
                    or saved.get(number)
                )
            ]

    def note(self, key: str) -> Any:
        with self._lock:
            for changes in (self._new, self._saving):
                if key in changes.notes:
                    return changes.notes[key]
            rows = self._ask("SELECT value FROM notes WHERE key = ?", key)
        try:
            return json.loads(rows[0][0]) if rows else None
        except ValueError:
            return None

    def put_note(self, key: str, value: Any, distrust: bool = False) -> None:
        """With `distrust`, the same commit marks every delivery as one to confirm again."""
        with self._lock:
            self._new.notes[key] = value
            self._new.distrust |= distrust
        self._touch()

    def _touch(self) -> None:
        if not self._changed.is_set():
            self._changed.set()

    def _ask(self, query: str, *values: object) -> list[Any]:
        try:
            return self._reader.execute(query, values).fetchall()
        except sqlite3.Error as error:
            self._fail(error)
            return []

    def _fail(self, error: sqlite3.Error) -> None:
        if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL:
            trouble = f"the gateway's disk is full, so {self._path} is behind; sending goes on"
        else:
            trouble = f"cannot use {self._path} ({error}); sending goes on. Check its disk"
        if self.trouble is None:
            log.warning("%s", trouble)
        self.trouble = trouble

    def _save_forever(self) -> None:
        while True:
            self._changed.wait()
            last = self._closing.wait(GATHER if self.trouble is None else 2.0)
            self._changed.clear()
            self._save()
            if last:
                return
            if self._closing.is_set():
                self._changed.set()

    def _save(self) -> None:
        with self._lock:
            changes, new, self._new = self._saving, self._new, _Changes()
            changes.records |= new.records
            changes.notes |= new.notes
            changes.unneeded |= new.unneeded
            changes.distrust |= new.distrust
            if len(changes.blocks) < MAX_UNSAVED_BLOCKS:
                changes.blocks |= new.blocks
        try:
            with self._writer:
                self._write(changes)
        except sqlite3.Error as error:
            self._fail(error)
            self._changed.set()
            return
        if self.trouble is not None:
            self.trouble = None
            log.info("%s is up to date again", self._path)
        with self._lock:
            self._saving = _Changes()

    def _write(self, changes: _Changes) -> None:
        db = self._writer
        db.execute("BEGIN")
        rows = [_to_row(record) for record in changes.records.values() if record]
        database.execute_for_rows(db, "REPLACE INTO generations VALUES {}", rows)
        db.executemany(
            "DELETE FROM generations WHERE generation = ?",
            ((generation,) for generation, record in changes.records.items() if record is None),
        )
        rows = [(*key, value) for key, value in changes.blocks.items()]
        database.execute_for_rows(db, "REPLACE INTO blocks VALUES {}", rows)
        db.executemany(_DROP_BLOCKS, ({"id": generation} for generation in changes.unneeded))
        db.executemany(
            "REPLACE INTO notes VALUES (?,?)",
            ((key, json.dumps(value)) for key, value in changes.notes.items()),
        )
        if changes.distrust:
            stages = (int(Stage.OPEN), int(Stage.DELIVERED))
            db.execute("UPDATE generations SET stage = ? WHERE stage = ?", stages)


def _to_row(record: Record) -> tuple[object, ...]:
    # Inode numbers and times may not fit SQLite's signed integers.
    generation, name, inode, (size, mtime, ctime), base, stage, birth, mark = record[:8]
    identity = (generation, name, inode.to_bytes(8), size, str(mtime), str(ctime))
    return (*identity, base, int(stage), birth, *mark, record.evidence, *map(int, record[9:]))


def _from_row(row: tuple[Any, ...]) -> Record | None:
    """None for a damaged row, which SQLite's own check does not see. Its file is sent again."""
    if tuple(map(type, row[:6] + row[7:])) != _TYPES:
        return None
    generation, name, inode, size, mtime, ctime, base, stage, birth = row[:9]
    mark = Mark(*row[9:12])
    try:
        stamp, stage = Stamp(size, int(mtime), int(ctime)), Stage(stage)
    except ValueError:
        return None
    if len(generation) != 16 or len(inode) != 8 or objection(name) or mark.length < 0:
        return None
    identity = (generation, name, int.from_bytes(inode), stamp, base, stage, birth)
    return Record._make((*identity, mark, *row[12:]))
