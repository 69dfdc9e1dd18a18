"""Small files that come in one frame. They have no state but their place in the next commit."""

import os
from typing import NamedTuple

from flowroute.receiver import layout
from flowroute.receiver.arrival import Listener, create_body, discard_body
from flowroute.receiver.catalog import Record
from flowroute.receiver.disk import write_all
from flowroute.receiver.incoming import AttemptError, mismatch
from flowroute.receiver.publisher import Job, Wish
from flowroute.receiver.room import FILE_COST
from flowroute.tree import Tree
from flowroute.wire import frames, names
from flowroute.wire.digest import short_mark
from flowroute.wire.packing import Packer


class Whole(NamedTuple):
    sender: Listener
    job: Job


def room_needed(frame: frames.Whole) -> int:
    return frame.size + FILE_COST * (1 + frame.rest.count(b"/", 0, frame.name_length))


def write(tree: Tree, packer: Packer, gateway: bytes, run: bytes, frame: frames.Whole) -> Job:
    """Verifies the file and puts it in .partial."""
    name, data = frame.rest[: frame.name_length], frame.rest[frame.name_length :]
    if objection := names.objection(name):
        raise AttemptError(frames.Reason.NAME, objection)
    if len(data) < frame.size:
        data = packer.unpack(data, frame.size)
    mark = short_mark(data)
    if mark.value != frame.digest:
        raise mismatch()
    body = layout.body_path(gateway, frame.generation)
    fd = create_body(tree, body)
    try:
        write_all(fd, data, 0)
        os.utime(fd, ns=(frame.mtime_ns, frame.mtime_ns))
        inode = os.fstat(fd).st_ino
    except OSError:
        discard_body(tree, body)
        raise
    finally:
        os.close(fd)
    identity = (gateway, frame.generation, name, run, frame.attempt, frame.order)
    return Job(Record(*identity, inode, mark, True, False, None), Wish.DELIVER, True, True, body)
