"""The file side of the gateway: joins the spool, the flows and the connections to the plan."""

import itertools
import logging
import os
import resource
import time
from collections import Counter, deque
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from flowroute import runtime
from flowroute.config.model import Config, Policy
from flowroute.errors import ConfigError, FlowrouteError
from flowroute.gateway.delivery.stages import Receipt
from flowroute.gateway.files import file_status
from flowroute.gateway.files.aftercare import Aftercare
from flowroute.gateway.files.dispatch import Dispatcher, goes_whole
from flowroute.gateway.files.file_status import FileStatus
from flowroute.gateway.files.lineup import Job
from flowroute.gateway.files.steering import Steering
from flowroute.gateway.loop import Loop
from flowroute.gateway.planner import Problem
from flowroute.gateway.token_file import read_token
from flowroute.links.table import LinkTable
from flowroute.planning import model
from flowroute.sending.dial import Fault
from flowroute.sending.errand import Errand, Outcome
from flowroute.sending.gate import Gate
from flowroute.sending.path import Kind
from flowroute.sending.pool import Pool
from flowroute.sending.transfer import Surroundings, Transfer
from flowroute.sending.whole import WholeTransfer
from flowroute.spool.journal import Journal
from flowroute.spool.record import Record
from flowroute.spool.tracker import LIMBO, Entry, Tracker
from flowroute.spool.watcher import Watcher
from flowroute.text import printable
from flowroute.tree import Tree

log = logging.getLogger(__name__)

# At the start the quickest link connects first, and it need not be the one that a policy wants.
OPENING = 1.5
LOOKS_AT_ONCE = 100
RECENT = 200


class Shipping:
    """For the control loop's thread."""

    def __init__(
        self,
        config: Config,
        loop: Loop,
        table: LinkTable,
        replan: Callable[[], None],
        receiver_at: Callable[[str, int], None],
    ) -> None:
        assert config.receiver is not None
        token = read_token(config.receiver.token_file)
        self.receiver_found = receiver_at
        self._config = config
        self._loop = loop
        self._replan = replan
        self._tree = _open_spool(config.spool)
        self._journal = Journal(config.state)
        self._world = Surroundings(self._tree, self._journal, Gate(), config.files.idle)
        self._pool = Pool(token, table, self._journal, loop.post, self)
        self._dispatcher = Dispatcher(loop, self._pool, self._tree, self, self._policy_for, replan)
        self._tracker = Tracker(self._tree, self._journal, config.files.ignore, self)
        self._aftercare = Aftercare(loop, self._tree, self._tracker)
        self._watcher = Watcher(
            self._tree, lambda: [*self._tracker.entries, *self._tracker.skipped]
        )
        self.steering = Steering(loop, self._pool, self._dispatcher)
        self._orders = itertools.count(1)
        self._recent: deque[tuple[Job, model.Choice | None, str]] = deque(maxlen=RECENT)
        self._totals: Counter[str] = Counter()
        self._opening = True
        self._looking = self._expiring = False

    def start(self) -> None:
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
        runtime.tune()
        self._tracker.load(time.monotonic())
        self._confirm_before_deleting(None)
        if (fd := self._watcher.fileno()) is not None:
            self._loop.watch(fd, self._spool_changed)
        self._loop.later(OPENING, self._open)
        self._tick()

    def stop(self) -> None:
        with ExitStack() as closing:
            closing.callback(self._journal.close)
            closing.callback(self._watcher.close)
            closing.callback(self._aftercare.stop)
            closing.callback(self._pool.stop)
            for stage in self.steering.stages:
                closing.callback(stage.stop)
            for job in self._dispatcher.stop():
                self._journal.put(job.transfer.record)

    def reconfigure(self, config: Config) -> None:
        if config.receiver is not None:
            self._pool.change_token(read_token(config.receiver.token_file))
        before, self._config = self._config, config
        self._world.idle = config.files.idle
        if config.policies != before.policies:
            self._dispatcher.policies_changed()
            self._aftercare.call_off_removals()
            self._confirm_before_deleting(before)
        for stage in self.steering.stages:
            stage.reconfigure(config)
        self._tracker.ignore = config.files.ignore
        self._watcher.rescan()
        self._look_soon()
        self.links_changed()

    # The plan.

    def links_changed(self) -> None:
        self._pool.follow(self._config.uplinks, self.steering.spared)

    def flows(self) -> list[model.Flow]:
        return [] if self._opening else self.steering.flows(self._config)

    def apply(self, problem: Problem, plan: model.Plan, spared: frozenset[str]) -> None:
        changed = spared != self.steering.spared
        self.steering.follow(problem, plan, spared)
        if changed:
            self.links_changed()

    # Status.

    def files(self, limit: int = 1000) -> list[FileStatus]:
        """Those under way, then those that wait, then the last that ended."""
        gate, fault, choices = self._world.gate.note, self._pool.error(), self.steering.plan.choices
        listed = itertools.chain(
            (
                file_status.of_job(job, choices.get(job.flow.key), gate, fault)
                for job in self._dispatcher.jobs.values()
                if job.entry.lost is None
            ),
            (
                file_status.of_waiting(entry, self._policy_for(entry.name), "blocked", why)
                for entry, why in self._aftercare.blocked.items()
            ),
            (
                file_status.of_waiting(entry, self._policy_for(entry.name), "waiting", gate)
                for entry in self._dispatcher.waiting()
            ),
            (file_status.of_ended(*ended) for ended in reversed(self._recent)),
        )
        found: dict[str, FileStatus] = {}
        for status in listed:
            if len(found) >= limit:
                break
            found.setdefault(status.name, status)
        return list(found.values())

    def totals(self) -> dict[str, int]:
        jobs = self._dispatcher.jobs.values()
        backlog = sum(max(0, job.entry.stamp.size - job.transfer.acknowledged) for job in jobs)
        backlog += sum(max(0, entry.stamp.size - entry.sent) for entry in self._aftercare.blocked)
        return {
            "waiting": self._dispatcher.waiting_count + len(self._aftercare.blocked),
            "active": len(jobs),
            "delivered": self._totals["files"],
            "backlog_bytes": backlog + sum(self._dispatcher.waiting_bytes().values()),
            "delivered_bytes": self._totals["bytes"],
            "failovers": self._dispatcher.failovers(),
        }

    def sent(self) -> dict[tuple[str, str], int]:
        return self._dispatcher.sent()

    def receiver(self) -> dict[str, Any]:
        token = self._pool.destination.token
        return {
            "address": token.address,
            "gateway": token.gateway,
            "connected": [n for n in self._config.uplinks if self._pool.reaches(n, Kind.REALTIME)],
            "error": self._pool.error(),
        }

    def warnings(self) -> list[str]:
        found = [self._world.gate.note, self._journal.trouble, *self._watcher.warnings.values()]
        with suppress(OSError):
            disk = os.statvfs(self._tree.fd)
            if disk.f_blocks and disk.f_bavail * disk.f_frsize < 64 << 10:
                found.append("the spool's disk is full, so programs cannot write to it")
        found.append(_summary("skipped", self._tracker.skipped))
        for what, cases in (
            ("cannot be sent yet", self._aftercare.blocked),
            ("delivered but not deleted", self._aftercare.unremovable),
        ):
            found.append(_summary(what, {entry.name: why for entry, why in cases.items()}))
        found += [warning for stage in self.steering.stages for warning in stage.warnings()]
        return [warning for warning in found if warning]

    # What the pool tells.

    def connections_changed(self) -> None:
        paths = self._pool.paths
        if self._opening and all(
            name in self._pool.errors
            or all(self._pool.reaches(name, kind) for kind in paths[name].lanes)
            for name in paths
        ):
            self._opening = False
        for flow in self._dispatcher.flows:
            flow.wake()
        self._replan()

    def receiver_forgot(self) -> None:
        self._aftercare.call_off_removals()
        for entry in self._tracker.entries.values():
            if entry.generation is not None:
                entry.unconfirmed = entry.wanted = True
        self._watcher.rescan()
        self._look_soon()

    # What the tracker tells.

    def wants_work(self, entry: Entry) -> None:
        self._dispatcher.wants_work(entry)

    def withdrawn(self, entry: Entry) -> None:
        self._aftercare.forget(entry)
        self._dispatcher.withdrawn(entry)
        if not self._expiring:
            self._expiring = True
            self._loop.later(LIMBO, self._expire)

    def gone(self, record: Record) -> None:
        self._dispatcher.gone(record)

    # What the dispatcher asks and tells.

    def transfer(self, entry: Entry, policy: Policy) -> Transfer:
        audit = self._aftercare.begins(entry)
        kind = WholeTransfer if goes_whole(entry) else Transfer
        record, hint = self._tracker.check_out(entry)
        linger = not policy.delivery.delete
        return kind(self._world, record, next(self._orders), hint, audit, linger)

    def transfer_ended(self, job: Job) -> None:
        transfer, choice = job.transfer, self.steering.plan.choices.get(job.flow.key)
        if transfer.outcome is Outcome.DONE:
            self._recent.append((job, choice, "delivered"))
            self._totals["files"] += not transfer.delivered_before
            size, now = max(0, transfer.acknowledged - job.entry.sent), time.monotonic()
            self._totals["bytes"] += size
            if (on_time := self._dispatcher.dues.settle(job.entry, now)) is not None:
                for stage in self.steering.stages:
                    stage.delivered(Receipt(job.flow.policy, size, on_time))
        elif job.entry.lost is not None:
            self._recent.append((job, choice, "cancelled"))
        self._aftercare.ended(job, self._world.idle, self._policy_for(job.entry.name))

    def cancellation_ended(self, errand: Errand) -> None:
        if errand.outcome is Outcome.DONE:
            self._journal.forget(errand.record)

    def _policy_for(self, name: bytes) -> Policy:
        return self._config.policy_for_file(os.fsdecode(name))

    def _confirm_before_deleting(self, before: Config | None) -> None:
        """A receipt from before the start, or from another policy, is asked for again."""
        if any(policy.delivery.delete for policy in self._config.policies):
            for entry in self._tracker.entries.values():
                name = os.fsdecode(entry.name)
                if self._config.policy_for_file(name).delivery.delete and not (
                    before and before.policy_for_file(name).delivery.delete
                ):
                    entry.unconfirmed = entry.wanted = True

    def _open(self) -> None:
        self._opening = False
        self._replan()

    def _tick(self) -> None:
        self._loop.later(1.0, self._tick)
        self._watcher.tick()
        self._look_soon()
        self._pool.remember()
        if self._config.receiver and any(
            error.fault is Fault.REJECTED for error in self._pool.errors.values()
        ):
            with suppress(ConfigError):  # a new token takes effect without a reload
                self._pool.change_token(read_token(self._config.receiver.token_file))
                self.links_changed()

    def _spool_changed(self) -> None:
        self._watcher.read_events()
        if not self._looking:
            self._look()

    def _look_soon(self) -> None:
        if self._watcher.busy and not self._looking:
            self._looking = True
            self._loop.post(self._look)

    def _look(self) -> None:
        self._looking = False
        self._tracker.look_at_each(self._watcher.take(LOOKS_AT_ONCE), time.monotonic())
        self._look_soon()

    def _expire(self) -> None:
        # A scan that is under way may yet find the file under another name.
        self._expiring = self._watcher.scanning or self._tracker.expire(time.monotonic())
        if self._expiring:
            self._loop.later(0.05, self._expire)


def _open_spool(path: Path) -> Tree:
    try:
        path.mkdir(parents=True, exist_ok=True)
        return Tree(path)
    except OSError as error:
        raise FlowrouteError(
            f"cannot open the spool {path}: {error.strerror}. It must be a folder that this user "
            "can read."
        ) from None


def _summary(what: str, cases: dict[bytes, str]) -> str | None:
    if not cases:
        return None
    name, why = next(iter(cases.items()))
    others = f" (and {len(cases) - 1} more)" if len(cases) > 1 else ""
    return f"{what}: {printable(name)}, as {why}{others}"
