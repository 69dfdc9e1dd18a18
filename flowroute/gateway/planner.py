"""Runs the selector off the control loop, one problem at a time."""

import logging
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

from flowroute.config.model import SelectorConfig
from flowroute.gateway.loop import Loop, Timer
from flowroute.planning.model import Flow, Plan, Uplink
from flowroute.planning.selector import select

log = logging.getLogger(__name__)

REFRESH = 1.0  # measurements drift without any event
_FAILING = "the selector's search fails, so plans may not be the best; the log has the cause"


@dataclass(frozen=True, slots=True)
class Problem:
    uplinks: Sequence[Uplink]
    flows: Sequence[Flow]
    settings: SelectorConfig


class Planner:
    def __init__(
        self, loop: Loop, describe: Callable[[], Problem], on_plan: Callable[[Plan], None]
    ) -> None:
        self.problem = Problem((), (), SelectorConfig())  # the one that `plan` answers
        self.plan = Plan()
        self.seconds = 0.0  # that the selector took for it
        self._loop = loop
        self._describe = describe
        self._on_plan = on_plan
        self._thread = ThreadPoolExecutor(1, "selector")
        self._busy = False
        self._wanted = False
        self._refresh: Timer | None = None
        self._failing = False

    def request(self) -> None:
        """Asks for a new plan. Requests made while the selector runs are answered together."""
        self._wanted = True
        if not self._busy:
            self._busy = True
            self._loop.post(self._begin)

    def warnings(self) -> list[str]:
        return [_FAILING] if self._failing else []

    def stop(self) -> None:
        self._thread.shutdown(cancel_futures=True)

    def _begin(self) -> None:
        self._wanted = False
        problem = self._describe()
        future = self._thread.submit(self._solve, problem)
        future.add_done_callback(lambda done: self._loop.post(self._finish, problem, done))

    def _finish(self, problem: Problem, future: Future[tuple[Plan, float]]) -> None:
        self._busy = False
        self.problem = problem
        self.plan, self.seconds = future.result()
        self._on_plan(self.plan)
        if self._refresh is not None:
            self._refresh.cancel()
        if self._wanted:
            self.request()
        elif any(flow.can_wait for flow in problem.flows):  # routed traffic reports its changes
            self._refresh = self._loop.later(REFRESH, self.request)

    def _solve(self, problem: Problem) -> tuple[Plan, float]:
        began = time.monotonic()
        try:
            plan = select(problem.uplinks, problem.flows, problem.settings)
            self._failing = False
        except Exception:
            # A restart would meet the same flows again. With no time to search, the selector
            # seats them in plain Python and imports nothing.
            if not self._failing:
                log.exception("the selector's search failed")
            self._failing = True
            plan = select(problem.uplinks, problem.flows, SelectorConfig(time_limit=0.0))
        return plan, time.monotonic() - began
