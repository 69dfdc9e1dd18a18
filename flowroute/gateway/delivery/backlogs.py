"""Gives bundles their uplinks when they have no deadline, or are past it."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

from flowroute.config.model import DeadlinesConfig, Policy
from flowroute.config.units import format_duration
from flowroute.gateway.delivery.forecasts import Forecasts, Offer
from flowroute.gateway.delivery.stages import Carriage, View, listed
from flowroute.planning import backlogs
from flowroute.planning.backlogs import THRIFTY, Backlog, Spread

_GROWTH = 1.25  # a backlog that outgrows its plan by this much is planned again at once


class Backlogs:
    """Those that prefer cost or energy keep to a plan, round by round. The others take all."""

    def __init__(self, forecasts: Forecasts) -> None:
        self._forecasts = forecasts
        self._appeared: Mapping[str, int] = {}
        self._spreads: Mapping[str, Spread] = {}  # by policy
        self._planned: Mapping[str, Backlog] = {}
        self._planned_with: object = None
        self._length = 0.0  # of a round
        self._round_ends = self._target = -math.inf
        self._spent: defaultdict[str, Counter[str]] = defaultdict(Counter)

    def adjust(
        self,
        view: View,
        offer: Offer,
        settings: DeadlinesConfig,
        carriages: Sequence[Carriage],
        moved: Mapping[str, Mapping[str, int]],
    ) -> None:
        """`moved` has what each flow has handed to each uplink since the last call."""
        thrifty: dict[str, list[Carriage]] = defaultdict(list)
        for carriage in (each for each in carriages if each.policy.delivery.bundle):
            if carriage.policy.prefer in THRIFTY:
                thrifty[carriage.policy.name].append(carriage)
                self._spent[carriage.policy.name].update(moved.get(carriage.key, {}))
            elif primary := carriage.choice.primary:
                stripes = self._every_link(view, offer, carriage, primary)
                carriage.route = replace(carriage.route, stripes=stripes)
        # A backlog's time counts from its newest data, and begins anew if it has run out.
        grew = any(view.appeared.get(name) != self._appeared.get(name) for name in thrifty)
        self._appeared = dict(view.appeared)
        if grew or not view.now < self._target <= view.now + settings.backlog_time:
            self._target = view.now + settings.backlog_time
        waiting = {name: self._backlog(view, offer, flows) for name, flows in thrifty.items()}
        self._plan(offer, waiting, settings, view.now)
        for name, flows in thrifty.items():
            # One flow takes the rations: the tail of each striped file may be sent twice.
            longest = max(flows, key=lambda each: each.unsent)
            for carriage in flows:
                if carriage.choice.primary:
                    stripes = self._stripes(name, rations=carriage is longest)
                    carriage.route = replace(carriage.route, stripes=stripes)

    def status(self) -> dict[str, object]:
        return {
            name: {"shares": each.shares, "rounds": each.rounds, "round_s": self._length}
            for name, each in self._spreads.items()
        }

    def explain(self, policy: Policy, settings: DeadlinesConfig, under_way: bool) -> str:
        if policy.prefer not in THRIFTY:
            return "Bundled over every allowed uplink that is steady and quick enough."
        if under_way and (spread := self._spreads.get(policy.name)):
            return (
                f"{settings.backlog_algorithm} spreads the policy's backlog over {spread.rounds}"
                f" rounds of {format_duration(self._length)}: {listed(spread.shares)}."
            )
        return (
            f"Bundled over the cheapest uplinks; {settings.backlog_algorithm} adds dearer ones"
            f" for a backlog of more than {format_duration(settings.backlog_time)}."
        )

    def _every_link(
        self, view: View, offer: Offer, carriage: Carriage, primary: str
    ) -> dict[str, int | None]:
        """A radio is woken only if the work would outlast its waking."""
        policy, allowed = carriage.policy, offer.allowed(carriage.policy, carriage.usable)
        waiting = self._forecasts.shrunk(policy.name, view.waiting.get(policy.name, 0))
        rate = sum(each.rate for each in offer.carriers if each.name in carriage.usable)
        seconds = (carriage.unsent + waiting) / max(1.0, rate)
        stripes: dict[str, int | None] = {primary: None}
        for each in sorted(offer.carriers, key=lambda each: (each.wake_time, -each.rate)):
            link = each.link
            prompt = not link.last_resort and link.rtt <= (policy.require.rtt or link.rtt)
            worth = each.name in carriage.usable or seconds > each.delay()
            if each.name in allowed and prompt and worth and each.rivals.isdisjoint(stripes):
                stripes[each.name] = None
        return stripes

    def _backlog(self, view: View, offer: Offer, flows: Sequence[Carriage]) -> Backlog:
        policy, forecasts = flows[0].policy, self._forecasts
        size = sum(forecasts.unsent(each, each.unsent) for each in flows)
        pressing = sum(view.pressing.get(policy.name, {}).values())
        size += forecasts.shrunk(policy.name, max(0, view.waiting.get(policy.name, 0) - pressing))
        outlook = forecasts.outlooks(view.now).get(policy.name)
        if outlook and not policy.delivery.deadline:
            size += round(outlook.within(self._target - view.now))
        allowed = offer.allowed(policy, flows[0].usable)
        return Backlog(policy, max(1, size), offer.fit(policy) & allowed or allowed)

    def _plan(
        self, offer: Offer, waiting: Mapping[str, Backlog], settings: DeadlinesConfig, now: float
    ) -> None:
        """Anew for each round, and within one only if the uplinks or a backlog have changed."""
        if not waiting:
            self._spreads, self._planned_with, self._target = {}, None, -math.inf
            return
        facts = settings, {name: (each.policy, each.allowed) for name, each in waiting.items()}
        if (
            now < self._round_ends
            and facts == self._planned_with
            and all(each.size < _GROWTH * self._planned[n].size for n, each in waiting.items())
        ):
            return
        self._length = backlogs.round_length(settings.backlog_time)
        self._planned, self._planned_with, self._round_ends = waiting, facts, now + self._length
        self._spent.clear()
        count = max(1, round((self._target - now) / self._length))
        found = backlogs.plan(
            offer.carriers, list(waiting.values()), count, self._length, settings.backlog_algorithm
        )
        self._spreads = {name: each for name, each in zip(waiting, found, strict=True) if each}

    def _stripes(self, policy: str, rations: bool) -> dict[str, int | None]:
        """The uplinks that run flat out and, if asked for, what the others have left this round."""
        if (spread := self._spreads.get(policy)) is None:
            return {}
        stripes: dict[str, int | None] = {
            name: max(0, share // spread.rounds - self._spent[policy][name])
            for name, share in spread.shares.items()
            if rations
        }
        return stripes | dict.fromkeys(sorted(spread.flat_out))
