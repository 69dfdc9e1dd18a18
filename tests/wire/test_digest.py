import random
from hashlib import sha256

import pytest
from xxhash import xxh3_128_digest

from flowroute.wire.digest import BLOCK, Digest, short_mark

DATA = random.Random(1).randbytes(3 * BLOCK + 17)


def digest_of(data):
    digest = Digest()
    digest.update(data)
    return digest


@pytest.mark.parametrize("cut", [0, 1, BLOCK - 1, BLOCK, BLOCK + 1, 3 * BLOCK, len(DATA)])
def test_a_digest_is_taken_up_again_from_its_last_block(cut):
    mark = digest_of(DATA[:cut]).mark()
    resumed = Digest.resume(mark, DATA[mark.tail_offset : cut])
    resumed.update(DATA[cut:])
    assert resumed.value() == digest_of(DATA).value()
    assert Digest.resume(mark, DATA[mark.tail_offset : cut] + b"x") is None


def test_the_digest_is_the_one_in_the_protocol_s_description():
    chain = sha256(bytes(32) + xxh3_128_digest(DATA[:BLOCK])).digest()
    tail = xxh3_128_digest(DATA[BLOCK : BLOCK + 5])
    expected = sha256(chain + tail + (BLOCK + 5).to_bytes(8)).digest()
    assert digest_of(DATA[: BLOCK + 5]).value() == expected


@pytest.mark.parametrize("size", [0, 1, 1024, BLOCK - 1])
def test_a_short_file_has_the_same_mark_either_way(size):
    assert short_mark(DATA[:size]) == digest_of(DATA[:size]).mark()
