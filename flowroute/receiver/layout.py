"""Where things lie in the store, and the store's format version."""

import os
import tempfile
import time
from binascii import hexlify
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from flowroute.errors import FlowrouteError
from flowroute.text import printable

FORMAT = 1
PRIVATE = ".flowroute"
PARTIAL = b".partial"
LIVE = b".live"
VERSIONS = b".versions"


def body_path(gateway: bytes, generation: bytes) -> bytes:
    return b"/".join((PARTIAL, gateway, hexlify(generation)))


def version_path(path: bytes, status: os.stat_result, suffix: str = "") -> bytes:
    """Where the file at `path`, which is GATEWAY/NAME, is kept as a version.

    A folder for each version keeps the name whole, however long. The inode makes the folder unique,
    and the same when a crash makes us keep the file twice.
    """
    gateway, _, name = path.partition(b"/")
    stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(status.st_mtime))
    return b"/".join((VERSIONS, gateway, f"{stamp}-{status.st_ino}{suffix}".encode(), name))


def name_at(place: bytes) -> bytes:
    """The gateway's name for the file at GATEWAY/NAME, or at a version's path."""
    return place.split(b"/", 3 if place.startswith(VERSIONS) else 1)[-1]


def is_partial_version(place: bytes) -> bool:
    return place.startswith(VERSIONS) and place.split(b"/")[2].endswith(b".partial")


def write_private(path: Path, content: bytes, replace: bool = True) -> None:
    """Writes a file that only its owner can read, whole or not at all, and syncs it."""
    fd, scratch = tempfile.mkstemp(dir=path.parent, prefix=".new-")
    try:
        with open(fd, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(fd)
        if replace:
            os.rename(scratch, path)
        else:
            os.link(scratch, path)
    except FileExistsError:
        pass  # `invite` and `serve` raced to make it, and both must use the winner's
    finally:
        Path(scratch).unlink(missing_ok=True)
    for folder in (path.parent, path.parent.parent):
        fd = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(fd)
        finally:
            os.close(fd)


@contextmanager
def opened(store: Path, create: bool) -> Iterator[Path]:
    """Checks the store's format and yields its private folder.

    Root acts as the store's owner meanwhile, so that the receiver can read what `invite` writes.
    """
    private = store / PRIVATE
    try:
        if create:
            store.mkdir(parents=True, exist_ok=True)
        elif not private.is_dir():
            raise FlowrouteError(
                f"{printable(str(store))} is not a receiver's store. Give --store the folder that "
                "`flowroute serve` uses."
            )
        with _as_owner(store):
            _check_format(private)
            yield private
    except OSError as error:
        raise FlowrouteError(
            f"cannot use the store {printable(str(store))}: {printable(str(error))}. It must be a "
            "folder that this user can write to."
        ) from None


def _check_format(private: Path) -> None:
    marker = private / "format"
    text = marker.read_bytes().strip() if marker.exists() else b""
    if text.isdigit() and int(text) > FORMAT:
        raise FlowrouteError(
            f"the store {printable(str(private.parent))} has format {int(text)}, and this "
            f"flowroute knows only format {FORMAT}. Upgrade flowroute; the store is untouched."
        )
    private.mkdir(mode=0o700, exist_ok=True)
    (private / "gateways").mkdir(mode=0o700, exist_ok=True)
    if not text.isdigit():
        write_private(marker, b"%d\n" % FORMAT)


@contextmanager
def _as_owner(folder: Path) -> Iterator[None]:
    status = folder.stat()
    if os.geteuid() != 0 or status.st_uid == 0:
        yield
        return
    group = os.getegid()
    os.setegid(status.st_gid)
    os.seteuid(status.st_uid)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(group)
