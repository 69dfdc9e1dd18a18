"""What a flow carries: a transfer or a cancellation, pursued in attempts over connections."""

import math
from abc import ABC, abstractmethod
from collections.abc import Container
from enum import Enum, auto
from typing import Protocol

from flowroute.sending.connection import Connection
from flowroute.sending.leg import Leg
from flowroute.spool.record import Record
from flowroute.tree import Cursor
from flowroute.wire import frames
from flowroute.wire.frames import Frame

# `step` returns when it next wants to run: a time, or one of these.
AGAIN = 0.0
NEEDS_ROOM = -1.0
ON_EVENT = math.inf


class Outcome(Enum):
    DONE = auto()
    CHANGED = auto()  # the file no longer continues this generation
    MISMATCH = auto()  # the receiver's copy is wrong, so it is no good as a base either
    RELEASED = auto()  # asked for, or the file has lost its name
    FAILED = auto()


class Carrier(Protocol):
    """A flow, as its errands see it."""

    cursor: Cursor  # in the spool

    def room(self, avoid: Container[Connection] = ()) -> tuple[Connection, int] | None:
        """A connection that takes more now, and how many bytes."""

    def pack(self, connection: Connection, data: bytes) -> bytes | None:
        """`data` compressed, if that pays."""

    def candidates(self, avoid: Container[Connection]) -> list[Connection]: ...
    def emit(self, connection: Connection, frame: Frame) -> None: ...
    def emit_data(self, connection: Connection, attempt: int, offset: int, data: bytes) -> None: ...
    def file_bytes(self, link_bytes: int) -> int: ...
    def begin_attempt(self, errand: "Errand") -> int: ...
    def end_attempt(self, attempt: int) -> None: ...


class Errand(ABC):
    """Owned by its flow's thread. Others may read `record` and the other plain attributes."""

    final = False  # the seal that asks for delivery is on its way
    silences = 0  # the flow's rounds since the last reply
    _patience = 2  # rounds

    def __init__(self, record: Record) -> None:
        self.record = record
        self.outcome: Outcome | None = None
        self.note: str | None = None
        self.attempt = 0
        self.legs: dict[Connection, Leg] = {}  # the connections that have joined the attempt
        self.takes_turns = False  # it may never end, so it must not keep others waiting
        self.wakes_at = ON_EVENT

    @abstractmethod
    def step(self, flow: Carrier, now: float) -> float: ...

    @abstractmethod
    def reply(self, flow: Carrier, leg: Leg, frame: Frame, now: float) -> None: ...

    def tires(self) -> bool:
        """Counts a round. Patience doubles, or a very slow disk would never get to answer."""
        self.silences = self.silences + 1 if self.final else 0
        if self.silences <= self._patience:
            return False
        self.silences, self._patience = 0, 2 * self._patience
        return True

    def lose(self, flow: Carrier, connection: Connection) -> None:
        """What was sent on `connection` and not confirmed may never arrive."""
        del self.legs[connection]
        if not self.legs:
            self.end_attempt(flow)

    def end_attempt(self, flow: Carrier) -> None:
        if self.attempt:
            flow.end_attempt(self.attempt)
        self.attempt = 0
        self.legs = {}

    def close(self, flow: Carrier) -> None:
        self.end_attempt(flow)


class Cancellation(Errand):
    def __init__(self, record: Record) -> None:
        super().__init__(record)
        self._not_before = 0.0
        self._pause = 1.0

    def step(self, flow: Carrier, now: float) -> float:
        if self.attempt:
            return ON_EVENT
        if now < self._not_before:
            return self._not_before
        if (room := flow.room()) is None:
            return NEEDS_ROOM
        self.attempt = flow.begin_attempt(self)
        self.legs[room[0]] = Leg()
        flow.emit(room[0], frames.Cancel(self.attempt, self.record.generation))
        return ON_EVENT

    def reply(self, flow: Carrier, leg: Leg, frame: Frame, now: float) -> None:
        if isinstance(frame, frames.Durable) and frame.done:
            self.outcome = Outcome.DONE
        elif isinstance(frame, frames.Trouble):
            self.end_attempt(flow)
            self._not_before, self._pause = now + self._pause, min(300.0, 2 * self._pause)
