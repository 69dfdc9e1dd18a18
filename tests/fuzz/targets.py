"""What the fuzzer feeds. Each takes any bytes, and raises only on a fault of ours."""

import math
from contextlib import suppress

from flowroute.config import units
from flowroute.wire import frames, names
from flowroute.wire.packing import Packer
from flowroute.wire.session import Session, Side
from flowroute.wire.token import PREFIX, Token, join_address, split_address

_PACKER = Packer()
_GREETINGS = {
    Side.GATEWAY: frames.Hello(frames.VERSION, bytes(16), bytes(32), bytes(8), b"ship"),
    Side.RECEIVER: frames.Welcome(frames.VERSION, bytes(16), 0),
}


def frame_stream(data):
    for side, greeting in _GREETINGS.items():
        for stream in (data, frames.encode(greeting) + data):
            session = Session(side)
            session.feed(stream)
            with suppress(frames.ProtocolError):
                for frame in iter(session.next, None):
                    _use(frame)


def _use(frame):
    encoded = frames.encode(frame)
    assert frames.decode(encoded[0], encoded[frames.HEADER.size :]) == frame
    if isinstance(frame, frames.Packed):
        assert len(_PACKER.unpack(frame.payload, frame.length)) == frame.length
    elif isinstance(frame, frames.Have):
        frames.unpack_ranges(frame.ahead)
    elif isinstance(frame, frames.Open) and names.objection(frame.name) is None:
        assert b"/../" not in b"/%b/" % frame.name and not frame.name.startswith(b"/")


def token(data):
    text = data.decode(errors="surrogateescape")
    for line in (text, PREFIX + text):
        with suppress(ValueError):
            parsed = Token.parse(line)
            assert Token.parse(parsed.encode()) == parsed
    try:
        host, port = split_address(text)
    except ValueError:
        return
    assert split_address(join_address(host, port)) == (host, port)
    made = Token("ship", host, port, bytes(32), bytes(32))
    assert Token.parse(made.encode()) == made


def unit(data):
    text = data.decode(errors="surrogateescape")
    for kind in ("size", "rate", "duration", "power", "frequency", "share"):
        try:
            value = getattr(units, f"parse_{kind}")(text)
        except ValueError:
            continue
        assert math.isfinite(value) and value >= 0


TARGETS = {"frames": frame_stream, "tokens": token, "units": unit}
SEEDS = {
    "frames": [
        *map(frames.encode, _GREETINGS.values()),
        frames.encode(frames.Open(1, 1, bytes(16), bytes(16), True, True, b"a/b")),
        frames.encode(frames.Packed(1, 0, 100, _PACKER.pack(b"ab" * 50))),
        frames.encode(frames.Packed(1, 0, 0, _PACKER.pack(b""))),
        frames.encode(frames.Have(1, 0, 0, bytes(32), 0, False, bytes(range(32)))),
    ],
    "tokens": [
        Token("ship", "example.org", 7443, bytes(32), bytes(32)).encode().encode(),
        b"[2001:db8::1]:7443",
    ],
    "units": [b"12 Mbit/s", b"1.5e3 kB", b"30ms", b"1726 mW", b"10 MHz", b"0,5 %", b"1 h"],
}
