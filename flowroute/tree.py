"""Paths below a folder that no symbolic link can lead out of."""

import ctypes
import errno
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Self

_FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
_FILE = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY
_RENAME_NOREPLACE = 1


class Tree:
    """A folder, and operations on relative paths within it. Threads may share it."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.fd = os.open(root, os.O_RDONLY | os.O_DIRECTORY)

    def close(self) -> None:
        os.close(self.fd)

    def follow_root(self) -> bool:
        """True if another folder now has the root's path, as after a mount. It becomes the root."""
        fd = os.open(self.root, os.O_RDONLY | os.O_DIRECTORY)
        try:
            if os.path.sameopenfile(fd, self.fd):
                return False
            os.dup2(fd, self.fd, inheritable=False)
            return True
        finally:
            os.close(fd)

    def folder(self, path: bytes, make_way: Callable[[bytes], None] | None = None) -> int:
        """Opens a folder, for `leave` to close. The root's path is empty.

        With `make_way`, missing folders are made, and it is called to remove whatever else stands
        where a folder must.
        """
        fd = self.fd
        parts = path.split(b"/") if path else []
        for depth, part in enumerate(parts, 1):
            outer = fd
            try:
                fd = os.open(part, _FOLDER, dir_fd=outer)
            except (FileNotFoundError, NotADirectoryError) as error:
                if make_way is None:
                    raise
                if isinstance(error, NotADirectoryError):
                    make_way(b"/".join(parts[:depth]))
                with suppress(FileExistsError):
                    os.mkdir(part, dir_fd=outer)
                fd = os.open(part, _FOLDER, dir_fd=outer)
            finally:
                if depth > 1:
                    os.close(outer)
        return fd

    def leave(self, folder: int) -> None:
        if folder != self.fd:
            os.close(folder)

    @contextmanager
    def parent(
        self, path: bytes, make_way: Callable[[bytes], None] | None = None
    ) -> Iterator[tuple[int, bytes]]:
        """Opens the folder that holds `path`, and yields it with the last part of the path."""
        above, last = split(path)
        folder = self.folder(above, make_way)
        try:
            yield folder, last
        finally:
            self.leave(folder)

    def stat(self, path: bytes) -> os.stat_result | None:
        with Cursor(self) as cursor:
            return cursor.stat(path)

    def holds(self, path: bytes | None, inode: int) -> bool:
        status = self.stat(path) if path else None
        return status is not None and status.st_ino == inode and stat.S_ISREG(status.st_mode)

    def open(self, path: bytes) -> int:
        """For reading. It does not wait, even if the path has become a FIFO."""
        with Cursor(self) as cursor:
            return cursor.open(path)

    @contextmanager
    def opened(self, path: bytes) -> Iterator[int]:
        fd = self.open(path)
        try:
            yield fd
        finally:
            os.close(fd)

    def link(
        self, source: bytes, target: bytes, make_way: Callable[[bytes], None] | None = None
    ) -> None:
        with self.parent(source) as (old, a), self.parent(target, make_way or _refuse) as (new, b):
            os.link(a, b, src_dir_fd=old, dst_dir_fd=new, follow_symlinks=False)

    def rename(self, source: bytes, target: bytes) -> None:
        with self.parent(source) as (old, a), self.parent(target, _refuse) as (new, b):
            os.rename(a, b, src_dir_fd=old, dst_dir_fd=new)

    def rename_to_free(self, source: bytes, target: bytes) -> bool:
        """False, with nothing changed, if `target` exists."""
        with self.parent(source) as (old, a), self.parent(target, _refuse) as (new, b):
            if not ctypes.CDLL(None, use_errno=True).renameat2(old, a, new, b, _RENAME_NOREPLACE):
                return True
        code = ctypes.get_errno()
        if code != errno.EEXIST:
            raise OSError(code, os.strerror(code))
        return False

    def unlink(self, path: bytes) -> None:
        with suppress(FileNotFoundError, NotADirectoryError), self.parent(path) as (folder, last):
            os.unlink(last, dir_fd=folder)

    def prune(self, path: bytes, keep: int) -> None:
        """Removes the empty folders above `path`, but for the first `keep` levels."""
        with suppress(OSError):
            for above in reversed(folders_above(path)[keep + 1 :]):
                with self.parent(above) as (folder, last):
                    os.rmdir(last, dir_fd=folder)


class Cursor:
    """`stat` and `open` for a run of files, whose folder it opens once. For one thread.

    Until `rest` it does not see that folder move, so a run should last only a moment.
    """

    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self._path = b""
        self._fd = tree.fd

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.rest()

    def stat(self, path: bytes) -> os.stat_result | None:
        try:
            last = self._approach(path)
            return os.stat(last, dir_fd=self._fd, follow_symlinks=False)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def open(self, path: bytes) -> int:
        last = self._approach(path)
        return os.open(last, _FILE, dir_fd=self._fd)

    def rest(self) -> None:
        self._tree.leave(self._fd)
        self._path, self._fd = b"", self._tree.fd

    def _approach(self, path: bytes) -> bytes:
        above, last = split(path)
        if above != self._path:
            self.rest()
            self._fd, self._path = self._tree.folder(above), above
        return last


def split(path: bytes) -> tuple[bytes, bytes]:
    """The folder and the last part. An absolute path gets a folder that cannot be opened."""
    above, slash, last = path.rpartition(b"/")
    return above or slash, last


def _refuse(path: bytes) -> None:
    raise NotADirectoryError(errno.ENOTDIR, os.strerror(errno.ENOTDIR), path)


def folders_above(path: bytes) -> list[bytes]:
    """From the root, which is `.`, down to the folder that holds `path`."""
    parts = path.split(b"/")
    return [b".", *(b"/".join(parts[:depth]) for depth in range(1, len(parts)))]
