"""Gives each flow with a deadline the uplinks that it needs to be in time."""

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from flowroute.config.model import Config, DeadlinesConfig, Policy
from flowroute.config.units import format_duration, format_size
from flowroute.gateway.delivery import parcels
from flowroute.gateway.delivery.forecasts import Forecasts, Offer
from flowroute.gateway.delivery.stages import Carriage, View, listed
from flowroute.planning import deadlines
from flowroute.planning.carriers import tariffs
from flowroute.planning.deadlines import OVERTIME, Allotment, Parcel
from flowroute.text import printable

log = logging.getLogger(__name__)

NEXT_WRITE = 1  # byte: stands for what a growing file will add, which needs a route beforehand
_SURE_AFTER = 0.25  # a new flow takes a moment to learn how its file compresses
# Urgencies. Those in time go by their due time, which on the monotonic clock is far below this.
_IN_TIME, _HOPELESS = -1e10, -0.5

Booking = tuple[Parcel, Allotment]


@dataclass(slots=True)
class _Record:
    """What is remembered of one flow."""

    policy: Policy
    name: str = ""
    due: float | None = None  # while it has a plan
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

    def follow(
        self, carriage: Carriage, offer: Offer, allotments: Sequence[Allotment], now: float
    ) -> None:
        self.due = _due(carriage, now)
        if not allotments:  # all is on its way
            return
        shares = sum((Counter(each.shares) for each in allotments), Counter[str]())
        if shares and not self.policy.delivery.bundle:
            rates = {each.name: each.rate for each in offer.carriers}
            shares = Counter({max(shares, key=rates.__getitem__): shares.total()})
        self.shares, self.all_out = shares, any(each.all_out for each in allotments)
        self.shortfall = sum(each.shortfall for each in allotments)
        self._judge(now)

    def _judge(self, now: float) -> None:
        if self.shortfall <= NEXT_WRITE:
            self.short_since = self.warning = None
            return
        self.short_since = self.short_since or now
        if now - self.short_since >= _SURE_AFTER:
            self.warning = printable(
                f"{self.name} cannot meet its deadline: by the forecast about"
                f" {format_size(self.shortfall)} of policy {self.policy.name} will be late."
                " It is still sent"
            )
            if self.alarming and self.logged != self.name:
                self.logged = self.name
                log.warning("%s", self.warning)

    def miss(self, carriage: Carriage, offer: Offer, now: float) -> None:
        """Its plan ends, unless that ran flat out and will very soon be done."""
        names = carriage.usable.intersection(self.shares)
        rate = sum(each.rate for each in offer.carriers if each.name in names)
        over = math.inf if self.due is None else now - self.due
        left = OVERTIME * (self.policy.delivery.deadline or 0.0) - over
        if not (self.all_out and over >= 0 and left > 0 and carriage.unsent < rate * left):
            self.due, self.shares, self.all_out = None, {}, False
        self.shortfall, self.short_since = 0, None
        self.warning = printable(
            f"{self.name} is late for the deadline of {self.policy.name}. It is still sent"
        )


class Deadlines:
    def __init__(self, forecasts: Forecasts) -> None:
        self._forecasts = forecasts
        self._records: dict[str, _Record] = {}

    def adjust(self, view: View, offer: Offer, config: Config) -> list[Booking]:
        """Returns the plan, with the data that is only forecast."""
        before, self._records, timely = self._records, {}, []
        for carriage in view.carriages:
            if carriage.policy.delivery.deadline:
                record = before.get(carriage.key) or _Record(carriage.policy)
                self._records[carriage.key], record.name = record, carriage.files[0].name
                if _has_time(carriage, view.now):
                    timely.append(carriage)
                else:
                    record.miss(carriage, offer, view.now)
        owned = list(self._parcels(view, offer, timely))
        wanted = [parcel for _, parcel in owned]
        wanted += self._coming(view, offer, config.policies, [parcel.due for parcel in wanted])
        found = deadlines.plan(offer.carriers, wanted, config.deadlines.algorithm)
        allotted: dict[str, list[Allotment]] = defaultdict(list)
        for (key, _), allotment in zip(owned, found, strict=False):
            allotted[key].append(allotment)
        for carriage in timely:
            self._records[carriage.key].follow(carriage, offer, allotted[carriage.key], view.now)
        for carriage in view.carriages:
            if self.hurries(carriage.key):
                self._route(carriage, offer, allotted[carriage.key], view.now)
        return list(zip(wanted, found, strict=True))

    def hurries(self, flow: str) -> bool:
        return flow in self._records and self._records[flow].due is not None

    def warning(self, flow: str | None) -> str | None:
        return self._records[flow].warning if flow in self._records else None

    def warnings(self) -> list[str]:
        found = [str(record.warning) for record in self._records.values() if record.alarming]
        return [f"{found[0]} (and {len(found) - 1} more)"] if len(found) > 1 else found

    def status(self, now: float) -> list[dict[str, object]]:
        return [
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

    def explain(
        self, flow: str | None, policy: Policy, settings: DeadlinesConfig, now: float
    ) -> str | None:
        record, delivery = self._records.get(flow or ""), policy.delivery
        if record and record.due is not None:
            left = format_duration(max(0.0, record.due - now))
            how = "no margin is left, so it takes all it can" if record.all_out else "in time"
            return f"Due in {left}; {settings.algorithm} plans {listed(record.shares)}: {how}."
        if record or not delivery.deadline:
            return None
        which = "uplinks" if delivery.bundle else "one uplink"
        return (
            f"Due {format_duration(delivery.deadline)} after it appears; {settings.algorithm}"
            f" then picks the {which} that will do, preferring {policy.prefer}."
        )

    def _parcels(
        self, view: View, offer: Offer, carriages: Sequence[Carriage]
    ) -> Iterator[tuple[str, Parcel]]:
        """Each with its flow's key."""
        last = {c.policy.name: c for c in sorted(carriages, key=lambda c: _due(c, view.now))}
        fits = {name: offer.fit(carriage.policy) for name, carriage in last.items()}
        for carriage in carriages:
            policy, allowed = carriage.policy, offer.allowed(carriage.policy, carriage.usable)
            fit = fits[policy.name] & allowed
            for due, size in self._pieces(view, carriage, last[policy.name] is carriage):
                yield carriage.key, Parcel(policy, size, due, allowed, fit, carriage.uplink)

    def _pieces(self, view: View, carriage: Carriage, last: bool) -> list[tuple[float, int]]:
        """The policy's last flow stands in for its files that wait, which it holds up."""
        policy, pieces = carriage.policy, []
        for file in carriage.files:
            left = (file.due or 0.0) - view.now if file.unsent else 0.0
            size = self._forecasts.unsent(carriage, file.unsent) or NEXT_WRITE * file.growing
            # New data of a growing file is stuck behind its late data, so that must go as well.
            pieces.append((left if left > 0 else policy.delivery.deadline or 0.0, size))
        pieces += [
            (due - view.now, self._forecasts.shrunk(policy.name, size))
            for due, size in view.pressing.get(policy.name, {}).items()
            if last and due > view.now
        ]
        return parcels.merged(pieces)

    def _coming(
        self, view: View, offer: Offer, policies: Sequence[Policy], dues: Sequence[float]
    ) -> Iterator[Parcel]:
        outlooks = self._forecasts.outlooks(view.now)
        for policy in policies:
            if policy.delivery.deadline and policy.name in outlooks:
                allowed = offer.allowed(policy, frozenset(view.uplinks))
                fit = offer.fit(policy) & allowed
                yield from parcels.forecast(policy, outlooks[policy.name], dues, allowed, fit)

    def _route(
        self, carriage: Carriage, offer: Offer, allotments: list[Allotment], now: float
    ) -> None:
        record, bundle = self._records[carriage.key], carriage.policy.delivery.bundle
        choice = carriage.choice
        if choice.primary is None or record.due is None:
            return
        costs = tariffs(offer.carriers, carriage.policy.prefer)
        unit = {each.name: cost for each, (_, cost) in zip(offer.carriers, costs, strict=True)}
        planned = sorted(unit.keys() & record.shares.keys(), key=unit.__getitem__)
        primary = next((name for name in planned if name in carriage.usable), choice.primary)
        stripes: dict[str, int | None] = {}
        if bundle and not allotments:
            # Nothing is left to ration, and whichever link has helped may relieve one that lags.
            helpers = carriage.usable.intersection(carriage.sent).union(planned)
            stripes = dict.fromkeys(sorted(unit.keys() & helpers, key=unit.__getitem__))
        elif bundle:
            stripes = {name: None if record.all_out else record.shares[name] for name in planned}
            stripes |= dict.fromkeys(planned[:1])
        # While a cheaper radio wakes in good time, a dearer link is not to take its place.
        dearer = bool(allotments and planned) and unit.get(primary, 0.0) > unit[planned[-1]]
        hopeless = allotments[0].shortfall > 0 if allotments else record.due <= now
        carriage.route = replace(
            carriage.route,
            primary=primary,
            backup=choice.backup if primary == choice.primary else choice.primary,
            stripes=stripes if len(stripes) > 1 else {},
            urgency=_HOPELESS if hopeless else _IN_TIME + record.due,
            hold=dearer and not record.all_out and planned[0] in offer.asleep,
        )


def _has_time(carriage: Carriage, now: float) -> bool:
    return not carriage.late and any(
        file.growing or file.due is None or file.due > now for file in carriage.files
    )


def _due(carriage: Carriage, now: float) -> float:
    dues = (file.due for file in carriage.files if file.due is not None)
    return min(dues, default=now + (carriage.policy.delivery.deadline or 0.0))
