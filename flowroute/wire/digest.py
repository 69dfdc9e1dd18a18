"""The digest by which both ends agree on a file's first N bytes.

It chains a hash of each block. Unlike a plain hash it can be stored and taken up again, so
verifying a line appended to a large file reads one block of it at most.

TLS keeps forgers out; this finds files that changed and disks that erred. So the blocks get XXH3,
where SHA-256 would be the largest cost that either end has for a byte.
"""

from hashlib import sha256
from typing import NamedTuple, Self

from xxhash import xxh3_128, xxh3_128_digest

BLOCK = 65536
_NO_CHAIN = bytes(32)


class Mark(NamedTuple):
    """A digest at rest."""

    length: int
    chain: bytes  # over the whole blocks
    value: bytes  # over every byte

    @property
    def tail_offset(self) -> int:
        return self.length - self.length % BLOCK


class Digest:
    __slots__ = ("_block", "_chain", "length")

    def __init__(self) -> None:
        self.length = 0
        self._chain = _NO_CHAIN
        self._block = xxh3_128()

    @classmethod
    def resume(cls, mark: Mark, tail: bytes) -> Self | None:
        """`tail` is the file from `mark.tail_offset` to the mark. None if it is not as it was."""
        digest = cls()
        digest.length, digest._chain = mark.tail_offset, mark.chain
        digest.update(tail)
        return digest if digest.value() == mark.value else None

    def update(self, data: bytes | memoryview) -> list[bytes]:
        """Returns the hash of each block that `data` completes."""
        hashes = []
        view = memoryview(data)
        length, chain, size = self.length, self._chain, len(view)
        start = 0
        for end in range(BLOCK - length % BLOCK, size + 1, BLOCK):
            if end - start == BLOCK:
                hashes.append(xxh3_128_digest(view[start:end]))
            else:
                self._block.update(view[start:end])
                hashes.append(self._block.digest())
                self._block.reset()
            chain, start = sha256(chain + hashes[-1]).digest(), end
        self._block.update(view[start:])
        self.length, self._chain = length + size, chain
        return hashes

    def value(self) -> bytes:
        return _value(self._chain, self._block.digest(), self.length)

    def mark(self) -> Mark:
        return Mark(self.length, self._chain, self.value())


def short_mark(data: bytes | memoryview) -> Mark:
    """The mark of less than a block."""
    return Mark(len(data), _NO_CHAIN, _value(_NO_CHAIN, xxh3_128_digest(data), len(data)))


def _value(chain: bytes, rest: bytes, length: int) -> bytes:
    return sha256(chain + rest + length.to_bytes(8)).digest()


EMPTY = short_mark(b"")
