"""Puts generations into the bucket so that none is ever lost there, and reads them back.

Nothing is deleted. An object is overwritten only by a longer run of the same bytes, or after it has
been copied to _versions, and only on the condition that it is still the object that we looked at.
"""

import hashlib
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from flowroute.receiver import disk
from flowroute.receiver.onward.bucket import Bucket, Stored
from flowroute.receiver.onward.faults import ConflictError, GoneError, TaskError
from flowroute.receiver.onward.keys import Keys
from flowroute.receiver.onward.requests import Consignment, Receipt, Reference
from flowroute.receiver.onward.settings import Destination
from flowroute.receiver.onward.upload import SMALLEST_PART, Head, Upload, abandon, duplicate
from flowroute.receiver.outbox import UPLOAD, Export, Task
from flowroute.tree import Tree
from flowroute.wire.digest import Digest

_TRIES = 4


@dataclass(frozen=True, slots=True)
class _Facts:
    """What an object's metadata says. One that we did not write gets facts that match nothing."""

    digest: bytes
    mtime_ns: int
    generation: bytes = b""
    receiver: bytes = b""
    delivered: float = 0.0

    @classmethod
    def of(cls, stored: Stored) -> "_Facts":
        said = {name.removeprefix("flowroute-"): text for name, text in stored.metadata.items()}
        with suppress(KeyError, ValueError):
            if int(said["length"]) == stored.length and abs(int(said["mtime-ns"])) < 2**63:
                return cls(
                    bytes.fromhex(said["digest"]),
                    int(said["mtime-ns"]),
                    bytes.fromhex(said["generation"]),
                    bytes.fromhex(said["receiver"]),
                    float(said["delivered"]),
                )
        return cls(hashlib.sha256(stored.etag.encode()).digest(), stored.modified_ns)

    def metadata(self, length: int) -> dict[str, str]:
        return {
            "flowroute-length": str(length),
            "flowroute-digest": self.digest.hex(),
            "flowroute-mtime-ns": str(self.mtime_ns),
            "flowroute-generation": self.generation.hex(),
            "flowroute-receiver": self.receiver.hex(),
            "flowroute-delivered": f"{self.delivered:.6f}",
        }


class Exporter:
    """Threads may share it, if no two work on one name."""

    def __init__(
        self,
        tree: Tree,
        destination: Destination,
        receiver: bytes,
        export_of: Callable[[bytes, bytes], Export | None],
    ) -> None:
        self._tree = tree
        self._prefix = destination.prefix
        self._receiver = receiver
        self._export_of = export_of
        self._bucket = Bucket(destination)

    def check(self) -> None:
        self._bucket.check()

    def export(self, consignment: Consignment) -> Receipt:
        task = consignment.task
        keys = Keys.of(self._prefix, task.gateway, task.name)
        with self._tree.opened(task.pin) as fd:
            upload = Upload(self._bucket, fd, task.mark, self._note(task))
            if keys.label and not self._bucket.look(keys.label):
                self._bucket.put(keys.label, task.name, {}, None)
            for turn in range(_TRIES):
                with suppress(ConflictError, GoneError):
                    stored = self._place(consignment, keys, upload, last=turn == _TRIES - 1)
                    break
            else:
                raise TaskError("its object keeps changing, or the bucket does not exist")
        self.abandon(task)
        export = Export(task.name, stored.key, task.mark, _Facts.of(stored).mtime_ns, time.time())
        return Receipt(export, upload.sent)

    def abandon(self, task: Task) -> None:
        abandon(self._bucket, self._note(task))

    def confirm(self, reference: Reference) -> bool:
        """Whether the bucket holds it now."""
        looks = map(self._bucket.look, self._whereabouts(reference))
        return any(stored and _holds(stored, reference.export) for stored in looks)

    def read(self, reference: Reference, span: range) -> bytes:
        with self._reading(reference, span, hasty=True) as body:
            return body.read()

    def fetch(self, reference: Reference, path: bytes) -> None:
        """Leaves a verified, synced copy at `path`."""
        mark, digest = reference.export.mark, Digest()
        self._tree.unlink(path)
        with self._tree.parent(path, make_way=self._tree.unlink) as (folder, last):
            fd = os.open(last, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666, dir_fd=folder)
        try:
            with self._reading(reference, range(mark.length)) as body:
                while chunk := body.read(1 << 20):
                    disk.write_all(fd, chunk, digest.length)
                    digest.update(chunk)
            if digest.length < mark.length:
                raise TaskError("the bucket's server broke off")
            if digest.value() != mark.value:
                raise GoneError("the bucket's copy is damaged")
            os.utime(fd, ns=(reference.export.mtime_ns,) * 2)
            os.fsync(fd)
        finally:
            os.close(fd)

    def _note(self, task: Task) -> Path:
        return self._tree.root / os.fsdecode(task.pin + UPLOAD)

    def _place(self, consignment: Consignment, keys: Keys, upload: Upload, last: bool) -> Stored:
        task, earlier = consignment.task, consignment.earlier
        facts = _Facts(task.mark.value, task.mtime_ns, task.generation, self._receiver, task.queued)
        key, occupant = keys.current, self._bucket.look(keys.current)
        theirs = _Facts.of(occupant) if occupant else None
        if occupant and theirs and theirs.digest == facts.digest:
            return occupant
        head = self._head(consignment, occupant, upload)
        continues = head is not None
        if head is None and earlier and earlier.key != key:
            head = self._head(consignment, self._bucket.look(earlier.key), upload)  # renamed
        # The gateway has moved to another receiver, which has had a newer file from it.
        overtaken = theirs and theirs.receiver != self._receiver and theirs.delivered > task.queued
        # Where objects are files, a folder takes the name, though a look finds nothing there.
        obstructed = last and occupant is None
        if not consignment.current or (overtaken and not continues) or obstructed:
            key = keys.version(task.mtime_ns, task.mark.value, consignment.partial)
            occupant, continues = self._bucket.look(key), False
            if occupant and _Facts.of(occupant).digest == facts.digest:
                return occupant
        if occupant and not continues:
            self._keep(task.gateway, keys, occupant)
        upload.write(key, facts.metadata(task.mark.length), occupant, head)
        written = self._bucket.look(key)
        if written is None or _Facts.of(written).digest != facts.digest:
            raise ConflictError("the object is not as it was written")
        return written

    def _head(self, consignment: Consignment, stored: Stored | None, upload: Upload) -> Head | None:
        """`stored`, if it is an earlier state of this very generation."""
        task, earlier = consignment.task, consignment.earlier
        if stored is None or stored.length > task.mark.length:
            return None
        facts = _Facts.of(stored)
        if earlier and _holds(stored, earlier):
            if stored.length > SMALLEST_PART:
                return Head(stored, earlier.mark)  # the upload checks that the file continues it
        elif facts.generation != task.generation:
            return None
        mark = upload.begins_with(stored.length, facts.digest)
        return Head(stored, mark) if mark else None

    def _keep(self, gateway: bytes, keys: Keys, occupant: Stored) -> None:
        facts = _Facts.of(occupant)
        # A rotated log is under its new name already. Only our own objects count, or two
        # receivers could each rely on the copy that the other is about to overwrite.
        export = self._export_of(gateway, facts.generation)
        if export and export.key != occupant.key and facts.receiver == self._receiver:
            moved = self._bucket.look(export.key) if export.mark.length >= occupant.length else None
            if moved and _holds(moved, export) and _Facts.of(moved).receiver == self._receiver:
                return
        key = keys.version(facts.mtime_ns, facts.digest)
        kept = self._bucket.look(key)
        if kept is None:
            duplicate(self._bucket, occupant, key)
            kept = self._bucket.look(key)
        if kept is None or kept.length != occupant.length:
            raise TaskError("the object that it replaces could not be kept as a version")

    def _whereabouts(self, reference: Reference) -> list[str]:
        export = reference.export
        keys = Keys.of(self._prefix, reference.gateway, export.name)
        return [export.key, keys.version(export.mtime_ns, export.mark.value)]

    @contextmanager
    def _reading(
        self, reference: Reference, span: range, hasty: bool = False
    ) -> Iterator[BinaryIO]:
        for key in self._whereabouts(reference):
            with ExitStack() as stack:
                try:
                    stored, body = stack.enter_context(self._bucket.reading(key, span, hasty))
                except GoneError:
                    continue
                if _holds(stored, reference.export):
                    yield body
                    return
        raise GoneError("the bucket no longer has it")


def _holds(stored: Stored, export: Export) -> bool:
    return stored.length == export.mark.length and _Facts.of(stored).digest == export.mark.value
