"""Properties of the frame codec and the session rules."""

import pytest
import zstandard
from hypothesis import given, settings
from hypothesis import strategies as st

from flowroute.wire import frames
from flowroute.wire.frames import ProtocolError, encode
from flowroute.wire.packing import Packer
from flowroute.wire.session import Session, Side, VersionError

seeded = settings(derandomize=True, max_examples=100, deadline=None, database=None)
number = st.integers(0, frames.MAX_OFFSET)
length = st.integers(0, frames.MAX_PAYLOAD)
flag, rest, byte = st.booleans(), st.binary(max_size=100), st.integers(0, 255)
id16, id32 = st.binary(min_size=16, max_size=16), st.binary(min_size=32, max_size=32)

HELLO = frames.Hello(frames.VERSION, b"r" * 16, b"s" * 32, b"slotslot", b"ship")
WELCOME = frames.Welcome(frames.VERSION, b"c" * 16, 7)
GREETING = {Side.GATEWAY: HELLO, Side.RECEIVER: WELCOME}
TRAFFIC = {
    Side.GATEWAY: st.one_of(
        st.builds(frames.Ping, byte),
        st.builds(frames.Padding, rest),
        st.builds(frames.Open, number, number, id16, id16, flag, flag, rest),
        st.builds(frames.Data, number, number, rest),
        st.builds(frames.Packed, number, number, length, rest),
        st.builds(frames.Copy, number, number, length),
        st.builds(frames.Seal, number, number, id32, st.integers(-(2**63), 2**63 - 1), flag, flag),
        st.builds(frames.Cancel, number, id16),
        st.builds(frames.Whole, number, number, id16, id32, byte, st.just(100), st.just(0), rest),
    ),
    Side.RECEIVER: st.one_of(
        st.builds(frames.Pong, byte),
        st.builds(frames.Have, number, number, number, id32, number, flag, rest),
        st.builds(frames.Received, number, number, number),
        st.builds(frames.Durable, number, number, number, flag),
        st.builds(frames.Trouble, number, byte, rest),
    ),
}


def read(side, *pieces):
    session, found = Session(side), []
    for piece in pieces:
        session.feed(piece)
        found.extend(iter(session.next, None))
    return found


@pytest.mark.parametrize("side", Side)
@seeded
@given(data=st.data())
def test_frames_survive_however_the_stream_is_cut(side, data):
    sent = [GREETING[side], *data.draw(st.lists(TRAFFIC[side], max_size=6))]
    stream = b"".join(map(encode, sent))
    step = data.draw(st.integers(1, len(stream)))
    assert read(side, *(stream[at : at + step] for at in range(0, len(stream), step))) == sent


@pytest.mark.parametrize("side", Side)
@seeded
@given(data=st.data())
def test_a_damaged_stream_gives_frames_or_a_protocol_error(side, data):
    stream = bytearray(encode(GREETING[side]) + encode(data.draw(TRAFFIC[side])))
    stream[data.draw(st.integers(0, len(stream) - 1))] = data.draw(byte)
    try:
        found = read(side, stream)
    except ProtocolError:
        return
    assert sum(len(encode(frame)) for frame in found) <= len(stream)


@pytest.mark.parametrize("side", Side)
@seeded
@given(data=st.data())
def test_a_frame_out_of_place_is_refused_by_its_header(side, data):
    other = Side.RECEIVER if side is Side.GATEWAY else Side.GATEWAY
    own, foreign = encode(data.draw(TRAFFIC[side])), encode(data.draw(TRAFFIC[other]))
    greeting = encode(GREETING[side])
    for stream in (own[:5], greeting + foreign[:5], greeting + greeting[:5]):
        with pytest.raises(ProtocolError, match="out of place"):
            read(side, stream)


def test_nothing_follows_a_refusal():
    with pytest.raises(ProtocolError):
        read(Side.RECEIVER, encode(frames.Refusal(1, b"no")), encode(frames.Pong(1)))


def test_another_version_is_named_whatever_its_greeting_looks_like():
    with pytest.raises(VersionError, match="version 2"):
        read(Side.GATEWAY, b"\x01\x00\x00\x00\x03\x00\x02?")


def test_the_encoding_of_version_1_is_fixed():
    assert encode(frames.Data(1, 2, b"hi")).hex() == (
        "05" "00000012" "0000000000000001" "0000000000000002" "6869"
    )  # fmt: skip
    assert encode(HELLO) == b"\x01\0\0\0\x3e\0\x01" + b"r" * 16 + b"s" * 32 + b"slotslotship"


def test_the_secret_stays_out_of_a_hello_s_text():
    assert "sss" not in repr(HELLO)


@pytest.mark.parametrize(
    "frame",
    [
        frames.Data(1, 2**63, b""),
        frames.Copy(1, 0, frames.MAX_PAYLOAD + 1),
        frames.Packed(1, 0, frames.MAX_PAYLOAD + 1, b""),
        frames.Cancel(2**64 - 1, bytes(16)),
        frames.Whole(1, 2**63, bytes(16), bytes(32), 0, 1, 1, b"ab"),
        frames.Whole(1, 1, bytes(16), bytes(32), 0, 1, 3, b"ab"),
        frames.Whole(1, 1, bytes(16), bytes(32), 0, 1, 1, b"abc"),
    ],
)
def test_numbers_that_the_store_could_not_hold_are_refused(frame):
    with pytest.raises(ProtocolError, match="out of range"):
        read(Side.GATEWAY, encode(HELLO), encode(frame))


def test_a_block_expands_to_its_stated_length_and_no_further():
    packer = Packer()
    block = frames.Packed(1, 0, 1000, packer.pack(bytes(1000)))
    assert packer.unpack(block.payload, 1000) == bytes(1000)
    unsized = zstandard.ZstdCompressor(write_content_size=False).compress(bytes(10**7))
    for payload in (packer.pack(bytes(10**7)), unsized, block.payload[:-2], b"junk"):
        with pytest.raises(ProtocolError):
            packer.unpack(payload, 1000)
