"""One generation that a gateway has open: who sends it, and what must happen to it next."""

import os
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Protocol

from flowroute.receiver import layout, outbox
from flowroute.receiver.catalog import Catalog, Record
from flowroute.receiver.incoming import Incoming, read_at
from flowroute.receiver.publisher import Job, Wish
from flowroute.tree import Tree
from flowroute.wire.digest import Digest
from flowroute.wire.frames import Frame

_NEW = os.O_WRONLY | os.O_CREAT | os.O_EXCL


class Listener(Protocol):
    """A connection that has joined an attempt."""

    attempts: dict[int, "Arrival"]

    def send(self, frame: Frame) -> None: ...


@dataclass(eq=False, slots=True)
class Arrival:
    gateway: bytes
    generation: bytes
    incoming: Incoming
    inode: int
    durable: int
    new_body: bool
    name: bytes = b""
    run: bytes = b""
    attempt: int = -1
    order: int = 0
    live: bytes | None = None  # its path in .live
    keep_live: bool = False  # after its delivery
    base: Record | None = None
    listeners: set[Listener] = field(default_factory=set)
    wish: Wish = Wish.RECORD
    wished_by: int = -1  # the attempt that `wish` would complete
    done: bool = False  # its last commit gave it a lasting place
    committing: bool = False

    def job(self) -> Job:
        record = Record(
            self.gateway,
            self.generation,
            self.name,
            self.run,
            self.attempt if self.wish is Wish.RECORD else self.wished_by,
            self.order,
            self.inode,
            self.incoming.mark(),
            self.incoming.guarded,
            False,
            self.live,
        )
        first = self.new_body and not self.done
        return Job(record, self.wish, self.new_body, first, self.incoming.path)

    def tell(self, frame: Frame) -> None:
        for listener in self.listeners:
            listener.send(frame)

    def end_attempt(self) -> None:
        for listener in self.listeners:
            listener.attempts.pop(self.attempt, None)
        self.listeners.clear()
        self.incoming.forget_seals()


def recover(tree: Tree, record: Record) -> Arrival | None:
    """Takes a generation up where its record left it. None if its bytes are no longer there."""
    body = layout.body_path(record.gateway, record.generation)
    if not tree.holds(body, record.inode):
        if record.place is None or not tree.holds(record.place, record.inode):
            return None
        tree.unlink(body)
        tree.link(record.place, body)
    mark = record.mark
    status = tree.stat(body)
    digest = Digest.resume(
        mark, read_at(tree, body, mark.length - mark.tail_offset, mark.tail_offset)
    )
    if not status or not digest or status.st_ino != record.inode or status.st_size < mark.length:
        return None
    _trim(tree, record)
    # A crash can come between a delivery and its record.
    guarded = record.guarded or tree.holds(record.gateway + b"/" + record.name, record.inode)
    return Arrival(
        record.gateway,
        record.generation,
        Incoming(tree, body, digest, guarded),
        record.inode,
        durable=mark.length,
        new_body=record.done,
        name=record.name,
        order=record.order,
        live=record.live,
        done=record.done,
    )


def _trim(tree: Tree, record: Record) -> None:
    """Cuts the body back to its record. After a power loss, what lies past that may be zeros."""
    body = layout.body_path(record.gateway, record.generation)
    status = tree.stat(body)
    if not status or status.st_ino != record.inode or status.st_size <= record.mark.length:
        return
    if not record.guarded:
        # A name that the record does not know is a delivery's, made when all of it was on disk.
        known = (body, record.live, record.place, outbox.pin_path(*record[:2]))
        if status.st_nlink > sum(tree.holds(path, record.inode) for path in known):
            return
    length = record.mark.length
    # A delivered file's further bytes were verified, so it keeps them up to the first zero.
    while record.guarded and (more := read_at(tree, body, 1 << 20, length).partition(b"\0")[0]):
        length += len(more)
    if length < status.st_size:
        fd = os.open(body, os.O_WRONLY, dir_fd=tree.fd)
        try:
            os.ftruncate(fd, length)
        finally:
            os.close(fd)


def create_body(tree: Tree, body: bytes) -> int:
    try:
        return os.open(body, _NEW, 0o666, dir_fd=tree.fd)
    except (FileNotFoundError, FileExistsError):
        # A leftover may be a link to a delivered file, so it is never written through.
        with tree.parent(body, make_way=tree.unlink) as (folder, last):
            with suppress(FileNotFoundError):
                os.unlink(last, dir_fd=folder)
            return os.open(last, _NEW, 0o666, dir_fd=folder)


def discard_body(tree: Tree, body: bytes) -> None:
    try:
        os.unlink(body, dir_fd=tree.fd)
    except OSError:
        return  # the next start sweeps it up


def begin(tree: Tree, gateway: bytes, generation: bytes) -> Arrival:
    """Its body stays open until `incoming.rest()`."""
    body = layout.body_path(gateway, generation)
    fd = create_body(tree, body)
    try:
        inode = os.fstat(fd).st_ino
    except OSError:
        os.close(fd)
        raise
    incoming = Incoming(tree, body, Digest(), guarded=False, fd=fd)
    return Arrival(gateway, generation, incoming, inode, durable=0, new_body=True)


def sweep(tree: Tree, catalog: Catalog, records_lost: bool) -> None:
    """Clears .partial of what a crash left there and no record needs."""
    top = os.path.join(os.fsencode(tree.root), layout.PARTIAL)
    for gateway in os.listdir(top):
        with suppress(NotADirectoryError):
            for entry in os.listdir(os.path.join(top, gateway)):
                path = b"/".join((layout.PARTIAL, gateway, entry))
                try:
                    record = catalog.find(gateway, bytes.fromhex(entry.decode()))
                except ValueError:
                    tree.unlink(path)  # bytes that were waiting, and were never acknowledged
                    continue
                if record is not None:
                    with suppress(OSError):
                        _trim(tree, record)
                status = tree.stat(path)
                if records_lost and status and status.st_size:
                    tree.rename(path, layout.version_path(gateway + b"/" + entry, status, ".lost"))
                elif record is None or record.done:
                    tree.unlink(path)
