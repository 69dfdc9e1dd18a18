"""Small files that come in one frame are held to the same rules as any other."""

import os

import pytest

from flowroute.wire.frames import Data, Durable, Have, Reason, Trouble
from flowroute.wire.packing import Packer
from tests.files.rig import content, files_below
from tests.receiver.caller import opening, seal, whole


def answers(caller, *said):
    """The answer to each frame, by its place in `said`."""
    caller.say(*said)
    heard = {frame.attempt: frame for frame in (caller.done() for _ in said)}
    return [heard[frame.attempt] for frame in said]


def versions(receiver, gateway):
    return sorted(content(path) for path in files_below(receiver.store / ".versions" / gateway))


def test_a_bad_file_in_a_group_spoils_only_itself(receiver):
    damaged = whole(b"damaged", b"data")
    damaged.rest = b"damagedDATA"
    said = [whole(b"a/one", b"1"), damaged, whole(b"../out", b"x"), whole(b"b/empty", b"")]
    caller = receiver.call("group")
    one, wrong, outside, empty = answers(caller, *said)
    assert (one.length, empty.length) == (1, 0)
    assert (wrong.reason, outside.reason) == (Reason.MISMATCH, Reason.NAME)
    top = receiver.store / "group"
    assert files_below(top) == [top / "a/one", top / "b/empty"]
    assert not files_below(receiver.store / ".partial/group")


def test_a_compressed_file_expands_to_its_size_and_no_further(receiver):
    caller, fair, bomb = receiver.call("zstd"), whole(b"a", bytes(9000)), whole(b"b", bytes(9000))
    fair.rest, bomb.rest = b"a" + Packer().pack(bytes(9000)), b"b" + Packer().pack(bytes(10**7))
    assert answers(caller, fair)[0].done and content(receiver.store / "zstd/a") == bytes(9000)
    caller.say(bomb)
    assert caller.hear().reason == Reason.PROTOCOL
    receiver.serves()


@pytest.mark.parametrize("orders", [(1, 2), (2, 1)])
def test_of_two_with_one_name_the_newer_stays_and_the_older_is_kept(receiver, orders):
    gateway = f"twice{orders[0]}"
    heard = answers(receiver.call(gateway), *(whole(b"log", b"%d" % n, order=n) for n in orders))
    assert content(receiver.store / gateway / "log") == b"2"
    assert versions(receiver, gateway) == [b"1"]
    assert isinstance(heard[1], Durable if orders == (1, 2) else Trouble)


def test_a_folder_takes_the_place_of_a_file_from_the_same_commit(receiver):
    caller, first = receiver.call("swap"), whole(b"a", b"file")
    assert all(done.done for done in answers(caller, first, whole(b"a/b", b"inner", order=2)))
    assert content(receiver.store / "swap/a/b") == b"inner"
    assert versions(receiver, "swap") == [b"file"]
    caller.say(opening(b"moved", first.generation, fresh=False))
    assert caller.hear(Have).durable == 4


def test_no_symbolic_link_is_followed(receiver, tmp_path):
    caller = receiver.call("doors")
    (receiver.store / "doors").mkdir()
    (receiver.store / "doors/door").symlink_to(tmp_path)
    (receiver.store / "doors/dangling").symlink_to(tmp_path / "nothing")
    heard = answers(caller, whole(b"door/file", b"1"), whole(b"dangling", b"2"))
    assert all(done.done for done in heard) and not os.listdir(tmp_path)


def test_a_second_attempt_may_overtake_the_answer(receiver):
    caller, first = receiver.call("quick"), whole(b"file", b"data")
    again = opening(b"file", first.generation, fresh=False)
    caller.say(first, again, seal(again.attempt, b"data"))
    assert caller.hear(Have).durable == 4
    assert caller.done().attempt == again.attempt
    assert content(receiver.store / "quick/file") == b"data" and not versions(receiver, "quick")


@pytest.mark.parametrize("delivered", [False, True])
def test_one_that_an_old_link_brings_late_does_no_harm(receiver, delivered):
    gateway, late = f"old{delivered:d}", whole(b"file", b"da")
    caller, again = receiver.call(gateway), opening(b"file", late.generation)
    caller.say(again, Data(again.attempt, 0, b"data"))
    if delivered:
        caller.say(seal(again.attempt, b"data"))
        caller.done()
    assert answers(caller, late)[0].reason == Reason.STALE
    if not delivered:
        caller.say(seal(again.attempt, b"data"))
        caller.done()
    assert content(receiver.store / gateway / "file") == b"data"


def test_one_that_cannot_be_named_need_not_travel_again(receiver):
    caller, first = receiver.call("blocked"), whole(b"file", b"data")
    (receiver.store / "blocked").touch()
    assert answers(caller, first)[0].reason == Reason.DISK
    (receiver.store / "blocked").unlink()
    again = opening(b"file", first.generation)
    caller.say(again, seal(again.attempt, b"data"))
    assert caller.done().done and content(receiver.store / "blocked/file") == b"data"


def test_they_count_against_the_gateway_s_bytes_and_can_grow_after_a_kill(make_receiver):
    receiver = make_receiver(gateway_bytes=100_000)
    token, first = receiver.invite("small"), whole(b"log", b"one")
    caller = receiver.call(token)
    assert answers(caller, first)[0].done
    heard = [answers(caller, whole(b"%d" % n, bytes(60_000)))[0] for n in range(2)]
    assert heard[0].done and heard[1].reason == Reason.LIMIT
    receiver.kill()
    receiver.start()
    caller, again = receiver.call(token), opening(b"log", first.generation)
    caller.say(again, Data(again.attempt, 3, b" two"), seal(again.attempt, b"one two"))
    assert caller.done().done and content(receiver.store / "small/log") == b"one two"
