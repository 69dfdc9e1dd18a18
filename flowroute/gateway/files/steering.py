"""Turns the selector's plan into a route for each file flow."""

import os
import time
from collections import defaultdict

from flowroute.config.model import Config
from flowroute.gateway.delivery.stages import Carriage, Load, Stage, View
from flowroute.gateway.files.dispatch import Dispatcher
from flowroute.gateway.files.lineup import Job
from flowroute.gateway.loop import Loop, Timer
from flowroute.gateway.planner import Problem
from flowroute.planning import model
from flowroute.sending.flow import Flow
from flowroute.sending.path import Kind
from flowroute.sending.pool import Pool
from flowroute.sending.route import Route
from flowroute.sending.yielding import EmptyLink

EVERY = 0.1  # while a deadline or a bundle is under way


class Steering:
    """For the control loop's thread."""

    def __init__(self, loop: Loop, pool: Pool, dispatcher: Dispatcher) -> None:
        self.stages: list[Stage] = []
        self.plan = model.Plan()
        self.spared: frozenset[str] = frozenset()
        self._loop = loop
        self._pool = pool
        self._dispatcher = dispatcher
        self._uplinks: dict[str, model.Uplink] = {}
        self._timer: Timer | None = None

    def flows(self, config: Config) -> list[model.Flow]:
        barred = {
            kind: frozenset(name for name in config.uplinks if not self._pool.reaches(name, kind))
            for kind in (Kind.REALTIME, Kind.BULK)
        }
        return [
            model.Flow(
                flow.key,
                flow.policy,
                (flow.policy.require.bandwidth or 0.0) if use.errands else 0.0,
                self._current(flow),
                barred[flow.kind],
            )
            for flow, use in self._dispatcher.flows.items()
        ]

    def follow(self, problem: Problem, plan: model.Plan, spared: frozenset[str]) -> None:
        self.plan, self.spared = plan, spared
        self._uplinks = {uplink.name: uplink for uplink in problem.uplinks}
        for name, uplink in self._uplinks.items():
            if path := self._pool.paths.get(name):
                path.empty = EmptyLink(uplink.bandwidth / 8, uplink.rtt, uplink.jitter)
        for flow in problem.flows:
            # Other programs' real-time traffic; ours announces itself as it is written.
            if not flow.can_wait and flow.load and flow.policy.traffic_class.realtime:
                for used in {flow.current, plan.choices[flow.key].primary}:
                    if path := self._pool.paths.get(used or ""):
                        path.saw_realtime(time.monotonic())
        self.steer()

    def steer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        now = time.monotonic()
        self._dispatcher.put_late_files_last(now)
        jobs: dict[Flow, list[Job]] = defaultdict(list)
        for job in self._dispatcher.jobs.values():
            jobs[job.flow].append(job)
        carriages = {
            flow: self._carriage(flow, choice, jobs[flow], now)
            for flow in self._dispatcher.flows
            if (choice := self.plan.choices.get(flow.key))
        }
        for policy, size in self._dispatcher.take_misses(now):
            for stage in self.stages:
                stage.missed(policy, size)
        if self.stages:
            busy = [carriage for carriage in carriages.values() if carriage.files]
            waiting, pressing = self._dispatcher.waiting_bytes(), self._dispatcher.waiting_dues()
            appeared = self._dispatcher.appeared
            view = View(now, busy, self._uplinks, waiting, self.spared, pressing, appeared)
            for stage in self.stages:
                stage.adjust(view)
            for entry in self._dispatcher.jobs if view.hopeless else ():
                if id(entry) in view.hopeless:
                    self._dispatcher.dues.give_up(entry)
        for flow, carriage in carriages.items():
            flow.steer(carriage.route)
        deliveries = (flow.policy.delivery for flow in jobs if jobs[flow])
        if any(delivery.bundle or delivery.deadline for delivery in deliveries):
            self._timer = self._loop.later(EVERY, self.steer)

    def _current(self, flow: Flow) -> str | None:
        """A stage may have put it elsewhere, and the selector should not take that for its own."""
        choice = self.plan.choices.get(flow.key)
        if choice and (flow.route.stripes or flow.route.primary != choice.primary):
            return choice.primary
        return flow.uplink

    def _carriage(self, flow: Flow, choice: model.Choice, jobs: list[Job], now: float) -> Carriage:
        policy, late = flow.policy, self._dispatcher.flows[flow].late
        usable = frozenset(
            name
            for name in self._uplinks
            if (policy.uplinks is None or name in policy.uplinks)
            and self._pool.reaches(name, flow.kind)
        )
        route = Route()
        if choice.primary is not None:
            urgent = policy.delivery.deadline is not None and not late
            route = Route(choice.primary, choice.backup, urgency=-1.0 if urgent else 0.0)
        files = [self._load(job, now) for job in jobs]
        sent = dict(flow.sent)
        return Carriage(
            flow.key,
            policy,
            choice,
            route,
            flow.uplink,
            usable,
            files,
            late,
            sent,
            flow.ratio,
            flow.queued,
        )

    def _load(self, job: Job, now: float) -> Load:
        transfer, ratio = job.transfer, job.flow.ratio
        size = max(transfer.size, job.entry.stamp.size)
        return Load(
            os.fsdecode(job.entry.name),
            id(job.entry),
            size,
            int(ratio * max(0, size - transfer.progress.covered_bytes)),
            int(ratio * max(0, size - transfer.progress.received_bytes)),
            self._dispatcher.dues.due(job.entry, transfer.acknowledged, now),
            transfer.held_open,
        )
