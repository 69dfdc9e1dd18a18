"""Keeps bundled backlogs to their plan, round by round."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

from flowroute.config.model import DeadlinesConfig
from flowroute.planning import backlogs
from flowroute.planning.backlogs import Backlog, Spread
from flowroute.planning.carriers import Carrier


class Rounds:
    def __init__(self) -> None:
        self.spreads: Mapping[str, Spread] = {}  # by policy
        self.length = 0.0
        self._planned: Mapping[str, Backlog] = {}
        self._planned_with: object = None
        self._round_ends = self._target = -math.inf
        self._spent: defaultdict[str, Counter[str]] = defaultdict(Counter)

    def seconds_left(self, settings: DeadlinesConfig, grew: bool, now: float) -> float:
        """A backlog's time counts from its newest data, and begins anew if it has run out."""
        if grew or now >= self._target:
            self._target = now + settings.backlog_time
        self._target = min(self._target, now + settings.backlog_time)
        return self._target - now

    def plan(
        self,
        carriers: Sequence[Carrier],
        waiting: Mapping[str, Backlog],
        settings: DeadlinesConfig,
        now: float,
    ) -> None:
        """Anew for each round, and within one only if the uplinks or a backlog have changed."""
        if not waiting:
            self.spreads, self._planned_with, self._target = {}, None, -math.inf
            return
        facts = settings, {name: (each.policy, each.allowed) for name, each in waiting.items()}
        if (
            now < self._round_ends
            and facts == self._planned_with
            and all(each.size < 1.25 * self._planned[name].size for name, each in waiting.items())
        ):
            return
        self.length = backlogs.round_length(settings.backlog_time)
        self._planned, self._planned_with, self._round_ends = waiting, facts, now + self.length
        self._spent.clear()
        count = max(1, round((self._target - now) / self.length))
        found = backlogs.plan(
            carriers, list(waiting.values()), count, self.length, settings.backlog_algorithm
        )
        self.spreads = {name: spread for name, spread in zip(waiting, found, strict=True) if spread}

    def spend(self, policy: str, sent: Mapping[str, int]) -> None:
        self._spent[policy].update(sent)

    def stripes(self, policy: str, rations: bool) -> dict[str, int | None]:
        """The uplinks that run flat out and, if asked for, what the others have left this round."""
        if (spread := self.spreads.get(policy)) is None:
            return {}
        stripes: dict[str, int | None] = {
            name: max(0, share // spread.rounds - self._spent[policy][name])
            for name, share in spread.shares.items()
            if rations
        }
        return stripes | dict.fromkeys(sorted(spread.flat_out))
