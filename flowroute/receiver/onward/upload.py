"""Makes one object from a file, or from another object, in as few bytes as can be."""

import hashlib
import io
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from flowroute.receiver.onward.bucket import Bucket, Stored
from flowroute.receiver.onward.faults import ConflictError, GoneError, TaskError, UnsupportedError
from flowroute.wire.digest import EMPTY, Digest, Mark

PART = 8 << 20
# S3 takes 10,000 parts of 5 MiB to 5 GiB; only the last may be smaller. It copies a range only
# from an object of more than 5 MB, and a whole object only up to 5 GB.
SMALLEST_PART = 5 << 20
COPIED_PART = 1 << 30
_MOST_PARTS = 4900  # each of copied and of uploaded ones
_READ = 1 << 20


@dataclass(frozen=True, slots=True)
class Head:
    """An object that holds the file's first bytes."""

    stored: Stored
    mark: Mark


class Upload:
    """The first `mark.length` bytes of a file, which must match the mark."""

    def __init__(self, bucket: Bucket, fd: int, mark: Mark, note: Path) -> None:
        self.sent = 0
        self._bucket = bucket
        self._fd = fd
        self._mark = mark
        self._note = note

    def begins_with(self, length: int, value: bytes) -> Mark | None:
        digest = Digest()
        for chunk in self._chunks(range(length)):
            digest.update(chunk)
        return digest.mark() if digest.value() == value else None

    def write(
        self, key: str, metadata: Mapping[str, str], replaces: Stored | None, head: Head | None
    ) -> None:
        if head is not None and head.mark.length <= SMALLEST_PART:
            head = None
        if head is None and self._mark.length <= PART:
            data = b"".join(self._chunks(range(self._mark.length)))
            digest = Digest()
            digest.update(data)
            self._verify(digest)
            self._bucket.put(key, data, metadata, replaces)
            self.sent += len(data)
            return
        purpose = [key, self._mark.value.hex(), head.stored.etag if head else ""]
        upload, arrived = self._take_up(purpose) or (self._begin(purpose, metadata), {})
        try:
            etags = self._parts(key, upload, arrived, head)
            self._bucket.complete(key, upload, etags, replaces)
        except (ConflictError, GoneError):
            abandon(self._bucket, self._note)
            raise
        except UnsupportedError:
            abandon(self._bucket, self._note)
            if head is None:
                raise
            self.write(key, metadata, replaces, None)  # the server cannot copy a part
        except TaskError as error:
            if "InvalidPart" in str(error):  # a server that crashed may list a part that it lost
                abandon(self._bucket, self._note)
            raise
        self._note.unlink(missing_ok=True)

    def _take_up(self, purpose: list[str]) -> tuple[str, dict[int, str]] | None:
        noted = _noted(self._note)
        if noted and noted[1:] == purpose:
            with suppress(GoneError):
                return noted[0], self._bucket.parts(noted[1], noted[0])
        abandon(self._bucket, self._note)
        return None

    def _begin(self, purpose: list[str], metadata: Mapping[str, str]) -> str:
        upload = self._bucket.begin_upload(purpose[0], metadata)
        # Without the note it cannot resume. But a full disk may be waiting for this very export.
        with suppress(OSError), self._note.open("w") as note:
            json.dump([upload, *purpose], note)
            note.flush()
            os.fsync(note.fileno())
        return upload

    def _parts(
        self, key: str, upload: str, arrived: dict[int, str], head: Head | None
    ) -> list[str]:
        start = head.mark if head else EMPTY
        tail = b"".join(self._chunks(range(start.tail_offset, start.length)))
        digest = Digest.resume(start, tail) or Digest()
        etags: list[str] = []
        if head is not None:
            for number, span in enumerate(_copied_spans(start.length), 1):
                etags.append(
                    arrived.get(number)
                    or self._bucket.copy_part(key, upload, number, head.stored, span)
                )
        length = self._mark.length
        size = max(PART, -(-length // _MOST_PARTS))
        for number, offset in enumerate(range(start.length, length, size), len(etags) + 1):
            span = range(offset, min(length, offset + size))
            md5 = hashlib.md5(usedforsecurity=False)
            for chunk in self._chunks(span):
                md5.update(chunk)
                digest.update(chunk)
            etag = arrived.get(number, "")
            if etag.strip('"') != md5.hexdigest():
                body = _Slice(self._fd, span)
                etag = self._bucket.put_part(key, upload, number, body, md5.digest())
                self.sent += len(span)
            etags.append(etag)
        self._verify(digest)
        return etags

    def _verify(self, digest: Digest) -> None:
        if digest.value() != self._mark.value:
            raise _altered()

    def _chunks(self, span: range) -> Iterator[bytes]:
        for offset in range(span.start, span.stop, _READ):
            size = min(_READ, span.stop - offset)
            if len(chunk := os.pread(self._fd, size, offset)) < size:
                raise _altered()
            yield chunk


def abandon(bucket: Bucket, note: Path) -> None:
    """Ends the multipart upload that an earlier try left, whose parts are paid for."""
    if noted := _noted(note):
        bucket.abort(noted[1], noted[0])
    note.unlink(missing_ok=True)


def _noted(note: Path) -> list[str] | None:
    try:
        upload, key, digest, etag = map(str, json.loads(note.read_bytes()))
    except (FileNotFoundError, ValueError, TypeError):
        return None
    return [upload, key, digest, etag]


def duplicate(bucket: Bucket, source: Stored, key: str) -> None:
    """Copies within the bucket."""
    if source.length <= COPIED_PART:
        bucket.copy(source, key)
        return
    upload = bucket.begin_upload(key, source.metadata)
    try:
        spans = enumerate(_copied_spans(source.length), 1)
        etags = [bucket.copy_part(key, upload, number, source, span) for number, span in spans]
        bucket.complete(key, upload, etags, None)
    except TaskError:
        with suppress(TaskError):
            bucket.abort(key, upload)
        raise


def _copied_spans(length: int) -> list[range]:
    """Of equal sizes, since more parts may follow the last."""
    count = min(_MOST_PARTS, -(-length // COPIED_PART))
    return [range(length * n // count, length * (n + 1) // count) for n in range(count)]


def _altered() -> TaskError:
    return TaskError("the file has been altered in the store since its delivery")


class _Slice(io.RawIOBase):
    """A part of a file as a stream, so that memory does not grow with the size of a part."""

    def __init__(self, fd: int, span: range) -> None:
        self._fd, self._span, self._position = fd, span, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, len(self._span))[whence]
        return self._position

    def read(self, size: int = -1) -> bytes:
        left = max(0, len(self._span) - self._position)
        size = left if size < 0 else min(size, left)
        data = os.pread(self._fd, size, self._span.start + self._position)
        self._position += len(data)
        return data
