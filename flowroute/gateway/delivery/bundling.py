"""The stage that gives files with a deadline or a bundle their uplinks, and asks for radios."""

import logging
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from flowroute.config.classes import Preference
from flowroute.config.model import Config, Policy
from flowroute.config.units import format_duration, format_rate, format_size
from flowroute.gateway.delivery import parcels
from flowroute.gateway.delivery.backlogs import Rounds
from flowroute.gateway.delivery.forecasts import Forecasts
from flowroute.gateway.delivery.radios import Radios, Sleeper
from flowroute.gateway.delivery.stages import Carriage, Stage, View
from flowroute.gateway.loop import Loop, Timer
from flowroute.planning import deadlines
from flowroute.planning.backlogs import Backlog
from flowroute.planning.carriers import Carrier, fitting, outrun, tariffs
from flowroute.planning.deadlines import Allotment, Parcel
from flowroute.planning.model import Flow
from flowroute.text import printable

log = logging.getLogger(__name__)

_EARLY = 1.0  # a radio is up this long before a forecast arrival
_SURE_AFTER = 0.25  # a new flow takes a moment to learn how its file compresses
_NEXT_WRITE = 1  # byte: stands for what a growing file will add, which needs a route beforehand
# Urgencies. Those in time go by their due time, which on the monotonic clock is far below this.
_IN_TIME, _HOPELESS = -1e10, -0.5


@dataclass(slots=True)
class _Record:
    """What is remembered of one flow."""

    policy: Policy
    name: str = ""
    sent: Counter[str] = field(default_factory=Counter)
    due: float | None = None
    shares: Mapping[str, int] = field(default_factory=dict)
    all_out: bool = False
    shortfall: int = 0
    short_since: float | None = None
    warning: str | None = None
    logged: str | None = None  # the file that the log has warned of

    @property
    def alarming(self) -> bool:
        """A policy with on_time expects to miss some, and has its own warning."""
        return self.warning is not None and self.policy.delivery.on_time is None


class Bundling(Stage):
    def __init__(
        self,
        config: Config,
        loop: Loop,
        radios: Radios,
        forecasts: Forecasts,
        steer: Callable[[], None],
    ) -> None:
        self._config, self._loop, self._steer = config, loop, steer
        self._radios, self._forecasts = radios, forecasts
        self._rounds = Rounds()
        self._records: dict[str, _Record] = {}
        self._appeared: Mapping[str, int] = {}
        self._carriers: Sequence[Carrier] = ()
        self._sleepers: Mapping[str, Sleeper] = {}
        self._timer: Timer | None = None

    def reconfigure(self, config: Config) -> None:
        self._config = config
        self._forecasts.reconfigure(config)

    def adjust(self, view: View) -> None:
        policies = (*self._config.policies, *(carriage.policy for carriage in view.carriages))
        if not self._radios and not any(p.delivery.bundle or p.delivery.deadline for p in policies):
            self._records = {}
            return
        self._forecasts.learn(view)
        self._sleepers = self._radios.sleepers()
        self._carriers = self._forecasts.carriers(view, self._sleepers)
        moved = self._remember(view)
        timed = [each for each in view.carriages if _has_time(each, view.now)]
        others = [each for each in view.carriages if not _has_time(each, view.now)]
        wanted = self._meet_deadlines(view, timed)
        self._bundle(view, [each for each in others if each.policy.delivery.bundle])
        self._finish_together(view)
        if self._radios:
            busy = [c for c in view.carriages if c.key in moved or _left(c)]
            self._radios.want([*wanted, *self._needed(view, busy)])

    def _remember(self, view: View) -> set[str]:
        """Returns the flows that have sent something since the last time."""
        records, moved = {}, set()
        for carriage in view.carriages:
            record = self._records.get(carriage.key) or _Record(carriage.policy)
            records[carriage.key] = record
            record.name = carriage.files[0].name
            if sent := Counter(carriage.sent) - record.sent:
                record.sent += sent
                moved.add(carriage.key)
                if record.due is None:
                    self._rounds.spend(carriage.policy.name, sent)
            if not _has_time(carriage, view.now):
                record.due, record.shares, record.shortfall = None, {}, 0
                record.warning = (
                    _missed(record, carriage) if carriage.policy.delivery.deadline else None
                )
        self._records = records
        return moved

    def _allowed(self, policy: Policy, awake: frozenset[str]) -> frozenset[str]:
        names = awake.union(self._sleepers).intersection(each.name for each in self._carriers)
        return names if policy.uplinks is None else names.intersection(policy.uplinks)

    # Deadlines.

    def _meet_deadlines(self, view: View, carriages: list[Carriage]) -> list[str]:
        """Returns the uplinks that the plan needs on, now or very soon."""
        owners: list[Carriage] = []
        real: list[Parcel] = []
        last = {c.policy.name: c for c in sorted(carriages, key=lambda c: _due(c, view.now))}
        fits = {name: fitting(self._carriers, c.policy) for name, c in last.items()}
        for carriage in carriages:
            policy, allowed = carriage.policy, self._allowed(carriage.policy, carriage.usable)
            pieces = self._pieces(view, carriage, last[policy.name] is carriage)
            fit = fits[policy.name] & allowed
            real += [Parcel(policy, n, due, allowed, fit, carriage.uplink) for due, n in pieces]
            owners += [carriage] * len(pieces)
        coming = self._coming(view, real)
        found = deadlines.plan(self._carriers, real + coming, self._config.deadlines.algorithm)
        allotted: dict[str, list[Allotment]] = defaultdict(list)
        for owner, allotment in zip(owners, found, strict=False):
            allotted[owner.key].append(allotment)
        for carriage in carriages:
            self._route(carriage, allotted[carriage.key], view.now)
        return [
            name
            for parcel, allotment in zip(real + coming, found, strict=True)
            for name in allotment.shares
            if parcel.size > _NEXT_WRITE and parcel.start <= self._radios.wake_time(name) + _EARLY
        ]

    def _pieces(self, view: View, carriage: Carriage, last: bool) -> list[tuple[float, int]]:
        """The policy's last flow stands in for its files that wait, which it holds up."""
        policy, pieces = carriage.policy, []
        for file in carriage.files:
            left = (file.due or 0.0) - view.now if file.unsent else 0.0
            size = self._forecasts.unsent(carriage, file.unsent) or _NEXT_WRITE * file.growing
            # New data of a growing file is stuck behind its late data, so that must go as well.
            pieces.append((left if left > 0 else policy.delivery.deadline or 0.0, size))
        pieces += [
            (due - view.now, self._forecasts.shrunk(policy.name, size))
            for due, size in view.pressing.get(policy.name, {}).items()
            if last and due > view.now
        ]
        return parcels.merged(pieces)

    def _coming(self, view: View, real: list[Parcel]) -> list[Parcel]:
        outlooks, coming = self._forecasts.outlooks(view.now), list[Parcel]()
        for policy in self._config.policies:
            if policy.delivery.deadline and policy.name in outlooks:
                allowed = self._allowed(policy, frozenset(view.uplinks))
                fit = fitting(self._carriers, policy) & allowed
                dues = (parcel.due for parcel in real)
                coming += parcels.forecast(policy, outlooks[policy.name], dues, allowed, fit)
        if self._timer is not None:
            self._timer.cancel()
        if coming and self._radios:
            self._timer = self._loop.later(_EARLY / 2, self._steer)
        return coming

    def _route(self, carriage: Carriage, allotments: list[Allotment], now: float) -> None:
        record, bundle = self._records[carriage.key], carriage.policy.delivery.bundle
        record.due = _due(carriage, now)
        if allotments:  # else all is on its way, and the route stays as it is
            shares = sum((Counter(each.shares) for each in allotments), Counter[str]())
            if shares and not bundle:
                rates = {each.name: each.rate for each in self._carriers}
                shares = Counter({max(shares, key=rates.__getitem__): shares.total()})
            record.shares, record.all_out = shares, any(each.all_out for each in allotments)
            record.shortfall = sum(each.shortfall for each in allotments)
            _judge(record, now)
        choice = carriage.choice
        if choice.primary is None:
            return
        costs = tariffs(self._carriers, carriage.policy.prefer)
        unit = {each.name: cost for each, (_, cost) in zip(self._carriers, costs, strict=True)}
        planned = sorted(unit.keys() & record.shares.keys(), key=unit.__getitem__)
        primary = next((name for name in planned if name in carriage.usable), choice.primary)
        stripes: dict[str, int | None] = {}
        for name in planned if bundle and len(planned) > 1 else ():
            unlimited = record.all_out or name == planned[0]
            stripes[name] = None if unlimited else record.shares[name] * bool(allotments)
        # While a cheaper radio wakes in good time, a dearer link is not to take its place.
        dearer = bool(allotments and planned) and unit.get(primary, 0.0) > unit[planned[-1]]
        hopeless = bool(allotments and allotments[0].shortfall)
        carriage.route = replace(
            carriage.route,
            primary=primary,
            backup=choice.backup if primary == choice.primary else choice.primary,
            stripes=stripes,
            urgency=_HOPELESS if hopeless else _IN_TIME + record.due,
            hold=dearer and not record.all_out and planned[0] in self._sleepers,
        )

    # Bundles without a deadline, or past it.

    def _bundle(self, view: View, carriages: list[Carriage]) -> None:
        thrifty: dict[str, list[Carriage]] = defaultdict(list)
        for carriage in carriages:
            if carriage.policy.prefer in (Preference.COST, Preference.ENERGY):
                thrifty[carriage.policy.name].append(carriage)
            elif carriage.choice.primary:
                carriage.route = replace(carriage.route, stripes=self._every_link(view, carriage))
        grew = any(view.appeared.get(name) != self._appeared.get(name) for name in thrifty)
        self._appeared, settings = dict(view.appeared), self._config.deadlines
        seconds = self._rounds.seconds_left(settings, grew, view.now)
        outlooks, backlogs = self._forecasts.outlooks(view.now), {}
        for name, (first, *_) in thrifty.items():
            size = sum(self._forecasts.unsent(each, _left(each)) for each in thrifty[name])
            pressing = sum(view.pressing.get(name, {}).values())
            size += self._forecasts.shrunk(name, max(0, view.waiting.get(name, 0) - pressing))
            if name in outlooks and not first.policy.delivery.deadline:
                size += round(outlooks[name].within(seconds))
            allowed = self._allowed(first.policy, first.usable)
            fit = fitting(self._carriers, first.policy) & allowed
            backlogs[name] = Backlog(first.policy, max(1, size), fit or allowed)
        self._rounds.plan(self._carriers, backlogs, settings, view.now)
        for name, flows in thrifty.items():
            # One flow takes the rations: the tail of each striped file may be sent twice.
            longest = max(flows, key=_left)
            for carriage in flows:
                stripes = self._rounds.stripes(name, rations=carriage is longest)
                if carriage.choice.primary:
                    carriage.route = replace(carriage.route, stripes=stripes)

    def _every_link(self, view: View, carriage: Carriage) -> dict[str, int | None]:
        """A radio is woken only if the work would outlast its waking."""
        policy, allowed = carriage.policy, self._allowed(carriage.policy, carriage.usable)
        size = _left(carriage) + self._forecasts.shrunk(
            policy.name, view.waiting.get(policy.name, 0)
        )
        seconds = size / max(1.0, sum(c.rate for c in self._carriers if c.name in carriage.usable))
        stripes: dict[str, int | None] = {carriage.choice.primary or "": None}
        for each in sorted(self._carriers, key=lambda each: (each.wake_time, -each.rate)):
            link = each.link
            prompt = not link.last_resort and link.rtt <= (policy.require.rtt or link.rtt)
            worth = each.name in carriage.usable or seconds > each.delay()
            if each.name in allowed and prompt and worth and each.rivals.isdisjoint(stripes):
                stripes[each.name] = None
        return stripes

    def _finish_together(self, view: View) -> None:
        """A distant link that runs flat out stops a little before the others."""
        left = Counter(view.waiting)
        for carriage in view.carriages:
            left[carriage.policy.name] += _left(carriage)
        for carriage in view.carriages:
            stripes = carriage.route.stripes
            running = {name for name in carriage.usable if stripes.get(name, 0) is None}
            links = [each for each in self._carriers if each.name in running]
            if beaten := outrun(links, left[carriage.policy.name]):
                kept = {name: more for name, more in stripes.items() if name not in beaten}
                carriage.route = replace(carriage.route, stripes=kept)

    # Radios.

    def _needed(self, view: View, busy: list[Carriage]) -> list[str]:
        """Uplinks in use come first, or rivals would keep displacing each other."""
        in_use, wished = [], []
        for carriage in busy:
            route, policy = carriage.route, carriage.policy
            if route.primary and not route.hold:
                in_use.append(route.primary)
            if carriage.choice.waiting or not carriage.usable:
                wished += self._radios.by_hope(policy.uplinks or self._config.uplinks)
            elif not _has_time(carriage, view.now):
                wished += [name for name, more in route.stripes.items() if more != 0]
                links = [view.uplinks[name] for name in carriage.usable]
                flow = Flow(carriage.key, policy, current=carriage.uplink)
                better = self._radios.better(links, flow)
                seconds = 8 * _left(carriage) / max(link.bandwidth for link in links)
                lasts = any(file.growing for file in carriage.files) or carriage.choice.unmet
                if better and (lasts or seconds > self._radios.wake_time(better)):
                    wished.append(better)
        return list(dict.fromkeys([*in_use, *wished]))

    # Telling.

    def warnings(self) -> list[str]:
        found = [str(record.warning) for record in self._records.values() if record.alarming]
        return [f"{found[0]} (and {len(found) - 1} more)"] if len(found) > 1 else found

    def status(self) -> dict[str, Any]:
        now, settings = time.monotonic(), self._config.deadlines
        plans = [
            {
                "flow": key,
                "name": record.name,
                "due_in_s": round(record.due - now, 3),
                "shares": dict(record.shares),
                "shortfall_bytes": record.shortfall,
            }
            for key, record in self._records.items()
            if record.due is not None
        ]
        backlogs = {
            name: {"shares": each.shares, "rounds": each.rounds, "round_s": self._rounds.length}
            for name, each in self._rounds.spreads.items()
        }
        return {
            "deadlines": {
                "algorithm": settings.algorithm,
                "backlog_algorithm": settings.backlog_algorithm,
                "plans": plans,
                "backlogs": backlogs,
                "forecasts": self._forecasts.status(now),
            }
        }

    def explain(self, flow: str | None, policy: Policy) -> list[str]:
        record, settings = self._records.get(flow or ""), self._config.deadlines
        delivery, spread = policy.delivery, self._rounds.spreads.get(policy.name)
        if record and record.due is not None:
            left = format_duration(max(0.0, record.due - time.monotonic()))
            how = "no margin is left, so it takes all it can" if record.all_out else "in time"
            lines = [f"Due in {left}; {settings.algorithm} plans {_listed(record.shares)}: {how}."]
        elif delivery.deadline and not record:
            which = "uplinks" if delivery.bundle else "one uplink"
            lines = [
                f"Due {format_duration(delivery.deadline)} after it appears; {settings.algorithm}"
                f" then picks the {which} that will do, preferring {policy.prefer}."
            ]
        elif not delivery.bundle:
            return [f"{record.warning}."] if record and record.warning else []
        elif policy.prefer not in (Preference.COST, Preference.ENERGY):
            lines = ["Bundled over every allowed uplink that is steady and quick enough."]
        elif record and spread:
            lines = [
                f"{settings.backlog_algorithm} spreads the policy's backlog over {spread.rounds}"
                f" rounds of {format_duration(self._rounds.length)}: {_listed(spread.shares)}."
            ]
        else:
            lines = [
                f"Bundled over the cheapest uplinks; {settings.backlog_algorithm} adds dearer ones"
                f" for a backlog of more than {format_duration(settings.backlog_time)}."
            ]
        rates = ", ".join(
            f"{each.name} {format_rate(each.link.bandwidth)} less {each.margin:.0%}"
            + (f" after {format_duration(each.wake_time)} to wake" if each.wake_time else "")
            for each in self._carriers
            if policy.uplinks is None or each.name in policy.uplinks
        )
        lines += [f"Forecast: {rates}."] if rates else []
        return lines + ([f"{record.warning}."] if record and record.warning else [])


def _judge(record: _Record, now: float) -> None:
    if record.shortfall <= _NEXT_WRITE:
        record.short_since = record.warning = None
        return
    record.short_since = record.short_since or now
    if now - record.short_since >= _SURE_AFTER:
        record.warning = printable(
            f"{record.name} cannot meet its deadline: by the forecast about"
            f" {format_size(record.shortfall)} of policy {record.policy.name} will be late."
            " It is still sent"
        )
        if record.alarming and record.logged != record.name:
            record.logged = record.name
            log.warning("%s", record.warning)


def _has_time(carriage: Carriage, now: float) -> bool:
    return bool(carriage.policy.delivery.deadline and not carriage.late) and any(
        file.growing or file.due is None or file.due > now for file in carriage.files
    )


def _due(carriage: Carriage, now: float) -> float:
    dues = (file.due for file in carriage.files if file.due is not None)
    return min(dues, default=now + (carriage.policy.delivery.deadline or 0.0))


def _left(carriage: Carriage) -> int:
    return sum(file.unsent for file in carriage.files)


def _missed(record: _Record, carriage: Carriage) -> str:
    return printable(
        f"{record.name} is late for the deadline of {carriage.policy.name}. It is still sent"
    )


def _listed(shares: Mapping[str, int]) -> str:
    return ", ".join(f"{format_size(size)} on {name}" for name, size in shares.items()) or "nothing"
