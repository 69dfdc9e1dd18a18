"""The bytes of one generation on their way in.

The body is a file without holes, and is the very inode that .live and the gateway's folder show.
Bytes that cannot go there yet wait in a sparse file beside it: those that came out of order, and
those for a delivered file, until a seal has vouched for them.
"""

import errno
import os
from contextlib import suppress

from flowroute.receiver.disk import free_start, write_all
from flowroute.tree import Tree
from flowroute.wire.digest import Digest, Mark
from flowroute.wire.frames import MAX_RANGES, Reason, Seal
from flowroute.wire.ranges import Ranges

STEP = 1 << 20  # the work done before other connections get a turn
MAX_SEALS = 64
FREE_EVERY = 4 << 20


class AttemptError(Exception):
    def __init__(self, reason: Reason, message: str) -> None:
        super().__init__(message)
        self.reason = reason


def mismatch() -> AttemptError:
    return AttemptError(Reason.MISMATCH, "the bytes received do not match their digest")


class Incoming:
    def __init__(
        self, tree: Tree, path: bytes, digest: Digest, guarded: bool, fd: int = -1
    ) -> None:
        """Takes over `fd`, which is open on the body."""
        self.path = path
        self.digest = digest  # over all that has come without holes
        self.placed = digest.length  # bytes in the body
        self.guarded = guarded
        self.ahead = Ranges()  # what the sparse file holds
        self.whole: Seal | None = None  # the last seal that asked for delivery and matched
        self.moved = 0  # by the last step
        self._tree = tree
        self._fd = fd
        self._freed = self.placed
        self._seals: list[Seal] = []
        # While guarded: how far the body is filled, and how far a seal lets it be.
        self._filled = self._vouched = digest.mark()

    def mark(self) -> Mark:
        """Covers bytes that are in the body."""
        return self._filled if self.guarded else self.digest.mark()

    def write(self, offset: int, data: bytes | memoryview) -> None:
        end = offset + len(data)
        known = self.digest.length
        if end <= known or not data:
            return
        view = memoryview(data)[max(0, known - offset) :]
        offset = end - len(view)
        if offset == known and not self.guarded and not self._seals:
            self._put(self.path, view, offset)
            self.digest.update(view)
            self.placed = end
        elif len(self.ahead) >= MAX_RANGES - 1 and self.ahead.reach(offset - 1) < offset:
            raise AttemptError(Reason.LIMIT, f"a file has more than {MAX_RANGES} holes")
        else:
            self._put(self.path + b".ahead", view, offset, os.O_CREAT)
            self.ahead.add(offset, end)

    def seal(self, seal: Seal) -> None:
        if seal.size < self.digest.length:
            if seal.deliver:
                raise AttemptError(Reason.MISMATCH, "the receiver holds more than the file does")
            return
        # Over two links they come in any order. The furthest vouches for the others' bytes too.
        by_size = {other.size: other for other in self._seals}
        if seal.deliver or seal.size not in by_size:
            by_size[seal.size] = seal
        self._seals = [by_size[size] for size in sorted(by_size)]
        del self._seals[MAX_SEALS - 1 : -1]

    def forget_seals(self) -> None:
        self._seals.clear()

    def step(self) -> bool:
        """Moves bytes that may move, a bounded amount. False when there is nothing to do."""
        known = self.digest.length
        self.moved = 0
        if self.guarded and self.placed < self._vouched.length:
            self._place(self._waiting(self.placed, self._vouched.length))
            if self.placed == self._vouched.length:
                self._filled = self._vouched
        elif self._seals and self._seals[0].size == known:
            self._verify(self._seals[0])
        elif (end := self.ahead.reach(known)) > known:
            data = self._waiting(known, min(end, self._seals[0].size) if self._seals else end)
            if not self.guarded:
                self._place(data)
            self.digest.update(data)
        else:
            if self.ahead and not any(end > self.placed for _, end in self.ahead):
                self.drop_ahead()
            return False
        return True

    def rest(self) -> None:
        """From now on the body is opened for each write."""
        if self._fd >= 0:
            fd, self._fd = self._fd, -1
            with suppress(OSError):  # a failed write is for the sync to report
                os.close(fd)

    def drop_ahead(self) -> None:
        if self.ahead:
            self.ahead = Ranges()
            with suppress(OSError):
                os.unlink(self.path + b".ahead", dir_fd=self._tree.fd)

    def _verify(self, seal: Seal) -> None:
        mark = self.digest.mark()
        if mark.value != seal.digest:
            self._seals.clear()
            raise mismatch()
        self._vouched = mark
        if self.placed < mark.length:
            return  # the seal comes up again once the body is filled
        self._filled = mark
        del self._seals[0]
        if seal.deliver:
            fd = self._open(self.path)
            try:
                # A crash may have left bytes past the record.
                if os.fstat(fd).st_size != mark.length:
                    os.ftruncate(fd, mark.length)
                os.utime(fd, ns=(seal.mtime_ns, seal.mtime_ns))
            finally:
                self._close(fd)
            self.guarded = True
            self.whole = seal

    def _place(self, data: bytes) -> None:
        self._put(self.path, data, self.placed)
        self.placed += len(data)
        if self.placed - self._freed >= FREE_EVERY:  # or a striped file would take twice its size
            self._freed = self.placed
            free_start(self._tree, self.path + b".ahead", self.placed)

    def _waiting(self, start: int, end: int) -> bytes:
        size = self.moved = min(STEP, end - start)
        data = read_at(self._tree, self.path + b".ahead", size, start)
        if len(data) != size:
            raise OSError(errno.EIO, "a partial file was cut short")
        return data

    def _put(self, path: bytes, data: bytes | memoryview, offset: int, flags: int = 0) -> None:
        fd = self._open(path, flags)
        try:
            write_all(fd, data, offset)
        finally:
            self._close(fd)

    def _open(self, path: bytes, flags: int = 0) -> int:
        if self._fd >= 0 and path == self.path:
            return self._fd
        return os.open(path, os.O_WRONLY | flags, 0o666, dir_fd=self._tree.fd)

    def _close(self, fd: int) -> None:
        if fd != self._fd:
            os.close(fd)


def read_at(tree: Tree, path: bytes, size: int, offset: int) -> bytes:
    with tree.opened(path) as fd:
        return os.pread(fd, size, offset)
