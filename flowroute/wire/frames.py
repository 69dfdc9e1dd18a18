"""The frames of the wire protocol and their encoding. docs/protocol.md describes the exchange.

A frame is a type byte, a four-byte length, fixed fields and then, for some, bytes to the end.
"""

import struct
from collections.abc import Callable
from dataclasses import dataclass, fields
from enum import IntEnum
from operator import attrgetter
from typing import Any, TypeVar

from flowroute.wire.ranges import Ranges

VERSION = 1
HEADER = struct.Struct("!BI")
MAX_PAYLOAD = 1 << 20
MAX_FRAME = MAX_PAYLOAD + 256
MAX_GREETING = 1024
MAX_RANGES = 1024
MAX_OFFSET = 1 << 60
NO_BASE = bytes(16)
CHECK_SLOT = bytes(8)  # a connection that only tries its token


class ProtocolError(Exception):
    """The peer broke the protocol."""


class Reason(IntEnum):
    """Why a connection is refused or an attempt is ended."""

    PROTOCOL = 1
    VERSION = 2
    TOKEN = 3
    REVOKED = 4
    REPLACED = 5
    LIMIT = 6
    NAME = 7
    FULL = 8
    DISK = 9
    MISMATCH = 10
    STALE = 11


class Frame:
    __slots__ = ()


@dataclass(frozen=True, slots=True)
class _Layout:
    code: int
    kind: type[Frame]
    fixed: struct.Struct
    head: struct.Struct  # the header and the fixed fields
    has_rest: bool
    values: Callable[[Any], Any]


_BY_KIND: dict[type[Frame], _Layout] = {}
_BY_CODE: dict[int, _Layout] = {}
_F = TypeVar("_F", bound=Frame)


def _frame(code: int, fixed: str, rest: bool = False) -> Callable[[type[_F]], type[_F]]:
    def register(kind: type[_F]) -> type[_F]:
        names = [field.name for field in fields(kind)]  # type: ignore[arg-type]
        get = attrgetter(*names)
        values = get if len(names) > 1 else lambda frame: (get(frame),)
        head = struct.Struct(HEADER.format + fixed)
        layout = _Layout(code, kind, struct.Struct("!" + fixed), head, rest, values)
        _BY_KIND[kind] = _BY_CODE[code] = layout
        return kind

    return register


# From the gateway: types 1 to 63.


@_frame(1, "H16s32s8s", rest=True)
@dataclass(frozen=True, slots=True, repr=False)
class Hello(Frame):
    version: int
    run: bytes  # new at each start of the gateway; attempts and orders count within it
    secret: bytes
    slot: bytes  # a new connection replaces the one in the same slot
    gateway: bytes


@_frame(2, "H")
@dataclass(frozen=True, slots=True)
class Ping(Frame):
    number: int


@_frame(3, "", rest=True)
@dataclass(frozen=True, slots=True)
class Padding(Frame):
    """Filler for a throughput test."""

    filler: bytes


@_frame(4, "QQ16s16s??", rest=True)
@dataclass(frozen=True, slots=True)
class Open(Frame):
    """Begins an attempt at one generation of a file, and ends every earlier attempt at it."""

    attempt: int
    order: int  # of two generations of one name, the higher is the newer
    generation: bytes
    base: bytes  # the generation that `Copy` reads
    live: bool  # show it in .live
    fresh: bool  # never sent before, so no `Have` is wanted
    name: bytes


@_frame(5, "QQ", rest=True)
@dataclass(frozen=True, slots=True)
class Data(Frame):
    attempt: int
    offset: int
    payload: bytes | memoryview


@_frame(6, "QQI", rest=True)
@dataclass(frozen=True, slots=True)
class Packed(Frame):
    """`Data`, compressed. The offset and the length are those of the file."""

    attempt: int
    offset: int
    length: int
    payload: bytes


@_frame(7, "QQI")
@dataclass(frozen=True, slots=True)
class Copy(Frame):
    """These bytes are the same as in the base."""

    attempt: int
    offset: int
    length: int


@_frame(8, "QQ32sq??")
@dataclass(frozen=True, slots=True)
class Seal(Frame):
    """Vouches for the first `size` bytes. With `deliver`, they are the whole file."""

    attempt: int
    size: int
    digest: bytes
    mtime_ns: int
    deliver: bool
    live: bool  # keep it in .live after delivery


@_frame(9, "Q16s")
@dataclass(frozen=True, slots=True)
class Cancel(Frame):
    """The generation is gone at the gateway."""

    attempt: int
    generation: bytes


@_frame(10, "QQ16s32sqHH", rest=True)
@dataclass(slots=True)  # freezing would triple the cost of making one, and they are many
class Whole(Frame):
    """`Open`, the data and the last `Seal` at once: the first attempt at a small, finished file."""

    attempt: int
    order: int
    generation: bytes
    digest: bytes
    mtime_ns: int
    size: int  # so it is less than a block of the digest
    name_length: int
    rest: bytes  # the name, then the content, which is compressed if it is shorter than `size`


# From the receiver: types 65 and up.


@_frame(65, "H16sQ")
@dataclass(frozen=True, slots=True)
class Welcome(Frame):
    version: int
    catalog: bytes  # changes if the receiver loses its records
    serial: int  # counts its commits, so it falls if the store is restored from a backup


@_frame(66, "B", rest=True)
@dataclass(frozen=True, slots=True)
class Refusal(Frame):
    """The last frame of a connection."""

    reason: int
    message: bytes


@_frame(67, "H")
@dataclass(frozen=True, slots=True)
class Pong(Frame):
    number: int


@_frame(68, "QQQ32sQ?", rest=True)
@dataclass(frozen=True, slots=True)
class Have(Frame):
    """The answer to `Open`. It overrules what the gateway believed."""

    attempt: int
    durable: int
    length: int  # of the part without holes
    digest: bytes  # of that part
    base_length: int
    guarded: bool  # delivered before: further bytes count only once a `Seal` covers them
    ahead: bytes  # ranges past `length`, see `pack_ranges`


@_frame(69, "QQQ")
@dataclass(frozen=True, slots=True)
class Received(Frame):
    attempt: int
    start: int
    end: int


@_frame(70, "QQQ?")
@dataclass(slots=True)
class Durable(Frame):
    """The first `length` bytes and their record are on disk."""

    attempt: int
    length: int
    serial: int
    done: bool  # delivered under its name, or cancelled: the attempt is over


@_frame(71, "QB", rest=True)
@dataclass(frozen=True, slots=True)
class Trouble(Frame):
    """Ends one attempt. The connection goes on."""

    attempt: int
    reason: int
    message: bytes


def encode(frame: Frame) -> bytes:
    layout = _BY_KIND[type(frame)]
    values = layout.values(frame)
    if not layout.has_rest:
        return layout.head.pack(layout.code, layout.fixed.size, *values)
    rest: bytes = values[-1]
    return layout.head.pack(layout.code, layout.fixed.size + len(rest), *values[:-1]) + rest


def kind_of(code: int) -> type[Frame]:
    if code not in _BY_CODE:
        raise ProtocolError(f"unknown frame type {code}")
    return _BY_CODE[code].kind


def decode(code: int, body: bytes | memoryview) -> Frame:
    """The payload of `Data` is a slice of `body`, so a view saves copying it."""
    kind = kind_of(code)
    layout = _BY_CODE[code]
    size = layout.fixed.size
    if len(body) < size or (len(body) > size and not layout.has_rest):
        raise ProtocolError(f"a {kind.__name__} frame cannot be {len(body)} bytes long")
    values = layout.fixed.unpack_from(body)
    if layout.has_rest:
        values += (body[size:] if kind is Data else bytes(body[size:]),)
    return kind(*values)


def fit_time(ns: int) -> int:
    """Some file systems hold times that 64 bits of nanoseconds do not."""
    return max(-(2**63), min(2**63 - 1, ns))


_RANGE = struct.Struct("!QQ")


def pack_ranges(ranges: Ranges) -> bytes:
    return b"".join(_RANGE.pack(start, end) for start, end in ranges)


def unpack_ranges(packed: bytes) -> Ranges:
    if len(packed) % _RANGE.size or len(packed) > MAX_RANGES * _RANGE.size:
        raise ProtocolError("a malformed list of ranges")
    return Ranges(_RANGE.iter_unpack(packed))
