"""What happens to a small file while its one frame is on the way."""

import signal

from flowroute.lab import UNSHAPED, wait_for
from tests.files.rig import Rig, content, files_below, noise


def test_changes_that_come_before_the_answer_are_not_missed(shared):
    shared.deliver("first", b"so that a flow is ready")
    shared.receiver.send_signal(signal.SIGSTOP)
    try:
        before = shared.bytes_read()
        for name in ("grown", "rewritten", "renamed"):
            shared.move_in(name, name.encode() * 300)
        wait_for(lambda: shared.bytes_read() - before >= 6300, "the files to be read")
        grown = shared.append("grown", b" and more")
        rewritten = shared.write("rewritten", b"REWRITTEN" * 300)
        (shared.spool / "renamed").rename(shared.spool / "elsewhere")
        shared.reaches("elsewhere", "sending")
    finally:
        shared.receiver.send_signal(signal.SIGCONT)
    shared.arrives("grown", grown)
    shared.arrives("rewritten", rewritten)
    shared.arrives("elsewhere", b"renamed" * 300)
    shared.settles()
    assert not shared.kept("grown") and shared.kept("rewritten") == [b"rewritten" * 300]
    assert not (shared.delivered / "renamed").exists()


def test_one_that_a_scan_finds_open_is_followed_in_a_flow_of_its_own(shared):
    (shared.folder / "feeds").mkdir()
    with (shared.folder / "feeds/open").open("wb", buffering=0) as file:
        file.write(b"so far")
        (shared.folder / "feeds").rename(shared.spool / "feeds")
        wait_for(lambda: content(shared.live / "feeds/open") == b"so far", "it to show in .live")
        assert "feeds/open" in shared.flow("feeds/open")["flow"]


def test_those_on_a_link_that_dies_go_again_on_the_backup(make_lab):
    rig = Rig(make_lab(UNSHAPED[:2]))
    rig.start()
    rig.wait_until_up()
    wait_for(lambda: len(rig.status()["receiver"]["connected"]) == 2, "both links")
    rig.deliver("first", b"so that a flow is ready")
    rig.lab.links[rig.flow("first")["uplink"]].cut()
    files = {f"many/{n}": rig.move_in(f"many/{n}", noise(500, n)) for n in range(100)}
    for name, data in files.items():
        rig.arrives(name, data)
    rig.settles()
    assert rig.status()["totals"]["delivered"] == 101 and not rig.kept("many/*")


def test_a_link_that_dies_under_a_wide_window_loses_none(make_lab):
    rig = Rig(make_lab(UNSHAPED[:2]))
    (rig.folder / "many").mkdir()
    files = {f"many/{n}": noise(200, n) for n in range(5000)}
    for name, data in files.items():
        (rig.folder / name).write_bytes(data)
    rig.start()
    rig.wait_until_up()
    wait_for(lambda: len(rig.status()["receiver"]["connected"]) == 2, "both links")
    rig.deliver("first", b"so that a flow is ready")
    link = rig.lab.links[rig.flow("first")["uplink"]]
    (rig.folder / "many").rename(rig.spool / "many")
    wait_for(lambda: len(files_below(rig.delivered)) > 1500, "a good start", every=0.005)
    link.cut()
    wait_for(lambda: rig.status()["totals"]["delivered"] == 5001, "all of them", 90)
    assert all(content(rig.delivered / name) == data for name, data in files.items())
    assert not rig.kept("many/*")
