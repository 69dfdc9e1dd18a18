"""Spreads backlogs over uplinks and rounds, so that dear uplinks carry no more than they must."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from flowroute.config.classes import Preference
from flowroute.config.model import Policy
from flowroute.planning import rounds
from flowroute.planning.carriers import Carrier, bits, tariffs
from flowroute.planning.rounds_model import Interface, Service, Supply

# A bundle with any other preference takes every uplink.
THRIFTY = (Preference.COST, Preference.ENERGY)
# A plan is made on the control loop. This many steps take a few milliseconds at worst.
_EFFORT = 300
# TCP, IP and TLS headers and the acknowledgements, which a provider counts against a quota.
_HEADERS = 0.08


@dataclass(frozen=True, slots=True)
class Backlog:
    policy: Policy
    size: int  # as it will travel, with what the feed is forecast to add meanwhile
    allowed: frozenset[str]


@dataclass(frozen=True, slots=True)
class Spread:
    shares: Mapping[str, int]  # by uplink, the cheapest first
    rounds: int
    flat_out: frozenset[str]  # the others take an equal part of their share in each round


def round_length(backlog_time: float) -> float:
    return min(60.0, max(0.5, backlog_time / 30))


def plan(
    carriers: Sequence[Carrier],
    backlogs: Sequence[Backlog],
    count: int,
    length: float,
    algorithm: str,
) -> list[Spread | None]:
    """For `count` rounds of `length` seconds. None where the quotas do not suffice.

    Of two rivals, only the one that is ready sooner takes part. Policies with the same preference
    see the same costs, so they are planned together; the next preference gets what they leave.
    """
    carriers = _without_rivals(carriers)
    spreads: list[Spread | None] = [None] * len(backlogs)
    booked = [0] * len(carriers)
    able = [n for n, backlog in enumerate(backlogs) if bits(carriers, backlog.allowed)]
    for prefer in sorted({backlogs[n].policy.prefer for n in able}):
        group = [n for n in able if backlogs[n].policy.prefer is prefer]
        costs = tariffs(carriers, prefer)
        interfaces = [
            Interface(fixed, [_supply(each, unit, taken, count, length)])
            for each, (fixed, unit), taken in zip(carriers, costs, booked, strict=True)
        ]
        services = [Service([backlogs[n].size], bits(carriers, backlogs[n].allowed)) for n in group]
        found = rounds.spread(interfaces, services, count, algorithm, _EFFORT)
        if found is None:
            continue
        order = sorted(range(len(carriers)), key=lambda i: costs[i][1])
        for n, (amounts,) in zip(group, found[1], strict=True):
            shares = {carriers[i].name: amounts[i] for i in order if amounts[i]}
            booked = [taken + amount for taken, amount in zip(booked, amounts, strict=True)]
            # Waiting saves nothing on the cheapest, nor on an awake link that is as cheap.
            least = min(costs[i][1] for i in order if amounts[i])
            flat_out = frozenset(
                each.name
                for each, (_, unit), amount in zip(carriers, costs, amounts, strict=True)
                if each.name in backlogs[n].allowed
                and (amount or not each.wake_time)
                and (found[0] > count or math.isclose(unit, least, rel_tol=0.01, abs_tol=1e-5))
            )
            spreads[n] = Spread(shares, found[0], flat_out)
    return spreads


def _without_rivals(carriers: Sequence[Carrier]) -> list[Carrier]:
    chosen: list[Carrier] = []
    for each in sorted(carriers, key=lambda each: each.wake_time):
        if each.rivals.isdisjoint(other.name for other in chosen):
            chosen.append(each)
    return chosen


def _supply(carrier: Carrier, unit: float, taken: int, count: int, length: float) -> Supply:
    """A byte draws on the rate, which each round renews, and on the quota, which none does."""
    payload = max(1.0, carrier.rate * (1 - carrier.margin) * length - taken / count)
    quota = max(0.0, carrier.quota - taken * (1 + _HEADERS))
    return Supply(payload * (1 + _HEADERS), unit, _HEADERS, quota)
