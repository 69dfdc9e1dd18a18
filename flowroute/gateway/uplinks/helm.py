"""Turns the plan and the links' health into a course for each policy. Time is an argument.

It runs at every change of a link, with the plan that there is: a failover never waits for the
selector.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from flowroute.config.classes import Requirements, TrafficClass
from flowroute.config.model import Policy
from flowroute.gateway.uplinks.demand import Demand
from flowroute.links.discovery import FAMILIES
from flowroute.links.table import Link, State
from flowroute.planning.model import Choice, Flow, Plan, Uplink
from flowroute.planning.ranking import MARGINS
from flowroute.routing.state import Course

# A move ends a TCP connection, so it first waits to see whether the link comes back.
TCP_GRACE = 2.0
_UNFIT_HOLD, _LONGEST_UNFIT_HOLD = 10.0, 300.0
_FORGIVEN_AFTER = 600.0
_CALLS = (TrafficClass.REALTIME_VOICE, TrafficClass.BEST_EFFORT_VOICE)
_PATIENT = (TrafficClass.BEST_EFFORT_DATA, TrafficClass.SCAVENGER)
_SHARES = 10
_HOPE = {State.CAPTIVE: 1, State.DOWN: 2}


@dataclass(frozen=True, slots=True)
class View:
    """The links, now."""

    links: Mapping[str, Link]  # the cheapest first
    working: Mapping[str, Uplink]
    routes: Mapping[int, frozenset[str]]  # by family, the links that have a default route
    broken: Mapping[int, frozenset[str]]  # by family, those whose targets of that family all fail
    spared: frozenset[str] = frozenset()


@dataclass(slots=True)
class _Lapse:
    """One link's record against one set of requirements."""

    until: float
    hold: float = _UNFIT_HOLD
    breaking: bool = True


@dataclass(frozen=True, slots=True)
class _Field:
    """The links as one kind of policy sees them, in one family."""

    pool: tuple[str, ...]  # the best rank that has any: fit, steady, working, or merely there
    hopeless: bool  # nothing works
    stalled: frozenset[str]
    forbidden: frozenset[str]
    failed: frozenset[str]
    unfit: frozenset[str]
    held: frozenset[str]  # of the unfit, those whose figures are good again
    refuse: bool


@dataclass(slots=True)
class _Memory:
    lead: str | None = None
    spreading: bool = False
    leaving: dict[str, float] = field(default_factory=dict)


def flow_key(policy: str) -> str:
    """One flow stands for both IP versions."""
    return f"routed:{policy}"


class Helm:
    def __init__(self, demand: Demand) -> None:
        self.wake_at: float | None = None  # when a course changes by time alone
        self._demand = demand
        self._lapses: dict[tuple[Requirements, str], _Lapse] = {}
        self._memory: dict[tuple[str, int], _Memory] = {}
        self._barred: dict[str, frozenset[str]] = {}
        self._died_alone: set[str] = set()

    def flows(self, policies: Sequence[Policy], working: Mapping[str, Uplink]) -> list[Flow]:
        flows = []
        for policy in policies:
            load, current = self._demand.rates.get(policy.name, 0.0), None
            if load or policy.delivery.move_back:
                leads = (self._memory.get((policy.name, f), _Memory()).lead for f in FAMILIES)
                current = next((lead for lead in leads if lead in working), None)
            if load:
                # Bulk takes all that there is. That is no need, or it would seek ever wider links.
                load = min(load, 0.85 * working[current].bandwidth) if current else load
                load = max(load, policy.require.bandwidth or 0.0)
            barred = self._barred.get(policy.name, frozenset())
            flows.append(Flow(flow_key(policy.name), policy, load, current, barred, can_wait=False))
        return flows

    def courses(
        self, policies: Sequence[Policy], view: View, plan: Plan, now: float
    ) -> dict[tuple[str, int], Course]:
        self.wake_at = None
        # When every link seems dead, the targets may be. A link that died before them is no hope.
        down = {name for name, link in view.links.items() if link.state is State.DOWN}
        self._died_alone = down if view.working else down & self._died_alone
        surveys: dict[object, list[_Field]] = {}
        courses: dict[tuple[str, int], Course] = {}
        memory: dict[tuple[str, int], _Memory] = {}
        self._barred = {}
        for policy in policies:
            kind = (policy.uplinks, policy.require)
            if (fields := surveys.get(kind)) is None:
                fields = surveys[kind] = [self._survey(policy, view, f, now) for f in FAMILIES]
            choice = plan.choices.get(flow_key(policy.name), Choice())
            for family, seen in zip(FAMILIES, fields, strict=True):
                key = policy.name, family
                memory[key] = self._memory.get(key) or _Memory()
                courses[key] = self._course(policy, seen, choice, view, memory[key], now)
            self._barred[policy.name] = self._out_of_bounds(fields, view)
        self._memory = memory
        return courses

    @staticmethod
    def _out_of_bounds(fields: Sequence[_Field], view: View) -> frozenset[str]:
        """What the selector cannot see: a portal, no route, or a lapse that is still held."""
        barred = set(view.working)
        for family, seen in zip(FAMILIES, fields, strict=True):
            barred -= view.routes[family] - seen.failed - seen.held
        return frozenset(barred)

    def _survey(self, policy: Policy, view: View, family: int, now: float) -> _Field:
        links = view.links
        allowed = [n for n in links if policy.uplinks is None or n in policy.uplinks]
        usable = [n for n in allowed if n not in view.spared]
        there = [n for n in usable if n in view.routes[family]]
        alive = [n for n in there if links[n].state not in _HOPE and n not in view.broken[family]]
        working = [n for n in alive if n in view.working]
        steady = [n for n in working if not view.working[n].last_resort]
        lapsed = {n for n in working if self._lapsed(policy.require, links[n], view, now)}
        fit = [n for n in steady if n not in lapsed and _meets(policy.require, view.working[n])]
        unfit = lapsed if fit else _far_worse(policy.require, lapsed, steady, view)
        hope = {n: (_HOPE.get(links[n].state, 0), n in self._died_alone) for n in there}
        hopes = [n for n in there if hope[n] == min(hope.values())]
        return _Field(
            pool=tuple(fit or [n for n in steady if n not in unfit] or working or hopes),
            hopeless=not working,
            stalled=frozenset(
                n for n in alive if n not in working and links[n].state is State.DEGRADED
            ),
            forbidden=frozenset(links) - frozenset(usable),
            failed=frozenset(usable) - frozenset(alive) if working else frozenset(),
            unfit=frozenset(unfit),
            held=frozenset(n for n in lapsed if fit and _meets(policy.require, view.working[n])),
            refuse=policy.uplinks is not None or bool(view.spared & view.routes[family]),
        )

    def _lapsed(self, require: Requirements, link: Link, view: View, now: float) -> bool:
        """A link that clearly broke a requirement must meet it for a while, longer each time."""
        lapse = self._lapses.get((require, link.name))
        if link.settled and _clearly_breaks(require, view.working[link.name]):
            if lapse is None or (not lapse.breaking and now - lapse.until > _FORGIVEN_AFTER):
                lapse = self._lapses[require, link.name] = _Lapse(now)
            elif now >= lapse.until and not lapse.breaking:
                lapse.hold = min(2 * lapse.hold, _LONGEST_UNFIT_HOLD)
            lapse.breaking, lapse.until = True, now + lapse.hold
            return True
        if lapse is None:
            return False
        if lapse.breaking:
            lapse.breaking, lapse.until = False, now + lapse.hold
        return self._before(lapse.until, now)

    def _before(self, moment: float, now: float) -> bool:
        if now < moment:
            self.wake_at = min(moment, self.wake_at or moment)
        return now < moment

    def _course(
        self, policy: Policy, seen: _Field, choice: Choice, view: View, memory: _Memory, now: float
    ) -> Course:
        lead = self._lead(policy, seen, choice, view, memory.lead, now)
        memory.lead = lead
        leave = set(seen.failed | seen.unfit)
        # Best-effort TCP is better off slow than cut, so it leaves only a link that has failed.
        fragile = set(seen.failed if policy.traffic_class in _PATIENT else leave)
        if policy.delivery.move_back and not seen.hopeless and not _starting(view):
            leave = fragile = set(view.links) - {lead}
        memory.leaving = {name: memory.leaving.get(name, now) for name in fragile}
        overdue = {
            n for n, since in memory.leaving.items() if not self._before(since + TCP_GRACE, now)
        }
        shares = self._shares(policy, seen, lead, view, memory) if lead else ()
        return Course(
            shares, seen.refuse and not shares, seen.forbidden | leave, seen.forbidden | overdue
        )

    def _lead(
        self, policy: Policy, seen: _Field, choice: Choice, view: View, old: str | None, now: float
    ) -> str | None:
        wishes = [choice.primary, choice.backup, *choice.fit, old]
        together = policy.traffic_class in _CALLS or policy.delivery.move_back
        if together and old in seen.stalled:
            return old  # a stall is no verdict
        if policy.traffic_class in _CALLS and not policy.delivery.move_back:
            # A call's later connections join its first, while the link has room for them.
            rate = self._demand.rates.get(policy.name, 0.0)
            if busiest := self._demand.busiest(policy.name, now):
                roomy = [n for n in (busiest, old) if n and n in view.working]
                wishes = [n for n in roomy if rate < 0.8 * view.working[n].bandwidth] + wishes
                self._before(now + 2, now)
        if seen.hopeless:
            wishes = []
        return next((name for name in (*wishes, *seen.pool) if name in seen.pool), None)

    def _shares(
        self, policy: Policy, seen: _Field, lead: str, view: View, memory: _Memory
    ) -> tuple[tuple[str, int], ...]:
        rate, use = self._demand.rates.get(policy.name), self._demand.use
        together = policy.traffic_class in _CALLS or policy.delivery.move_back
        if not rate or together or seen.hopeless or len(seen.pool) < 2:
            memory.spreading = False
            return ((lead, 1),)
        widths = {name: view.working[name].bandwidth for name in seen.pool}
        crowded = use.get(lead, 0.0) >= 0.8 * widths[lead] and rate >= 0.2 * widths[lead]
        memory.spreading = crowded or rate >= (0.5 if memory.spreading else 0.7) * widths[lead]
        if not memory.spreading:
            return ((lead, 1),)
        room = {n: max(width - use.get(n, 0.0), 0.02 * width) for n, width in widths.items()}
        weights = ((n, round(_SHARES * each / sum(room.values()))) for n, each in room.items())
        return tuple((name, weight) for name, weight in weights if weight) or ((lead, 1),)


def _starting(view: View) -> bool:
    return any(
        link.state is State.PROBING and n not in view.spared for n, link in view.links.items()
    )


def _figures(require: Requirements, link: Uplink) -> list[tuple[str, float, float]]:
    bounds = {"rtt": require.rtt, "jitter": require.jitter, "loss": require.loss}
    return [(n, getattr(link, n), bound) for n, bound in bounds.items() if bound is not None]


def _clearly_breaks(require: Requirements, link: Uplink) -> bool:
    return any(value > bound * MARGINS[name] for name, value, bound in _figures(require, link))


def _far_worse(require: Requirements, lapsed: set[str], steady: list[str], view: View) -> set[str]:
    """Where no link is fit, those that are so much worse than the best that a move is worth it."""

    def excess(name: str) -> float:
        figures = _figures(require, view.working[name])
        return max([1.0, *(value / max(bound, 1e-4) for _, value, bound in figures)])

    least = min(map(excess, steady), default=math.inf)
    return {name for name in lapsed if excess(name) > 3 * least}


def _meets(require: Requirements, link: Uplink) -> bool:
    """Within the selector's margins, so that a link which it keeps for a flow is kept."""
    wide = link.bandwidth * MARGINS["bandwidth"] >= (require.bandwidth or 0.0)
    return wide and not _clearly_breaks(require, link)
