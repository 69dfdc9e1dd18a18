"""What the store does with frames that come late, twice, out of order or wrong."""

import os
import random
import sqlite3
import subprocess
import sys

import pytest

from flowroute.receiver import catalog
from flowroute.wire.frames import Cancel, Data, Durable, Have, Reason
from tests.files.rig import content, files_below, noise
from tests.receiver.caller import opening, seal


def test_ranges_may_come_in_any_order_and_live_has_no_holes(receiver):
    token, data = receiver.invite("striped"), noise(200_000)
    callers, first = [receiver.call(token) for _ in range(3)], opening(b"file", live=True)
    chance = random.Random(1)
    for caller in callers:
        caller.say(first)
    for offset in chance.sample(range(0, len(data), 10_000), 20):
        caller = chance.choice(callers)
        caller.say(Data(first.attempt, offset, data[offset : offset + 15_000]))
        caller.sync()
        assert data.startswith(content(receiver.store / ".live/striped/file"))
    caller.say(seal(first.attempt, data))
    assert caller.done().length == len(data)
    assert content(receiver.store / "striped/file") == data


def test_stale_bytes_from_an_old_link_do_no_harm(receiver):
    token = receiver.invite("stale")
    old, new, first = receiver.call(token), receiver.call(token), opening(b"file")
    old.say(first, Data(first.attempt, 0, b"good "))
    old.sync()
    second = opening(b"file", first.generation, fresh=False)
    new.say(second)
    assert new.hear(Have).length == 5
    old.say(Data(first.attempt, 5, b"BAD!"), seal(first.attempt, b"good BAD!"))
    old.sync()
    new.say(Data(second.attempt, 5, b"data"), seal(second.attempt, b"good data"))
    assert new.done().done
    old.say(first, Data(first.attempt, 0, b"worse"))
    assert old.hear().reason == Reason.STALE
    assert content(receiver.store / "stale/file") == b"good data"


def test_an_older_generation_that_comes_late_does_not_replace_a_newer_one(receiver):
    caller = receiver.call("late")
    assert caller.deliver(b"log", b"newer", order=2).done
    assert caller.deliver(b"log", b"older", order=1).reason == Reason.STALE
    assert content(receiver.store / "late/log") == b"newer"
    assert [content(path) for path in files_below(receiver.store / ".versions/late")] == [b"older"]


def test_bytes_that_do_not_match_their_seal_are_never_delivered(receiver):
    caller, first = receiver.call("wrong"), opening(b"file")
    caller.say(first, Data(first.attempt, 0, b"dama"), seal(first.attempt, b"data"))
    assert caller.done().reason == Reason.MISMATCH
    assert not (receiver.store / "wrong/file").exists()


def test_a_delivered_file_grows_only_by_verified_bytes(receiver):
    caller, generation, path = receiver.call("grow"), os.urandom(16), receiver.store / "grow/log"
    assert caller.deliver(b"log", b"one", generation=generation).done
    again = opening(b"log", generation)
    caller.say(again, Data(again.attempt, 0, b"ONE two"))
    caller.sync()
    assert content(path) == b"one"
    caller.say(seal(again.attempt, b"one two", deliver=False), Data(again.attempt, 7, b" 3"))
    caller.say(seal(again.attempt, b"one two 4"))
    assert caller.done().reason == Reason.MISMATCH
    caller.say(Cancel(again.attempt + 1000, generation))
    assert caller.done().done
    assert content(path) == b"one two"


def test_the_same_file_sent_again_makes_no_version(receiver):
    caller = receiver.call("twice")
    assert caller.deliver(b"file", b"data").done and caller.deliver(b"file", b"data").done
    assert files_below(receiver.store / ".versions/twice") == []
    assert files_below(receiver.store / ".partial/twice") == []


def test_a_file_that_cannot_be_named_need_not_travel_again(receiver):
    caller, generation = receiver.call("barred"), os.urandom(16)
    (receiver.store / "barred").touch()
    assert caller.deliver(b"file", b"data", generation=generation).reason == Reason.DISK
    (receiver.store / "barred").unlink()
    again = opening(b"file", generation)
    caller.say(again, seal(again.attempt, b"data"))
    assert caller.done().done and content(receiver.store / "barred/file") == b"data"


def half_sent(receiver, token):
    caller, first = receiver.call(token), opening(b"file")
    caller.say(first, Data(first.attempt, 0, b"half"))
    assert caller.hear(Durable).length == 4
    receiver.kill()
    return caller.welcome, opening(b"file", first.generation, fresh=False)


def test_progress_outlives_a_kill_and_a_new_token(make_receiver):
    receiver = make_receiver()
    _, again = half_sent(receiver, "ship")
    receiver.start()
    caller = receiver.call("ship")
    caller.say(again)
    assert caller.hear(Have).durable == 4


@pytest.mark.parametrize("damage", [b"", b"\xff" * 9000])
def test_a_damaged_catalog_is_rebuilt_and_acknowledged_bytes_are_kept(make_receiver, damage):
    receiver = make_receiver()
    welcome, _ = half_sent(receiver, "ship")
    for path in (receiver.store / ".flowroute").glob("catalog.db*"):
        path.write_bytes(damage)
    receiver.start()
    assert receiver.call("ship").welcome.catalog != welcome.catalog
    assert [content(path) for path in files_below(receiver.store / ".versions")] == [b"half"]


def flowroute(*arguments):
    command = [sys.executable, "-m", "flowroute", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=60)


@pytest.mark.parametrize("where", ["format", "catalog.db"])
def test_a_newer_store_is_refused_and_left_untouched(tmp_path, where):
    assert not flowroute("invite", "ship", "--store", tmp_path, "--address", "host:1").returncode
    if where == "format":
        (tmp_path / ".flowroute/format").write_text("2\n")
    else:
        sqlite3.connect(tmp_path / ".flowroute/catalog.db").execute("PRAGMA user_version = 2")
    before = {path: content(path) for path in files_below(tmp_path)}
    refused = flowroute("serve", "--store", tmp_path, "--listen", "127.0.0.1:0")
    assert refused.returncode == 1 and "has format 2" in refused.stderr
    assert {path: content(path) for path in files_below(tmp_path)} == before


def test_the_commands_say_what_is_wrong(receiver, tmp_path):
    store, taken = receiver.store, f"127.0.0.1:{receiver.port}"
    for arguments, status, words in [
        (("serve", "--store", store, "--listen", "127.0.0.1:0"), 1, "another receiver"),
        (("serve", "--store", tmp_path / "new", "--listen", taken), 1, "cannot listen"),
        (("serve", "--store", store, "--listen", "7443"), 2, "HOST:PORT"),
        (("invite", "../x", "--store", store, "--address", taken), 2, "cannot name a gateway"),
        (("invite", "x", "--store", store, "--address", "0.0.0.0:1"), 2, "cannot dial"),
        (("revoke", "nobody", "--store", store), 1, "no gateway is named nobody"),
        (("gateways", "--store", tmp_path), 1, "not a receiver's store"),
    ]:
        result = flowroute(*arguments)
        assert result.returncode == status and words in result.stderr, result.stderr


def test_gateways_are_listed_with_when_they_were_last_seen(receiver):
    receiver.invite("absent")
    assert receiver.call("present").deliver(b"file", b"").done
    rows = flowroute("gateways", "--store", receiver.store).stdout.splitlines()
    lines = {row.split()[0]: row for row in rows}
    assert "never" in lines["absent"] and "127.0.0.1" in lines["present"]


def test_zeros_that_a_power_loss_leaves_past_the_record_are_cut_off(make_receiver):
    receiver = make_receiver()
    caller, store = receiver.call("ship"), receiver.store
    cut, whole, grown = opening(b"cut", live=True), opening(b"old name"), os.urandom(16)
    for first in (cut, whole):
        caller.say(first, Data(first.attempt, 0, b"half"))
        caller.hear(Durable)
    caller.deliver(b"grown", b"line", generation=grown)
    caller.sync()
    receiver.kill()
    body = store / ".partial/ship" / whole.generation.hex()
    os.link(body, store / "ship/whole")  # delivered, but not yet recorded
    for path, tail in ((".live/ship/cut", bytes(99)), ("ship/grown", bytes(99)), (body, b" more")):
        with (store / path).open("ab") as file:
            file.write(tail)
    receiver.start()
    assert content(store / ".live/ship/cut") == b"half"
    caller = receiver.call("ship")
    for generation in (cut.generation, grown, whole.generation):
        caller.say(Cancel(opening(b"").attempt, generation))
        caller.done()
    assert [content(path) for path in store.glob(".versions/ship/*/cut")] == [b"half"]
    assert content(store / "ship/grown") == b"line"
    assert content(store / "ship/whole") == b"half more"


def test_a_large_catalog_is_checked_only_once_it_is_suspect(tmp_path, monkeypatch):
    def reopen():
        catalog.Catalog.create(tmp_path).close()
        return (tmp_path / f"{catalog.FILE}.damaged").exists()

    monkeypatch.setattr(catalog, "CHECKED_BELOW", 0)
    assert not reopen()
    with (tmp_path / catalog.FILE).open("r+b") as file:
        file.seek(-4096, os.SEEK_END)
        file.write(b"\xff" * 4096)
    assert not reopen()
    catalog.suspect(tmp_path)
    assert reopen()


def test_a_generation_cancelled_after_a_restart_does_not_outrank_its_successor(receiver):
    token, generation = receiver.invite("restarted"), os.urandom(16)
    assert receiver.call(token).deliver(b"log", b"old", generation=generation, order=500).done
    caller = receiver.call(token, run=b"n" * 16)
    caller.say(Cancel(opening(b"").attempt, generation))
    assert caller.done().done
    assert isinstance(caller.deliver(b"log", b"new", order=1), Durable)


@pytest.mark.parametrize("size", [5, 7])
def test_a_seal_that_a_slow_link_brings_late_does_not_undo_the_last_one(receiver, size):
    gateway, generation, data = f"overtaken{size}", os.urandom(16), b"one two"
    token = receiver.invite(gateway)
    slow, quick = receiver.call(token), receiver.call(token)
    assert slow.deliver(b"log", b"one", generation=generation).done
    again = opening(b"log", generation)
    quick.say(again, seal(again.attempt, data))
    quick.sync()
    slow.say(again, seal(again.attempt, data[:size], deliver=False), Data(again.attempt, 0, data))
    assert slow.done().length == 7 and content(receiver.store / gateway / "log") == data
