"""Cuts a peer's bytes into frames, and holds it to the rules of a session."""

from collections.abc import Callable
from enum import Enum, auto
from typing import Any

from flowroute.wire import frames
from flowroute.wire.frames import HEADER, MAX_OFFSET, MAX_PAYLOAD, Frame, ProtocolError


class Side(Enum):
    GATEWAY = auto()
    RECEIVER = auto()


class VersionError(ProtocolError):
    def __init__(self, theirs: int) -> None:
        super().__init__(
            f"one end speaks protocol version {theirs} and the other version {frames.VERSION}; "
            "upgrade the older one"
        )


_GREETINGS: dict[Side, frozenset[type[Frame]]] = {
    Side.GATEWAY: frozenset({frames.Hello}),
    Side.RECEIVER: frozenset({frames.Welcome, frames.Refusal}),
}
_AFTERWARDS: dict[Side, frozenset[type[Frame]]] = {
    Side.GATEWAY: frozenset(
        {frames.Ping, frames.Padding, frames.Open, frames.Cancel, frames.Whole}
        | {frames.Data, frames.Packed, frames.Copy, frames.Seal}
    ),
    Side.RECEIVER: frozenset(
        {frames.Pong, frames.Refusal, frames.Have, frames.Received, frames.Durable, frames.Trouble}
    ),
}
_VERSIONED = (frames.Hello, frames.Welcome)
_IN_BOUNDS: dict[type[Frame], Callable[[Any], bool]] = {
    frames.Data: lambda it: it.offset <= MAX_OFFSET and len(it.payload) <= MAX_PAYLOAD,
    frames.Packed: lambda it: it.offset <= MAX_OFFSET and it.length <= MAX_PAYLOAD,
    frames.Copy: lambda it: it.offset <= MAX_OFFSET and it.length <= MAX_PAYLOAD,
    frames.Seal: lambda it: it.size <= MAX_OFFSET,
    frames.Open: lambda it: it.attempt <= MAX_OFFSET and it.order <= MAX_OFFSET,
    frames.Whole: lambda it: (
        it.attempt <= MAX_OFFSET
        and it.order <= MAX_OFFSET
        and 0 <= len(it.rest) - it.name_length <= it.size
    ),
    frames.Cancel: lambda it: it.attempt <= MAX_OFFSET,
    frames.Welcome: lambda it: it.serial <= MAX_OFFSET,
    frames.Durable: lambda it: it.serial <= MAX_OFFSET,
}
_NOTHING = memoryview(b"")
_MOST_PARTS = 1024  # or a peer that sends a byte at a time would cost forty times its bytes


class Session:
    """What one side sends. A frame is judged by its header, before its body is awaited."""

    def __init__(self, sender: Side) -> None:
        self._afterwards = _AFTERWARDS[sender]
        self._allowed = _GREETINGS[sender]
        self._limit = frames.MAX_GREETING
        self._unread = _NOTHING
        # Joined only once they complete a frame, so that a large one is copied once.
        self._parts: list[bytes] = []
        self.missing = 0  # bytes, before there can be another frame

    def feed(self, *parts: bytes) -> None:
        self._parts += parts
        self.missing -= sum(map(len, parts))
        if len(self._parts) > _MOST_PARTS:
            self._parts = [b"".join(self._parts)]

    def next(self) -> Frame | None:
        """The next whole frame, or None until more is fed."""
        if self.missing > 0:
            return None
        if self._parts:
            self._unread = memoryview(b"".join((self._unread, *self._parts)))
            self._parts, self.missing = [], 0
        unread = self._unread
        if len(unread) < HEADER.size:
            self._await(HEADER.size)
            return None
        code, length = HEADER.unpack_from(unread)
        kind = frames.kind_of(code)
        if kind not in self._allowed:
            raise ProtocolError(f"a {kind.__name__} frame is out of place")
        if length > self._limit:
            raise ProtocolError(f"a frame of {length} bytes is over the limit of {self._limit}")
        end = HEADER.size + length
        if len(unread) < end:
            self._await(end)
            return None
        body, self._unread = unread[HEADER.size : end], unread[end:]
        # The version comes first, so that it can be read whatever follows it.
        if kind in _VERSIONED and length >= 2 and int.from_bytes(body[:2]) != frames.VERSION:
            raise VersionError(int.from_bytes(body[:2]))
        frame = frames.decode(code, body)
        if kind in _IN_BOUNDS and not _IN_BOUNDS[kind](frame):
            raise ProtocolError(f"a number in a {kind.__name__} frame is out of range")
        self._allowed = frozenset() if kind is frames.Refusal else self._afterwards
        self._limit = frames.MAX_FRAME
        return frame

    def _await(self, size: int) -> None:
        """Lets go of what has been read, which a view of its end would keep in memory."""
        self.missing = size - len(self._unread)
        self._parts = [bytes(self._unread)] if self._unread else []
        self._unread = _NOTHING
