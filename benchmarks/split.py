"""Splitting a file among radios, beside HiGHS and the paper's baselines.

No network is used. Random radios have costs drawn log-uniformly over two decades, and a file of
any size that they can carry together; HiGHS gets the same integer program, with a conflict for
one pair in ten.

The baselines are simulated on the reference network's three links, asleep at first, with assumed
wake-up figures (wifi 0.3 s and 0.2 J; lte 0.5 s and 1.5 J; umts 1 s and 2.5 J). Files of 0.1 to
8 MB are due in 2 to 16 s. Each link's rate wanders within 30% of its own from file to file. Every
method plans once, from the same Holt-Winters forecast and margin, and sends on its widest set when
it finds no plan. GreenBag is our reading of how "Energy-Efficient Radio Selection and Data
Partitioning for Real-Time Data Transfer" describes it: it adds radios by energy per byte until they
suffice, and has them finish together. Only files that the true rates allow in time are counted.
"""

import argparse
import itertools
import random
import statistics
import time
from collections import Counter
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from benchmarks.peers import compare
from flowroute.config.model import DeadlinesConfig, ForecastConfig
from flowroute.lab import REFERENCE
from flowroute.planning import split
from flowroute.planning.forecast import HoltWinters
from flowroute.planning.split import Radio, Shares

WAKING = {"wifi": (0.3, 0.2), "lte": (0.5, 1.5), "umts": (1.0, 2.5)}  # seconds and joules


def rivalries(chance: random.Random, count: int, conflicts: float) -> list[int]:
    rivals = [0] * count
    for a, b in itertools.combinations(range(count), 2):
        if chance.random() < conflicts:
            rivals[a] |= 1 << b
            rivals[b] |= 1 << a
    return rivals


def valid(radios: list[Radio], size: int, shares: Sequence[int]) -> bool:
    used = [i for i, share in enumerate(shares) if share]
    return (
        sum(shares) == size
        and all(0 <= share <= radio.most for radio, share in zip(radios, shares, strict=True))
        and not any(radios[a].rivals >> b & 1 for a in used for b in used)
    )


def instance(chance: random.Random, count: int, conflicts: float) -> tuple[list[Radio], int]:
    radios = [
        Radio(
            *(10 ** chance.uniform(low, low + 2) for low in (1, -1)), chance.randint(10, 999), bits
        )
        for bits in rivalries(chance, count, conflicts)
    ]
    return radios, chance.randint(1, sum(radios[i].most for i in split.widest(radios)))


def highs(radios: list[Radio], size: int) -> tuple[float, float]:
    """The least cost, and the seconds that it took."""
    count, most = len(radios), [radio.most for radio in radios]
    rows = [
        LinearConstraint([[1] * count + [0] * count], size, size),
        LinearConstraint(np.hstack([np.eye(count), -np.diag(most)]), ub=0),
    ]
    for a, b in itertools.combinations(range(count), 2):
        if radios[a].rivals >> b & 1:
            rows.append(LinearConstraint([[0] * count + [i in (a, b) for i in range(count)]], ub=1))
    costs = [radio.unit for radio in radios] + [radio.fixed for radio in radios]
    began = time.perf_counter()
    found = milp(
        costs,
        constraints=rows,
        integrality=np.ones(2 * count),
        bounds=Bounds(0, most + [1] * count),
        options={"mip_rel_gap": 0},
    )
    return found.fun, time.perf_counter() - began


def timed(method: split.Method, radios: list[Radio], size: int) -> tuple[float, float]:
    began = time.perf_counter()
    shares = method(radios, size)
    took = time.perf_counter() - began
    assert shares is not None and valid(radios, size, shares)
    return split.cost(radios, shares), took


def against_highs(runs: int) -> None:
    for count in (5, 16):
        chance = random.Random(count)
        problems = [instance(chance, count, 0.1) for _ in range(runs)]
        ours = [timed(split.exact, *problem) for problem in problems]
        theirs = [highs(*problem) for problem in problems]
        mine, peer = (1e6 * statistics.median(t for _, t in each) for each in (ours, theirs))
        aim = "50 µs" if count == 5 else ""
        compare(f"exact split over {count} radios, median", mine, "HiGHS", peer, "µs", aim)
        same = sum(abs(a - b) <= 1e-6 * b for (a, _), (b, _) in zip(ours, theirs, strict=True))
        print(f"  the same cost as HiGHS in {same} of {runs}")


def heuristics(runs: int) -> None:
    print(f"\n{'five radios, no conflicts':26}{'median':>9}{'optimal':>9}{'mean excess':>13}")
    chance = random.Random(1)
    problems = [instance(chance, 5, 0) for _ in range(runs)]
    best = [timed(split.exact, *problem)[0] for problem in problems]
    for name, method in split.METHODS.items():
        costs, times = zip(*(timed(method, *problem) for problem in problems), strict=True)
        excess = [cost / least - 1 for cost, least in zip(costs, best, strict=True)]
        optimal = statistics.fmean(over < 1e-9 for over in excess)
        median = 1e6 * statistics.median(times)
        print(f"{name:26}{median:6.1f} µs{optimal:9.0%}{statistics.fmean(excess):13.1%}")


def together(radios: list[Radio], size: int, chosen: list[int]) -> Shares:
    most = sum(radios[i].most for i in chosen)
    return [size * radio.most // most * (i in chosen) for i, radio in enumerate(radios)]


def greenbag(radios: list[Radio], size: int) -> Shares | None:
    order = sorted(range(len(radios)), key=lambda i: radios[i].unit)
    for count in range(1, len(radios) + 1):
        if sum(radios[i].most for i in order[:count]) >= size:
            return together(radios, size, order[:count])
    return None


def only(index: int, radios: list[Radio], size: int) -> Shares:
    return [size * (i == index) for i in range(len(radios))]


def baselines(runs: int) -> None:
    methods = {f"{link.name} alone": partial(only, i) for i, link in enumerate(REFERENCE)}
    methods |= {"GreenBag": greenbag, **split.METHODS}
    chance, forecasts = random.Random(2), [HoltWinters(ForecastConfig()) for _ in REFERENCE]
    drift, joules, missed, counted = [0.0] * len(REFERENCE), Counter(), Counter(), 0

    def radios(rates: list[float], margins: list[float], deadline: float) -> list[Radio]:
        return [
            Radio(
                WAKING[link.name][1],
                link.power / rate,
                split.reach(rate * (1 - margin), deadline - WAKING[link.name][0] - link.rtt),
            )
            for link, rate, margin in zip(REFERENCE, rates, margins, strict=True)
        ]

    while counted < runs:
        drift = [max(-0.3, min(0.3, each + chance.uniform(-0.15, 0.15))) for each in drift]
        rates = [link.rate / 8 * (1 + each) for link, each in zip(REFERENCE, drift, strict=True)]
        size, deadline = chance.randint(100_000, 8_000_000), chance.uniform(2, 16)
        truth = radios(rates, [0] * len(rates), deadline)
        if forecasts[0].count and sum(radio.most for radio in truth) >= size:
            counted += 1
            margins = [each.margin(DeadlinesConfig().margin) for each in forecasts]
            seen = radios([each.predict() for each in forecasts], margins, deadline)
            for name, method in methods.items():
                shares = method(seen, size) or together(seen, size, split.widest(seen))
                joules[name] += split.cost(truth, shares)
                missed[name] += any(n > radio.most for n, radio in zip(shares, truth, strict=True))
        for forecast, rate in zip(forecasts, rates, strict=True):
            forecast.observe(rate)
    print(f"\n{f'{runs} simulated files':26}{'modelled energy':>16}{'missed':>9}")
    for name in methods:
        print(f"{name:26}{joules[name] / runs:14.2f} J{missed[name] / runs:9.1%}")


def main() -> None:
    parser = argparse.ArgumentParser("scripts/bench split", description=__doc__)
    parser.add_argument("--runs", type=int, default=200, help="instances for HiGHS")
    runs = parser.parse_args().runs
    against_highs(runs)
    heuristics(10 * runs)
    baselines(25 * runs)


if __name__ == "__main__":
    main()
