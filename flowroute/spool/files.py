"""What the kernel can tell of a file without reading it."""

import fcntl
import os
import signal
import struct
import sys
from typing import NamedTuple

_FS_IOC_GETVERSION = 0x80007601 | struct.calcsize("l") << 16


class Stamp(NamedTuple):
    """Changes with every write. The ctime is there because programs can put the mtime back."""

    size: int
    mtime_ns: int
    ctime_ns: int

    @classmethod
    def of(cls, status: os.stat_result) -> "Stamp":
        # Past the named tuple's own constructor, which is slower: each file needs several.
        return tuple.__new__(cls, (status.st_size, status.st_mtime_ns, status.st_ctime_ns))


def birth(fd: int) -> int:
    """A number that differs each time an inode is used again, or 0 where there is none."""
    try:
        return int.from_bytes(fcntl.ioctl(fd, _FS_IOC_GETVERSION, bytes(8))[:4], sys.byteorder)
    except OSError:
        return 0


def take_lease(fd: int) -> bool | None:
    """False if anyone has the file open for writing, and None if we may not ask.

    While the lease is held, whoever opens the file for writing waits.
    """
    try:
        # The kernel tells of such a writer by SIGIO, which kills. SIGURG is ignored.
        fcntl.fcntl(fd, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except BlockingIOError:
        return False
    except OSError:
        return None  # another user's file without CAP_LEASE, or a file system without leases
    return True


def drop_lease(fd: int) -> None:
    try:
        fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except OSError:
        return  # it was not held


def lease_unbroken(fd: int) -> bool:
    return fcntl.fcntl(fd, fcntl.F_GETLEASE) == fcntl.F_RDLCK


def has_writer(fd: int) -> bool | None:
    taken = take_lease(fd)
    if taken:
        drop_lease(fd)
    return None if taken is None else not taken
