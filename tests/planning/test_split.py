import itertools
import math
import random

import pytest

from benchmarks.split import rivalries, valid
from flowroute.config.deadlines import SPLITS
from flowroute.planning import split
from flowroute.planning.split import Radio


def instance(chance, count, conflicts):
    radios = [
        Radio(
            chance.choice((0, chance.uniform(0, 40))),
            chance.choice((1, 2, chance.uniform(0, 10))),
            chance.randrange(0, 7),
            rivals,
        )
        for rivals in rivalries(chance, count, conflicts)
    ]
    return radios, chance.randrange(sum(radio.most for radio in radios) + 3)


def least_cost(radios, size):
    """Tries every split, so it shares no reasoning with the methods."""
    splits = itertools.product(*(range(radio.most + 1) for radio in radios))
    costs = (split.cost(radios, s) for s in splits if sum(s) == size and valid(radios, size, s))
    return min(costs, default=None)


def cost_of(method, radios, size):
    shares = method(radios, size)
    return None if shares is None else pytest.approx(split.cost(radios, shares))


@pytest.mark.parametrize("conflicts", [0, 0.3, 1])
def test_branch_and_bound_agrees_with_brute_force(conflicts):
    chance = random.Random(conflicts)
    for _ in range(400):
        radios, size = instance(chance, chance.randint(1, 5), conflicts)
        assert cost_of(split.exact, radios, size) == least_cost(radios, size), (radios, size)


@pytest.mark.parametrize("method", [split.rt_select, split.rt_select_general])
def test_rt_select_is_exact_for_two_radios(method):
    chance = random.Random(2)
    for _ in range(2000):
        radios, size = instance(chance, 2, 0.2)
        assert cost_of(method, radios, size) == least_cost(radios, size), (radios, size)


@pytest.mark.parametrize("name", SPLITS)
@pytest.mark.parametrize("conflicts", [0, 0.2])
def test_no_method_breaks_a_constraint(name, conflicts):
    chance = random.Random(3)
    for _ in range(1000):
        radios, size = instance(chance, chance.randint(0, 10), conflicts)
        shares = split.METHODS[name](radios, size)
        if shares is None:
            assert conflicts or size > sum(radio.most for radio in radios)
        else:
            assert valid(radios, size, shares), (radios, size)


def test_a_helper_that_could_take_everything_gets_no_negative_share():
    radios = [Radio(1, 1.5, 5), Radio(1, 2, 10), Radio(20, 1, 100)]
    assert split.rt_select_general(radios, 10) == [0, 10, 0]


def test_the_best_effort_is_the_widest_set_without_rivals():
    chance = random.Random(4)
    for _ in range(300):
        radios, _ = instance(chance, 6, 0.3)
        chosen = split.widest(radios)
        most = sum(radios[i].most for i in chosen)
        assert valid(radios, most, [r.most * (i in chosen) for i, r in enumerate(radios)])
        assert split.exact(radios, most + 1) is None


def test_reach_is_whole_and_never_negative():
    assert math.floor(100 * 0.29) == 28
    assert split.reach(100, 0.29) == 29
    assert split.reach(100, -1) == 0
