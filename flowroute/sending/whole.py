"""The short way for a new, small and finished file: read once, and sent as one frame."""

import os
import stat
import time

from flowroute.sending.connection import Connection
from flowroute.sending.errand import NEEDS_ROOM, ON_EVENT, Carrier, Errand, Outcome
from flowroute.sending.leg import Leg
from flowroute.sending.transfer import Transfer
from flowroute.spool import files
from flowroute.spool.files import Stamp
from flowroute.spool.record import Record
from flowroute.spool.source import EVIDENCE, evidence
from flowroute.spool.watcher import Hint
from flowroute.tree import Cursor
from flowroute.wire import frames
from flowroute.wire.digest import BLOCK, short_mark
from flowroute.wire.frames import Frame

LARGEST = BLOCK - 1
_IDLE_LEG = Leg()  # nothing is noted in it, as the frame arrives whole or not at all


class WholeTransfer(Transfer):
    """Whatever does not go as hoped, it leaves to the ordinary transfer that it also is.

    It may be given a file that nobody has checked for writers, and hands such a one back.
    """

    _tried = False
    _in_flight = False

    def poke(self, hint: Hint) -> None:
        super().poke(hint)
        if hint.touched and not hint.closed and not self._tried:
            self._hand_back()

    def step(self, flow: Carrier, now: float) -> float:
        if self._in_flight or self.outcome is not None:
            return ON_EVENT
        if not self._tried:
            if (room := flow.room()) is None:
                return NEEDS_ROOM
            self._tried = True
            connection = room[0]
            # More than a chunk would hold up other flows, and be sent again in full at a failover.
            most = min(LARGEST, flow.file_bytes(connection.chunk))
            if self._world.gate.note is None and (found := self._read(flow.cursor, most)):
                self._send_whole(flow, connection, *found)
            if self._in_flight or self.outcome is not None:
                return ON_EVENT
        return super().step(flow, now)

    def reply(self, flow: Carrier, leg: Leg, frame: Frame, now: float) -> None:
        if not self._in_flight:
            super().reply(flow, leg, frame, now)
        elif isinstance(frame, frames.Trouble):
            self._suffer(flow, frame, now)
        elif isinstance(frame, frames.Durable) and frame.done and frame.length == self.size:
            self.acknowledged = self.size
            self.progress.confirm(0, self.size)
            self.record = self.record.delivered()
            self._delivered = self.record.stamp
            self._finish_unless_poked()
            if self.outcome is None:
                self.end_attempt(flow)

    def end_attempt(self, flow: Carrier) -> None:
        self._in_flight = False
        if self.outcome is Outcome.DONE:
            Errand.end_attempt(self, flow)  # nothing will be sent again, so nothing is recounted
        else:
            super().end_attempt(flow)

    def _hand_back(self) -> None:
        """It is being written, so it should have a flow of its own."""
        self.outcome, self.closed = Outcome.RELEASED, False

    def _read(self, cursor: Cursor, most: int) -> tuple[bytes, Stamp, int] | None:
        """The content, stamp and birth of the file, if it is all that it should be."""
        try:
            fd = cursor.open(self.record.name)
        except OSError:
            return None
        try:
            # In this order, so that a file found closed is seen at its last size.
            writer = files.has_writer(fd)
            status = os.fstat(fd)
            if status.st_ino != self.record.inode or not stat.S_ISREG(status.st_mode):
                return None
            if writer is None:
                closed = self._hint is not None and self._hint.closed
                if not closed and abs(time.time() - status.st_mtime) < self._world.idle:
                    return None
            elif writer:
                self._hand_back()
                return None
            if status.st_size > most:
                return None
            stamp = Stamp.of(status)
            data = os.pread(fd, stamp.size, 0)
            if len(data) != stamp.size or Stamp.of(os.fstat(fd)) != stamp:
                return None
            return data, stamp, files.birth(fd)
        except OSError:
            return None
        finally:
            os.close(fd)

    def _send_whole(
        self, flow: Carrier, connection: Connection, data: bytes, stamp: Stamp, birth: int
    ) -> None:
        generation, name, inode = self.record[:3]
        size, mark = len(data), short_mark(data)
        ends = evidence(data[:EVIDENCE], data[-EVIDENCE:])
        self.record = Record.offered(generation, name, inode, stamp, birth, mark, ends)
        self.closed = self._hint is not None and self._hint.closed
        self.size, self._hint = size, None
        self.caught_up = self._guarded = self._in_flight = True
        self.attempt = flow.begin_attempt(self)
        self.legs[connection] = _IDLE_LEG
        self.progress.cover(0, size)
        facts = (mark.value, frames.fit_time(stamp.mtime_ns), size, len(name))
        rest = name + (flow.pack(connection, data) or data)
        flow.emit(connection, frames.Whole(self.attempt, self._order, generation, *facts, rest))
