"""Writes and syncs."""

import ctypes
import os
import re
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor, wait

from flowroute.tree import Tree

# Past this many files and folders, one sync of the whole file system is quicker than one of each.
SYNC_ALL_FROM = 12
# Unless that would wait for much that other programs have written: this many bytes for each path.
WORTH_OF_ONE_SYNC = 256 << 10
AT_ONCE = 6
_MOVED = (FileNotFoundError, NotADirectoryError)
_hands = ThreadPoolExecutor(AT_ONCE, "sync")
_PUNCH_HOLE = 3  # FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE
_libc = ctypes.CDLL(None, use_errno=True)


def sync(tree: Tree, paths: Collection[bytes] | None) -> None:
    """Returns when these files and folders are on disk. None is the whole file system."""
    if paths is not None and len(paths) < SYNC_ALL_FROM:
        _sync_each(tree, paths)
    elif paths is not None and _unwritten() > len(paths) * WORTH_OF_ONE_SYNC:
        listed = list(paths)
        shares = [_hands.submit(_sync_each, tree, listed[n::AT_ONCE]) for n in range(AT_ONCE)]
        wait(shares)
        # A lost write is reported only once, so no lesser fault may hide it.
        faults = [fault for share in shares if (fault := share.exception())]
        for fault in sorted(faults, key=lambda fault: isinstance(fault, _MOVED)):
            raise fault
    elif _libc.syncfs(tree.fd):
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))


def _sync_each(tree: Tree, paths: Collection[bytes]) -> None:
    for path in paths:
        with tree.opened(path) as fd:
            os.fsync(fd)


def _unwritten() -> int:
    """The bytes that this machine has yet to write, whoever's they are."""
    try:
        with open("/proc/meminfo", "rb") as file:
            found = re.findall(rb"\n(?:Dirty|Writeback): +(\d+) kB", file.read())
    except OSError:
        return 0
    return 1024 * sum(map(int, found))


def sync_moving(tree: Tree, paths: Collection[bytes]) -> None:
    """`sync`, for paths of which some may have been moved or removed meanwhile."""
    if paths:
        try:
            sync(tree, paths)
        except _MOVED:
            sync(tree, None)


def free_start(tree: Tree, path: bytes, length: int) -> None:
    """Gives the disk back the first bytes of a file, where the file system can."""
    fd = os.open(path, os.O_WRONLY, dir_fd=tree.fd)
    try:
        _libc.fallocate64(fd, _PUNCH_HOLE, ctypes.c_int64(0), ctypes.c_int64(length))
    finally:
        os.close(fd)


def write_all(fd: int, data: bytes | memoryview, offset: int) -> None:
    """A write that fills the disk is cut short without an error; the next one gives the error."""
    while (done := os.pwrite(fd, data, offset)) < len(data):
        data, offset = memoryview(data)[done:], offset + done
