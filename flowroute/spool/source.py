"""Reads one generation from its file, and notices when the file stops being that generation.

Each change of the file's stamp is checked against the first and last bytes read, which catches
rotation and rewriting before a foreign byte is sent. Only an audit, which reads everything again,
catches a change in between.
"""

import os
import stat

from xxhash import xxh3_128_digest

from flowroute.spool import files
from flowroute.spool.files import Stamp
from flowroute.spool.record import Record
from flowroute.tree import Tree
from flowroute.wire.digest import Digest

EVIDENCE = 4096
CHEAP_AUDIT = 1 << 20
AUDIT_STEP = 1 << 20


class ChangedError(Exception):
    """Bytes that were read are no longer in the file."""


class MissingError(Exception):
    """The name no longer leads to the file."""


def evidence(head: bytes, edge: bytes) -> bytes:
    """Of a file's first and last `EVIDENCE` bytes."""
    return xxh3_128_digest(head + edge) if head else b""


class Source:
    def __init__(self, tree: Tree, record: Record) -> None:
        self.stamp = record.stamp
        self.birth = record.birth
        self.doubt = record.doubt
        self.audited = record.audited
        self.patched = False  # its header has been rewritten, and the rest looks as it was
        self.digest = Digest()
        self._tree = tree
        self._name = record.name
        self._inode = record.inode
        self._fd = -1
        self._head = self._edge = b""
        self._suspect = False  # written to without growing
        self._unchecked = False
        self._audit: Digest | None = None
        self._disturbed = False  # during the audit
        self._last = (0, b"")
        try:
            self._resume(record)
        except BaseException:
            self.rest()
            raise

    @property
    def size(self) -> int:
        return self.stamp.size

    @property
    def frontier(self) -> int:
        """How much has been read."""
        return self.digest.length

    def describe(self, record: Record) -> Record:
        """`record`, with what a later `Source` needs to go on from here."""
        return record._replace(
            stamp=self.stamp,
            birth=self.birth,
            mark=self.digest.mark(),
            evidence=evidence(self._head, self._edge),
            audited=self.audited,
        )

    def rest(self) -> None:
        """Closes the file until it is next needed."""
        self._last = (0, b"")
        if self._fd >= 0:
            os.close(self._fd)
            self._fd = -1

    def has_writer(self) -> bool | None:
        writer = files.has_writer(self._file())
        if writer:
            self.doubt = self._disturbed = True  # a write through mmap may leave no trace
        return writer

    def refresh(self, touched: bool = False) -> bool:
        """True if the file has changed. `touched` is for writes within one tick of the clock."""
        status = os.fstat(self._file())
        if not status.st_nlink:
            raise MissingError
        old, new = self.stamp, Stamp.of(status)
        changed = new != old
        if changed or touched or self._unchecked:
            self.stamp = new
            self._unchecked = False
            self._check()
        if (changed or touched) and self.frontier:
            self.doubt = self._disturbed = True
            if changed and new.size <= old.size:
                self._suspect = True
            elif changed and new.mtime_ns == old.mtime_ns:
                self._suspect = False  # a write sets the time before the size; we looked between
        return changed

    def extend(self, size: int) -> list[bytes]:
        """Reads up to `size` further bytes. Returns the hashes of the blocks that they complete."""
        offset = self.frontier
        wanted = min(size, self.size - offset)
        data = os.pread(self._file(), wanted, offset)
        if self.refresh():
            self.doubt = self._unchecked = True
        elif wanted and not data:
            raise OSError(0, "it holds fewer bytes than its size says")
        if self.size < offset + len(data):
            return []
        self._head += data[: EVIDENCE - len(self._head)]
        self._edge = (self._edge + data[-EVIDENCE:])[-EVIDENCE:]
        self._last = (offset, data)
        return self.digest.update(data)

    def read(self, offset: int, size: int) -> bytes:
        """Bytes below the frontier."""
        start, last = self._last
        if start <= offset and offset + size <= start + len(last):
            return last[offset - start : offset - start + size]
        data = os.pread(self._file(), size, offset)
        self.refresh()
        if len(data) < size:
            raise ChangedError
        return data

    def audit_due(self) -> bool:
        """Audits are paid for by growth, so that a large log is not read again for each line."""
        if self._audit is not None:
            return True
        grown = self.size - self.audited
        return self.doubt and (self._suspect or self.size <= CHEAP_AUDIT or grown * 4 >= self.size)

    def demand_audit(self) -> None:
        self._suspect = self.doubt

    def audit_step(self) -> bool:
        """Reads a part of the file again. True when all of it has been found unchanged."""
        if self._audit is None:
            self._audit, self._disturbed, self._suspect = Digest(), False, False
        audit = self._audit
        wanted = min(AUDIT_STEP, self.frontier - audit.length)
        data = os.pread(self._file(), wanted, audit.length)
        if len(data) < wanted:
            raise ChangedError
        audit.update(data)
        if audit.length < self.frontier:
            return False
        if audit.value() != self.digest.value():
            raise ChangedError
        self.refresh()
        self._audit, self.audited, self.doubt = None, self.frontier, self._disturbed
        return True

    def _resume(self, record: Record) -> None:
        fd = self._file()
        mark = record.mark
        if mark.length:
            tail = os.pread(fd, mark.length - mark.tail_offset, mark.tail_offset)
            window = min(EVIDENCE, mark.length)
            self._head = os.pread(fd, window, 0)
            self._edge = os.pread(fd, window, mark.length - window)
            digest = Digest.resume(mark, tail)
            if digest is None or evidence(self._head, self._edge) != record.evidence:
                raise ChangedError
            self.digest = digest
        self.refresh()

    def _check(self) -> None:
        if self.size < self.frontier:
            raise ChangedError
        if not self.frontier:
            return
        if os.pread(self._fd, len(self._edge), self.frontier - len(self._edge)) != self._edge:
            raise ChangedError
        if os.pread(self._fd, len(self._head), 0) != self._head:
            if self.frontier < 2 * EVIDENCE:
                raise ChangedError
            self.patched = True

    def _file(self) -> int:
        if self._fd < 0:
            try:
                self._fd = self._tree.open(self._name)
            except (FileNotFoundError, NotADirectoryError):
                raise MissingError from None
            status = os.fstat(self._fd)
            if status.st_ino != self._inode or not stat.S_ISREG(status.st_mode):
                self.rest()
                raise MissingError
            known, self.birth = self.birth, files.birth(self._fd)
            if known and known != self.birth:
                raise ChangedError
        return self._fd
