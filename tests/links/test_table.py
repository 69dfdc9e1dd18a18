"""The interface table, with time as an argument."""

import random

import pytest

from flowroute.config.model import UplinkConfig
from flowroute.links.egress import Egress
from flowroute.links.table import DEFAULT_BANDWIDTH, LinkTable


def make_table(witnessed=False, on_change=lambda: None, on_doubt=lambda name: None, **keys):
    table = LinkTable({"lte": UplinkConfig("lte", "wwan0", **keys)}, on_change, on_doubt)
    table.attached("lte", Egress("wwan0"), witnessed=witnessed)
    return table


@pytest.fixture
def table():
    table = make_table(bandwidth=10e6)
    for second in range(5):
        table.answered("lte", 0.08, False, second)
    return table


def link(table):
    return table.snapshot()["lte"]


def hold_after_flap(table, now):
    table.unreachable("lte", "timed out", now)
    assert table.uplinks() == []
    table.answered("lte", 0.08, False, now)
    for tenths in range(4000):
        table.age(now + tenths / 10)
        if not table.uplinks()[0].last_resort:
            return tenths / 10
    raise AssertionError("it is held for good")


@pytest.mark.parametrize("failed_first", [False, True])
def test_a_link_is_usable_at_its_first_answer(failed_first):
    table = make_table()
    assert (link(table).state, table.uplinks()) == ("probing", [])
    if failed_first:
        table.unreachable("lte", "timed out", 3)
    table.answered("lte", 0.08, False, 4)
    (uplink,) = table.uplinks()
    assert (uplink.rtt, uplink.last_resort, link(table).state) == (0.08, False, "up")


def test_a_link_returns_more_slowly_after_each_flap_and_is_forgiven_in_time(table):
    holds = [hold_after_flap(table, 400 * flap) for flap in range(1, 10)]
    assert holds == [2.5, 5, 10, 20, 40, 80, 160, 300, 300]
    assert hold_after_flap(table, 10_000) == 2.5


def test_a_stall_takes_a_link_out_at_once_but_is_no_flap(table):
    table.stalled("lte", 10)
    assert (table.uplinks(), link(table).state) == ([], "degraded")
    table.segments("lte", 10, 10, 10.5)
    table.resumed("lte", 11)
    assert not table.uplinks()[0].last_resort
    assert (link(table).state, link(table).flaps, link(table).loss) == ("up", 0, 0)


def test_a_refusal_shows_that_the_link_works():
    table = make_table()
    table.refused("lte", "connection refused", 0)
    assert (link(table).state, link(table).receiver_fault) == ("up", "connection refused")


def test_the_receiver_s_silence_asks_the_targets_and_does_not_condemn():
    doubts = []
    table = make_table(witnessed=True, on_doubt=doubts.append)
    table.confirmed("lte", 0)
    table.stalled("lte", 1)
    table.confirmed("lte", 1.1)
    for attempt in range(4, 9):
        table.unreachable("lte", "timed out", attempt)
    assert doubts == ["lte", "lte"]
    assert (link(table).state, link(table).receiver_fault) == ("up", "timed out")


def test_our_own_queue_is_not_held_against_a_link(table):
    for second in range(5, 30):
        table.answered("lte", 0.18 + second % 2 * 0.1, True, second)
    for second in range(30, 60):  # now it is routed traffic, of which the connections know nothing
        table.traffic("lte", 9e6, 2e5, second)
        table.answered("lte", 0.18 + second % 2 * 0.1, False, second + 0.4)
        table.segments("lte", 10, 2, second + 0.4)
    assert (link(table).rtt, link(table).jitter, link(table).loss) == (0.08, 0, 0)


def test_one_spike_changes_nothing_and_a_lasting_rise_is_followed(table):
    table.answered("lte", 2.0, False, 5)
    assert (link(table).rtt, link(table).jitter) == (0.08, 0)
    for second in range(6, 9):
        table.answered("lte", 0.6, False, second)
    assert (link(table).rtt, link(table).state) == (0.6, "degraded")


def test_two_stray_losses_or_bursts_do_not_break_the_classes_bound(table):
    for second, lost in enumerate([0, 1, 0, 4, 0], 5):
        table.segments("lte", 5, lost, second)
    assert table.uplinks()[0].loss == 0


@pytest.mark.parametrize(("share", "breaks"), [(0.0003, False), (0.01, True), (0.2, True)])
def test_steady_loss_is_measured_and_forgotten(table, share, breaks):
    draw = random.Random(1)
    for second in range(5, 65):
        table.segments("lte", 100, sum(draw.random() < share for _ in range(100)), second)
    assert (link(table).loss > 0.001) == breaks
    assert link(table).loss == pytest.approx(share, rel=0.3, abs=0.001)
    table.age(200)
    assert link(table).loss == 0


def test_bandwidth_is_measured_else_configured_else_a_modest_guess(table):
    assert link(table).bandwidth == 10e6
    table.throughput("lte", 4e6, 9)
    assert (link(table).bandwidth, table.uplinks()[0].bandwidth) == (4e6, 4e6)
    unknown = make_table()
    unknown.answered("lte", 0.08, False, 0)
    unknown.traffic("lte", 50e6, 0, 1)  # a flood that nothing acknowledges proves nothing
    assert (link(unknown).bandwidth, unknown.uplinks()[0].bandwidth) == (None, DEFAULT_BANDWIDTH)
    unknown.traffic("lte", 8e6, 2e5, 2)
    assert unknown.uplinks()[0].bandwidth == 8e6


def test_only_changes_of_state_or_egress_are_announced():
    changes = []
    table = make_table(on_change=lambda: changes.append(1))
    table.answered("lte", 0.08, False, 0)
    changes.clear()
    table.answered("lte", 0.09, False, 1)
    table.attached("lte", Egress("wwan0"))
    assert changes == []
    table.attached("lte", Egress("wwan0", path=("another address",)))
    assert (changes, link(table).state) == ([1], "up")


def test_late_reports_of_a_lost_or_removed_uplink_are_dropped(table):
    table.detached("lte", "wwan0 has no carrier", 9)
    table.answered("lte", 0.08, False, 9)
    table.answered("gone", 0.08, False, 9)
    assert (link(table).state, link(table).egress, table.uplinks()) == ("down", None, [])


def test_a_radio_s_sleep_is_no_flap_and_keeps_its_figures(table):
    hold_after_flap(table, 10)
    table.sleep("lte")
    assert (link(table).state, link(table).egress, table.uplinks()) == ("asleep", None, [])
    table.answered("lte", 0.08, False, 20)
    table.detached("lte", "wwan0 is switched off", 20)
    table.wake("lte")
    table.attached("lte", Egress("wwan0"))
    table.unreachable("lte", "timed out", 30)
    assert (link(table).state, table.figures("lte").rtt) == ("waking", 0.08)
    table.answered("lte", 0.08, False, 31)
    assert (link(table).state, link(table).flaps) == ("up", 1)
    table.sleep("lte")
    table.wake("lte")
    table.wake_failed("lte", "it did not wake", 60)
    assert (link(table).state, link(table).reason) == ("down", "it did not wake")


def test_a_portal_s_new_session_token_is_shown_but_is_no_news():
    changes = []
    table = make_table(on_change=lambda: changes.append(1))
    table.captive("lte", "http://192.0.2.1/login?challenge=1")
    changes.clear()
    table.captive("lte", "http://192.0.2.1/login?challenge=2")
    assert (changes, link(table).portal) == ([], "http://192.0.2.1/login?challenge=2")
    table.captive("lte", "http://192.0.2.2/login?challenge=3")
    assert changes == [1]
