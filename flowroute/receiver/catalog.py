"""The receiver's record of each generation: how much of it is on disk, and where."""

import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, TypeVar

from flowroute import database
from flowroute.errors import FlowrouteError
from flowroute.receiver import outbox
from flowroute.receiver.layout import FORMAT
from flowroute.wire.digest import Mark

_T = TypeVar("_T")

FILE = "catalog.db"
# Checking a larger one at every start would keep a fleet waiting, so that takes a reason.
CHECKED_BELOW = 256 << 20
_SUSPECT = "catalog.suspect"
_SAVE = "REPLACE INTO generations VALUES {}"
_SCHEMA = """
CREATE TABLE catalog (id BLOB NOT NULL, serial INTEGER NOT NULL);
INSERT INTO catalog VALUES (randomblob(16), 0);
CREATE TABLE generations (
    gateway BLOB, generation BLOB, name BLOB, run BLOB, attempt INTEGER, rank INTEGER,
    inode BLOB, length INTEGER, chain BLOB, digest BLOB, guarded INTEGER, done INTEGER,
    live BLOB, place BLOB,
    PRIMARY KEY (gateway, generation)
) WITHOUT ROWID;
CREATE INDEX by_place ON generations (place) WHERE place IS NOT NULL;
CREATE TABLE seen (gateway TEXT PRIMARY KEY, time REAL, address TEXT) WITHOUT ROWID;
"""


class Record(NamedTuple):
    gateway: bytes
    generation: bytes
    name: bytes
    run: bytes
    attempt: int
    order: int
    inode: int
    mark: Mark  # covers the durable bytes
    guarded: bool
    done: bool  # `attempt` ended in delivery or cancellation, so `place` alone holds the bytes
    live: bytes | None  # its path in .live
    place: bytes | None = None  # its path under the gateway's folder or .versions


class Sighting(NamedTuple):
    time: float
    address: str


class Catalog:
    """One connection, for one thread."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._db = connection
        self.outbox = outbox.Outbox(connection)

    @classmethod
    def create(cls, private: Path) -> "Catalog":
        path, doubt = private / FILE, private / _SUSPECT
        check = doubt.exists() or not path.exists() or path.stat().st_size < CHECKED_BELOW
        connection = database.open_database(path, FORMAT, _SCHEMA + outbox.SCHEMA, check)
        doubt.unlink(missing_ok=True)
        return cls(connection)

    @classmethod
    def reader(cls, private: Path) -> "Catalog":
        return cls(database.connect(private / FILE))

    def close(self) -> None:
        self._db.close()

    def identity(self) -> tuple[bytes, int]:
        """The catalog's id and the number of its commits."""
        identity, serial = self._db.execute("SELECT id, serial FROM catalog").fetchone()
        return identity, serial

    def find(self, gateway: bytes, generation: bytes) -> Record | None:
        return self._one("gateway = ? AND generation = ?", gateway, generation)

    def known(self, gateway: bytes, generations: Sequence[bytes]) -> set[bytes]:
        """Those that have a record. A gateway counts its ids, so one look is mostly enough."""
        span = (min(generations), max(generations))
        if not self._one("gateway = ? AND generation BETWEEN ? AND ? LIMIT 1", gateway, *span):
            return set()
        return {generation for generation in generations if self.find(gateway, generation)}

    def at(self, place: bytes) -> Record | None:
        return self._one("place = ?", place)

    def following(self, key: tuple[bytes, bytes], most: int) -> list[Record]:
        """For going through all records in steps."""
        query = "(gateway, generation) > (?, ?) ORDER BY gateway, generation LIMIT ?"
        return list(self._select(query, *key, most))

    def sightings(self) -> dict[str, Sighting]:
        rows = self._db.execute("SELECT gateway, time, address FROM seen")
        return {gateway: Sighting(time, address) for gateway, time, address in rows}

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """On disk when the block ends."""
        self._db.execute("BEGIN")
        try:
            yield
            self._db.execute("UPDATE catalog SET serial = serial + 1")
            self._db.execute("COMMIT")
        finally:
            if self._db.in_transaction:
                self._db.execute("ROLLBACK")

    def save(self, record: Record) -> None:
        database.execute_for_rows(self._db, _SAVE, [_row(record, record.done, record.place)])

    def save_delivered(self, records: Sequence[Record], places: Sequence[bytes]) -> None:
        """Each now lies at its place, whichever generation did before."""
        vacate = "UPDATE generations SET place = NULL WHERE place IS NOT NULL AND place IN ({})"
        database.execute_for_rows(self._db, vacate, [(place,) for place in places])
        rows = [_row(record, 1, place) for record, place in zip(records, places, strict=True)]
        database.execute_for_rows(self._db, _SAVE, rows)

    def forget(self, record: Record) -> None:
        self._db.execute("DELETE FROM generations WHERE gateway = ? AND generation = ?", record[:2])

    def moved(self, place: bytes, new_place: bytes | None) -> None:
        self._db.execute("UPDATE generations SET place = ? WHERE place = ?", (new_place, place))

    def folder_moved(self, folder: bytes, new_folder: bytes) -> None:
        below = (folder + b"/", folder + b"0")  # the byte after the slash
        query = "SELECT place FROM generations WHERE place > ? AND place < ?"
        for (place,) in self._db.execute(query, below).fetchall():
            self.moved(place, new_folder + place.removeprefix(folder))

    def saw(self, gateway: str, sighting: Sighting) -> None:
        self._db.execute("REPLACE INTO seen VALUES (?,?,?)", (gateway, *sighting))

    def _one(self, condition: str, *values: bytes) -> Record | None:
        return next(self._select(condition, *values), None)

    def _select(self, condition: str, *values: bytes | int) -> Iterator[Record]:
        rows = self._db.execute(f"SELECT * FROM generations WHERE {condition}", values)
        for row in rows.fetchall():
            yield Record._make((*row[:6], int.from_bytes(row[6]), Mark(*row[7:10]), *row[10:]))


def _row(record: Record, done: int, place: bytes | None) -> tuple[object, ...]:
    # An inode number may not fit SQLite's signed integers.
    inode = record.inode.to_bytes(8)
    return (*record[:6], inode, *record.mark, int(record.guarded), done, record.live, place)


def suspect(private: Path) -> None:
    """Has the next start check the catalog, however large it is."""
    with suppress(OSError):
        (private / _SUSPECT).touch()


def consult(private: Path, question: Callable[[Catalog], _T]) -> _T | None:
    """For use beside a running receiver. None before the first has run."""
    if not (private / FILE).exists():
        return None
    try:
        with closing(Catalog.reader(private)) as catalog:
            return question(catalog)
    except sqlite3.Error as error:
        suspect(private)
        raise FlowrouteError(
            f"cannot read {private / FILE}: {error}. Starting the receiver rebuilds it."
        ) from None
