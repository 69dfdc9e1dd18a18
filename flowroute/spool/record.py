"""What the gateway knows of one generation: a run of bytes that only ever grows."""

from enum import IntEnum
from typing import NamedTuple

from flowroute.spool.files import Stamp
from flowroute.wire.digest import EMPTY, Mark


class Stage(IntEnum):
    NEW = 0  # the receiver has not heard of it
    OPEN = 1
    DELIVERED = 2  # as `stamp` and `name` describe it
    GONE = 3  # the receiver must still be told


class Record(NamedTuple):
    generation: bytes
    name: bytes
    inode: int
    stamp: Stamp  # when the evidence was last checked
    base: bytes | None = None  # an earlier generation that may share blocks with it
    stage: Stage = Stage.NEW
    birth: int = 0
    mark: Mark = EMPTY  # over what has been read
    evidence: bytes = b""  # a hash of the first and the last bytes read
    acknowledged: int = 0
    guarded: bool = False  # it has been delivered, or may have been
    live: bool = False  # the receiver shows it in .live
    doubt: bool = False  # it has been written to since all of it was last read
    audited: int = 0  # its length at that reading

    @classmethod
    def offered(
        cls,
        generation: bytes,
        name: bytes,
        inode: int,
        stamp: Stamp,
        birth: int,
        mark: Mark,
        evidence: bytes,
    ) -> "Record":
        """Of a new file that has been read and sent at once. Quicker than the constructor."""
        read = (birth, mark, evidence, 0, True, False, False, mark.length)
        return tuple.__new__(cls, (generation, name, inode, stamp, None, Stage.OPEN, *read))

    def delivered(self) -> "Record":
        """With all that has been read acknowledged. `_replace` would take three times as long."""
        return Record._make((*self[:5], Stage.DELIVERED, *self[6:9], self.mark.length, *self[10:]))

    @property
    def settled(self) -> bool:
        """Nothing is left to do until the file changes."""
        return self.stage is Stage.DELIVERED and not self.live and not self.doubt
