"""Opens the SQLite files of both ends: versioned, private, and rebuilt when damaged."""

import logging
import os
import shutil
import sqlite3
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from flowroute.errors import FlowrouteError

log = logging.getLogger(__name__)

RESERVE = 256 << 10
_MOST_ROWS = 64


def connect(path: Path) -> sqlite3.Connection:
    """The caller begins transactions itself, and keeps two threads from using this at once."""
    return sqlite3.connect(path, isolation_level=None, check_same_thread=False)


def execute_for_rows(database: sqlite3.Connection, statement: str, rows: Sequence[Any]) -> None:
    """Puts the rows where `statement` has `{}`, many at a time.

    `executemany` gives up the interpreter's lock for each row, and beside a busy thread that costs
    more than the row does. The counts are powers of two, so that few statements are compiled.
    """
    done = 0
    while done < len(rows):
        count = min(_MOST_ROWS, 1 << (len(rows) - done).bit_length() - 1)
        marks = ",".join([f"({','.join('?' * len(rows[0]))})"] * count)
        # sqlite3 searches for an adapter for each `bytes` and `bool`, but not for a `bytearray`.
        values = [
            bytearray(value) if type(value) is bytes else value
            for row in rows[done : done + count]
            for value in row
        ]
        database.execute(statement.format(marks), values)
        done += count


def is_damage(error: sqlite3.Error) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def open_database(path: Path, version: int, schema: str, check: bool = True) -> sqlite3.Connection:
    """The check reads all of it.

    Opening takes room, so some is kept beside it: a daemon must start on a full disk too.
    """
    reserve = Path(f"{path}.reserve")
    with suppress(OSError):
        if shutil.disk_usage(path.parent).free < RESERVE:
            reserve.unlink()
    database = _open_or_rebuild(path, version, schema, check)
    with suppress(OSError):
        if shutil.disk_usage(path.parent).free > 4 * RESERVE:
            with open(os.open(reserve, os.O_CREAT | os.O_WRONLY, 0o600), "wb") as file:
                os.posix_fallocate(file.fileno(), 0, RESERVE)
    return database


def _open_or_rebuild(path: Path, version: int, schema: str, check: bool) -> sqlite3.Connection:
    try:
        try:
            return _open(path, version, schema, check)
        except sqlite3.Error as error:
            if not is_damage(error):
                raise
            log.warning(
                "%s is damaged (%s); rebuilding it, so some data is sent again", path, error
            )
            for suffix in ("-wal", "-shm"):
                Path(f"{path}{suffix}").unlink(missing_ok=True)
            path.rename(f"{path}.damaged")
            return _open(path, version, schema, check)
    except (sqlite3.Error, OSError) as error:
        raise FlowrouteError(
            f"cannot use {path}: {error}. Its folder must be writable and its disk have room."
        ) from None


def _open(path: Path, version: int, schema: str, check: bool) -> sqlite3.Connection:
    os.close(os.open(path, os.O_CREAT | os.O_RDWR, 0o600))
    database = connect(path)
    try:
        (found,) = database.execute("PRAGMA user_version").fetchone()
        if found > version:
            raise FlowrouteError(
                f"{path} has format {found}, and this flowroute knows only format {version}. "
                "Upgrade flowroute; the file is untouched."
            )
        (verdict,) = database.execute("PRAGMA quick_check(1)").fetchone() if check else ("ok",)
        (tables,) = database.execute("SELECT count(*) FROM sqlite_master").fetchone()
        if verdict != "ok" or (found <= 0) != (tables == 0):
            damage = sqlite3.DatabaseError("its check failed")
            damage.sqlite_errorcode = sqlite3.SQLITE_CORRUPT
            raise damage
        database.execute("PRAGMA journal_mode = WAL")
        database.execute("PRAGMA synchronous = FULL")
        if not tables:
            database.executescript(f"BEGIN; {schema}; PRAGMA user_version = {version}; COMMIT")
        return database
    except BaseException:
        database.close()
        raise
