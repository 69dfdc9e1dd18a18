"""The stage that gives files with a deadline or a bundle their uplinks, and asks for radios."""

import time
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from flowroute.config.model import Config, Policy
from flowroute.config.units import format_duration, format_rate
from flowroute.gateway.delivery.backlogs import Backlogs
from flowroute.gateway.delivery.deadlines import Deadlines
from flowroute.gateway.delivery.forecasts import Forecasts, Offer
from flowroute.gateway.delivery.radios import Radios
from flowroute.gateway.delivery.stages import Stage, View
from flowroute.gateway.delivery.wishes import EARLY, wishes
from flowroute.gateway.loop import Loop, Timer
from flowroute.planning.carriers import outrun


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
        self._deadlines, self._backlogs = Deadlines(forecasts), Backlogs(forecasts)
        self._offer = Offer()
        self._sent: dict[str, Counter[str]] = {}  # by flow and uplink
        self._timer: Timer | None = None

    def reconfigure(self, config: Config) -> None:
        self._config = config
        self._forecasts.reconfigure(config)

    def adjust(self, view: View) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._forecasts.learn(view)
        config = self._config
        policies = (*config.policies, *(carriage.policy for carriage in view.carriages))
        if not self._radios and not any(p.delivery.bundle or p.delivery.deadline for p in policies):
            self._deadlines, self._backlogs = Deadlines(self._forecasts), Backlogs(self._forecasts)
            return
        offer = self._offer = self._forecasts.offer(view, self._radios.sleepers())
        moved = self._moved(view)
        bookings = self._deadlines.adjust(view, offer, config)
        unhurried = [each for each in view.carriages if not self._deadlines.hurries(each.key)]
        self._backlogs.adjust(view, offer, config.deadlines, unhurried, moved)
        _finish_together(view, offer)
        if self._radios:
            busy = [each for each in view.carriages if each.key in moved or each.unsent]
            hurries = self._deadlines.hurries
            self._radios.want(wishes(self._radios, config, view, bookings, busy, hurries))
            if any(parcel.start for parcel, _ in bookings):  # no event announces a forecast arrival
                self._timer = self._loop.later(EARLY / 2, self._steer)

    def warnings(self) -> list[str]:
        return self._deadlines.warnings()

    def status(self) -> dict[str, Any]:
        now, settings = time.monotonic(), self._config.deadlines
        return {
            "deadlines": {
                "algorithm": settings.algorithm,
                "backlog_algorithm": settings.backlog_algorithm,
                "plans": self._deadlines.status(now),
                "backlogs": self._backlogs.status(),
                "forecasts": self._forecasts.status(now),
            }
        }

    def explain(self, flow: str | None, policy: Policy) -> list[str]:
        settings, warning = self._config.deadlines, self._deadlines.warning(flow)
        plan = self._deadlines.explain(flow, policy, settings, time.monotonic())
        if plan is None and policy.delivery.bundle:
            plan = self._backlogs.explain(policy, settings, under_way=flow in self._sent)
        rates = ", ".join(
            f"{each.name} {format_rate(each.link.bandwidth)} less {each.margin:.0%}"
            + (f" after {format_duration(each.wake_time)} to wake" if each.wake_time else "")
            for each in self._offer.carriers
            if policy.uplinks is None or each.name in policy.uplinks
        )
        lines = plan, plan and rates and f"Forecast: {rates}.", warning and f"{warning}."
        return [line for line in lines if line]

    def _moved(self, view: View) -> Mapping[str, Mapping[str, int]]:
        """What each flow has handed to each uplink since the last time, if anything."""
        before, self._sent = self._sent, {each.key: Counter(each.sent) for each in view.carriages}
        added = {key: sent - before.get(key, Counter()) for key, sent in self._sent.items()}
        return {key: sent for key, sent in added.items() if sent}


def _finish_together(view: View, offer: Offer) -> None:
    """A distant link that runs flat out stops a little before the others."""
    left = Counter(view.waiting)
    for carriage in view.carriages:
        left[carriage.policy.name] += carriage.unsent
    for carriage in view.carriages:
        stripes = carriage.route.stripes
        running = {name for name in carriage.usable if stripes.get(name, 0) is None}
        links = [each for each in offer.carriers if each.name in running]
        if beaten := outrun(links, left[carriage.policy.name]):
            kept = {name: more for name, more in stripes.items() if name not in beaten}
            carriage.route = replace(carriage.route, stripes=kept)
