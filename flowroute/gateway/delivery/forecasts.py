"""What the uplinks are forecast to carry and the feeds to bring."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from flowroute.config.model import Config, Policy
from flowroute.gateway.delivery.radios import Sleeper
from flowroute.gateway.delivery.stages import Carriage, View
from flowroute.links.quota import Account
from flowroute.planning.carriers import Carrier, fitting
from flowroute.planning.forecast import Feed, HoltWinters, Outlook


@dataclass(frozen=True, slots=True)
class Offer:
    """The uplinks that a plan may count on."""

    carriers: Sequence[Carrier] = ()
    asleep: frozenset[str] = frozenset()

    def allowed(self, policy: Policy, awake: frozenset[str]) -> frozenset[str]:
        names = (awake | self.asleep).intersection(each.name for each in self.carriers)
        return names if policy.uplinks is None else names.intersection(policy.uplinks)

    def fit(self, policy: Policy) -> frozenset[str]:
        return fitting(self.carriers, policy)


class Forecasts:
    """Bytes are as they travel."""

    def __init__(self, config: Config, accounts: Mapping[str, Account]) -> None:
        self._config, self._accounts = config, accounts
        self._links: dict[str, HoltWinters] = {}
        self._feeds: dict[str, Feed] = {}
        self._appeared: dict[str, int] = {}
        self._ratios: dict[str, float] = {}

    def reconfigure(self, config: Config) -> None:
        before, self._config = self._config, config
        if config.forecast != before.forecast:
            self._links, self._feeds = {}, {}
        for name in list(self._links):
            old, new = before.uplinks[name], config.uplinks.get(name)
            if new is None or (new.interface, new.bandwidth) != (old.interface, old.bandwidth):
                del self._links[name]

    def measured(self, name: str, bps: float) -> None:
        if name in self._config.uplinks:
            self._links.setdefault(name, HoltWinters(self._config.forecast)).observe(bps)

    def learn(self, view: View) -> None:
        for carriage in view.carriages:
            if carriage.sent:
                self._ratios[carriage.policy.name] = carriage.ratio
        for name, total in view.appeared.items():
            if (new := total - self._appeared.get(name, 0)) > 0:
                feed = self._feeds.setdefault(name, Feed(self._config.forecast))
                feed.add(self.shrunk(name, new), view.now)
            self._appeared[name] = total

    def shrunk(self, policy: str, size: int) -> int:
        """By how well the policy's files have compressed lately."""
        return math.ceil(size * self._ratios.get(policy, 1.0))

    def unsent(self, carriage: Carriage, size: int) -> int:
        """A flow that has sent nothing cannot know how its own file compresses."""
        return size if carriage.sent else self.shrunk(carriage.policy.name, size)

    def outlooks(self, now: float) -> dict[str, Outlook]:
        return {name: seen for name, feed in self._feeds.items() if (seen := feed.outlook(now))}

    def offer(self, view: View, sleepers: Mapping[str, Sleeper]) -> Offer:
        ahead: Counter[str | None] = Counter()
        for carriage in view.carriages:
            if carriage.policy.traffic_class.realtime and not carriage.policy.delivery.deadline:
                ahead[carriage.uplink] += carriage.unsent
        carriers = []
        for name, uplink in self._config.uplinks.items():
            sleeper = sleepers.get(name)
            link = sleeper.link if sleeper else view.uplinks.get(name)
            if link is None or name in view.spared:
                continue
            margin = self._config.deadlines.margin
            if forecast := self._links.get(name):
                link, margin = replace(link, bandwidth=forecast.predict()), forecast.margin(margin)
            carriers.append(
                Carrier(
                    link,
                    margin,
                    sleeper.wake_time if sleeper else 0.0,
                    sleeper.wake_energy if sleeper else 0.0,
                    math.inf
                    if uplink.quota is None
                    else max(0, uplink.quota - self._accounts[name].used),
                    uplink.conflicts,
                    ahead[name],
                )
            )
        return Offer(carriers, frozenset(sleepers))

    def status(self, now: float) -> dict[str, object]:
        least = self._config.deadlines.margin
        return {
            "uplinks": {
                name: {"bps": round(each.predict()), "margin": round(each.margin(least), 3)}
                for name, each in self._links.items()
            },
            "feeds": {
                name: {
                    "bps": round(8 * outlook.rate),
                    "next_in_s": round(outlook.wait, 3),
                    "next_bytes": round(outlook.size),
                }
                for name, outlook in self.outlooks(now).items()
            },
        }
