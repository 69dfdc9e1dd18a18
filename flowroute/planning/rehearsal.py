"""What the deadline and backlog plans would give files on links that never change.

Each file is planned once, as it appears, behind those that came before. Radios do not go back to
sleep. Energy is modelled.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from flowroute.config.model import DeadlinesConfig
from flowroute.planning import backlogs, deadlines, split
from flowroute.planning.carriers import Carrier, bits, fitting
from flowroute.planning.simulation import Demand


@dataclass(frozen=True, slots=True)
class Trip:
    demand: Demand
    shares: Mapping[str, float]  # bytes; none if no allowed uplink could take it
    end: float | None

    @property
    def late(self) -> bool:
        deadline = self.demand.policy.delivery.deadline
        return deadline is not None and (
            self.end is None or self.end > self.demand.start + deadline
        )


@dataclass(frozen=True, slots=True)
class Rehearsal:
    trips: Sequence[Trip]
    sent: Mapping[str, float]
    money: float
    energy: float


def concerns(demand: Demand) -> bool:
    return bool(demand.size and (demand.policy.delivery.bundle or demand.policy.delivery.deadline))


def rehearse(
    carriers: Sequence[Carrier], demands: Sequence[Demand], settings: DeadlinesConfig
) -> Rehearsal:
    free = {each.name: 0.0 for each in carriers}  # when each has done what it was given
    sent = dict.fromkeys(free, 0.0)
    trips = []
    ordered = sorted(demands, key=lambda demand: demand.start)
    for start, group in itertools.groupby(ordered, lambda demand: demand.start):

        def links(now: float = start) -> dict[str, Carrier]:
            return {each.name: _as_at(each, now, free, sent) for each in carriers}

        for demand, shares, least in _plans(links, list(group), settings):
            state, ends = links(), []
            for name, share in shares.items():
                free[name] = start + state[name].wake_time + share / state[name].rate
                sent[name] += share
                ends.append(max(start + least, free[name] + state[name].link.rtt))
            trips.append(Trip(demand, shares, max(ends, default=None)))
    used = [(each, sent[each.name]) for each in carriers if sent[each.name]]
    money = sum(size * each.link.cost_per_gb / 1e9 for each, size in used)
    energy = sum(each.wake_energy + size / each.rate * each.link.power for each, size in used)
    return Rehearsal(trips, sent, money, energy)


def _as_at(
    each: Carrier, now: float, free: Mapping[str, float], sent: Mapping[str, float]
) -> Carrier:
    """A link that is still busy is like one that has yet to wake."""
    rival_free = max((free[name] for name in each.rivals), default=0.0)
    awake = free[each.name] > rival_free
    wait = free[each.name] - now if awake else max(0.0, rival_free - now) + each.wake_time
    return replace(
        each,
        wake_time=max(0.0, wait),
        wake_energy=0.0 if awake else each.wake_energy,
        quota=max(0.0, each.quota - sent[each.name]),
    )


def _plans(
    links: Callable[[], dict[str, Carrier]], demands: list[Demand], settings: DeadlinesConfig
) -> Iterator[tuple[Demand, Mapping[str, float], float]]:
    """Each file with its shares, and the time over which they are spread."""
    carriers = list(links().values())
    timed = [demand for demand in demands if demand.policy.delivery.deadline]
    parcels = [
        deadlines.Parcel(
            demand.policy,
            round(demand.size),
            demand.policy.delivery.deadline or 0.0,
            _allowed(carriers, demand),
            fitting(carriers, demand.policy),
        )
        for demand in timed
    ]
    found = zip(timed, parcels, deadlines.plan(carriers, parcels, settings.algorithm), strict=True)
    for demand, _, allotment in sorted(
        found, key=lambda f: (f[2].shortfall > 0, deadlines.turn(f[1]))
    ):
        yield demand, _flat_out(links(), demand) if allotment.all_out else allotment.shares, 0.0
    thrifty: dict[str, list[Demand]] = {}
    for demand in demands:
        if demand.policy.delivery.deadline:
            continue
        if demand.policy.prefer in backlogs.THRIFTY:
            thrifty.setdefault(repr(demand.policy), []).append(demand)
        else:
            yield demand, _flat_out(links(), demand), 0.0
    carriers, length = list(links().values()), backlogs.round_length(settings.backlog_time)
    waiting = [
        backlogs.Backlog(
            group[0].policy,
            round(sum(demand.size for demand in group)),
            fitting(carriers, group[0].policy) or _allowed(carriers, group[0]),
        )
        for group in thrifty.values()
    ]
    count = max(1, round(settings.backlog_time / length))
    spreads = backlogs.plan(carriers, waiting, count, length, settings.backlog_algorithm)
    for group, backlog, spread in zip(thrifty.values(), waiting, spreads, strict=True):
        for demand in group:
            shares = spread.shares if spread else {}
            part = {name: share * demand.size / backlog.size for name, share in shares.items()}
            rationed = spread and not spread.flat_out.issuperset(shares)
            yield demand, part, spread.rounds * length if spread and rationed else 0.0


def _allowed(carriers: Sequence[Carrier], demand: Demand) -> frozenset[str]:
    return frozenset(demand.policy.uplinks or (each.name for each in carriers))


def _flat_out(links: Mapping[str, Carrier], demand: Demand) -> Mapping[str, float]:
    """The shares with which the widest set of uplinks finishes together."""
    carriers = [each for name, each in links.items() if name in (demand.policy.uplinks or links)]
    radios = [
        split.Radio(
            0,
            0,
            round(each.rate),
            bits(carriers, each.rivals) if demand.policy.delivery.bundle else ~(1 << i),
        )
        for i, each in enumerate(carriers)
    ]
    chosen = sorted((carriers[i] for i in split.widest(radios)), key=lambda each: each.wake_time)
    while chosen:
        waited = sum(each.rate * each.wake_time for each in chosen)
        end = (demand.size + waited) / sum(each.rate for each in chosen)
        if end > chosen[-1].wake_time:
            return {each.name: each.rate * (end - each.wake_time) for each in chosen}
        chosen.pop()
    return {}
