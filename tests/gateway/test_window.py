"""How many small files of a policy are under way at once."""

from flowroute.config.model import DEFAULT_POLICY
from flowroute.gateway.files.lineup import WIDEST, WINDOW, Lineup, Use


def after_a_second_of(files):
    use = Use(Lineup(DEFAULT_POLICY, late=False), "shared", errands=files)
    for step in range(1, 21):
        use.note_ended(files // 20, 100 + step / 20)
    return use


def test_it_widens_only_while_files_end_quickly():
    assert after_a_second_of(600).places(0, 101) == WINDOW
    assert WINDOW < after_a_second_of(3000).places(0, 101) < WIDEST
    fast = after_a_second_of(10_000)
    assert fast.places(0, 101) == WIDEST
    assert fast.places(0, 103) == WINDOW


def test_other_flows_take_from_the_widening_but_not_from_the_window():
    fast = after_a_second_of(10_000)
    assert fast.places(1000, 101) == WIDEST - 1000
    assert fast.places(WIDEST, 101) == WINDOW
