"""Gives files to flows, so that threads and open files stay bounded however many files wait."""

import itertools
import math
import os
import time
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator, Mapping
from typing import Protocol

from flowroute.config.model import Policy
from flowroute.gateway.files.dues import GRAIN, Dues
from flowroute.gateway.files.lineup import WINDOW, Job, Lineup, Use
from flowroute.gateway.loop import Loop
from flowroute.sending.errand import Cancellation, Errand, Outcome
from flowroute.sending.flow import Flow
from flowroute.sending.pool import Pool
from flowroute.sending.transfer import Transfer
from flowroute.sending.whole import LARGEST
from flowroute.spool import files
from flowroute.spool.record import Record
from flowroute.spool.tracker import Entry
from flowroute.spool.watcher import NO_HINT
from flowroute.tree import Tree

SMALL = 256 << 10  # a finished file with less to send joins its policy's shared flow
MOST_LIVE = 32  # flows of files being written; further ones join the shared flow
MOST_FOLLOWED = 2500  # those further ones, each of which keeps its file open
MOST_LARGE = 32
MOST_LARGE_OF_POLICY = 8
MOST_LATE_OF_POLICY = 3  # flows of files that have missed their deadline
MOST_ERRANDS = 3900  # with the files that have their own flows, fewer than a receiver keeps open
LINGER = 10.0  # an idle shared flow keeps its thread and its route this long
# The kernel announces a new file just before its creator counts as a writer.
NEWBORN = 0.2


class Desk(Protocol):
    """Where the dispatcher gets its errands and hands them back."""

    def transfer(self, entry: Entry, policy: Policy) -> Transfer: ...
    def transfer_ended(self, job: Job) -> None: ...
    def cancellation_ended(self, errand: Errand) -> None: ...


class Dispatcher:
    """For the control loop's thread."""

    def __init__(
        self,
        loop: Loop,
        pool: Pool,
        tree: Tree,
        desk: Desk,
        policy_for: Callable[[bytes], Policy],
        replan: Callable[[], None],
    ) -> None:
        self.jobs: dict[Entry, Job] = {}
        self.flows: dict[Flow, Use] = {}
        self.dues = Dues()
        self.appeared: Counter[str] = Counter()  # bytes, by policy, but for those a scan found
        self._sizes: dict[Entry, int] = {}
        self._waiting_dues: dict[str, Counter[float]] = {}
        self._loop = loop
        self._pool = pool
        self._tree = tree
        self._desk = desk
        self._policy_for = policy_for
        self._replan = replan
        self._lineups: dict[tuple[str, bool], Lineup] = {}
        self._waiting_bytes: dict[str, int] = {}
        self._counted = -math.inf
        self._queued: dict[Entry, OrderedDict[Entry, None]] = {}
        self._by_errand: dict[Errand, Job] = {}
        self._newborn: OrderedDict[Entry, None] = OrderedDict()
        self._numbers = itertools.count(1)
        self._due = self._stopped = False
        self._past_failovers = 0
        self._past_sent: Counter[tuple[str, str]] = Counter()

    @property
    def waiting_count(self) -> int:
        return len(self._queued)

    def waiting(self) -> Iterator[Entry]:
        return iter(self._queued)

    def waiting_bytes(self) -> dict[str, int]:
        """For each policy. A long queue is counted the more rarely."""
        if len(self._queued) < 200 or time.monotonic() - self._counted > len(self._queued) / 5000:
            self._counted, self._waiting_bytes = time.monotonic(), Counter()
            for lineup in self._lineups.values():
                entries = itertools.chain(lineup.live, lineup.large, lineup.small)
                size = sum(max(0, entry.stamp.size - entry.sent) for entry in entries)
                self._waiting_bytes[lineup.policy.name] += size
            self._waiting_dues = {
                one.policy.name: self._by_due(one)
                for one in self._lineups.values()
                if one.policy.delivery.deadline and not one.late
            }
        return self._waiting_bytes

    def waiting_dues(self) -> Mapping[str, Mapping[float, int]]:
        """What `waiting_bytes` last counted that can still be in time, by when it is due."""
        return self._waiting_dues

    def _by_due(self, lineup: Lineup) -> Counter[float]:
        grain, sizes = (lineup.policy.delivery.deadline or 0) * GRAIN, Counter[float]()
        for entry in itertools.chain(lineup.large, lineup.small):
            if (due := self.dues.due(entry, entry.sent, self._counted)) and due > self._counted:
                sizes[due - due % grain] += max(0, entry.stamp.size - entry.sent)
        return sizes

    def failovers(self) -> int:
        return self._past_failovers + sum(flow.failovers for flow in self.flows)

    def sent(self) -> Counter[tuple[str, str]]:
        total = self._past_sent.copy()
        for flow in self.flows:
            total.update(_sent_by(flow))
        return total

    def wants_work(self, entry: Entry, may_be_newborn: bool = True) -> None:
        job, now = self.jobs.get(entry), time.monotonic()
        policy = job.flow.policy if job else self._policy_for(entry.name)
        self.dues.note(entry, policy.delivery.deadline, now)
        if entry.hint is not NO_HINT:
            known = self._sizes.get(entry, entry.sent)
            self.appeared[policy.name] += max(0, entry.stamp.size - known)
        self._sizes[entry] = entry.stamp.size
        if job:
            job.pokes, job.last_hint, entry.hint = job.pokes + 1, entry.hint, NO_HINT
            job.flow.poke(job.transfer, job.last_hint)
            outgrown = entry.stamp.size - job.transfer.progress.received_bytes > 16 * SMALL
            if outgrown and self.flows[job.flow].role == "shared" and not job.transfer.takes_turns:
                job.flow.release(job.transfer)
            return
        if may_be_newborn and _is_newborn(entry):
            queue = self._newborn
            self._loop.later(NEWBORN, self._come_of_age, entry)
        else:
            # Of a small file that a scan found, its transfer will ask that in any case.
            presumed = entry.hint.closed or (entry.hint is NO_HINT and goes_whole(entry))
            live = not presumed and self._has_writer(entry)
            lineup = self._lineup(policy, not live and self.dues.late(entry, entry.sent, now))
            # All of it may have to be read or sent again, unless it has merely grown.
            grown = entry.stamp.size > entry.sent and not entry.unconfirmed
            large = entry.stamp.size - entry.sent * grown > SMALL
            queue = lineup.live if live else lineup.large if large else lineup.small
        if self._queued.get(entry) is not queue:
            self._unqueue(entry)
            queue[entry], self._queued[entry] = None, queue
        self._soon()

    def withdrawn(self, entry: Entry) -> None:
        self._unqueue(entry)
        self.dues.forget(entry)
        self._sizes.pop(entry, None)
        if job := self.jobs.get(entry):
            job.flow.release(job.transfer)

    def gone(self, record: Record) -> None:
        self._lineup(self._policy_for(record.name), late=False).gone.append(record)
        self._soon()

    def put_late_files_last(self, now: float) -> None:
        """They give their places to files that can still be in time."""
        for job in self.jobs.values() if self.dues else ():
            use, transfer = self.flows[job.flow], job.transfer
            if use.late or transfer.held_open or transfer.caught_up:
                continue
            if self.dues.late(job.entry, transfer.acknowledged, now):
                behind = self._lineup(self._policy_for(job.entry.name), late=True)
                if use.role == "shared" or self._count(None, behind) > MOST_LATE_OF_POLICY:
                    job.flow.release(transfer)
                else:
                    use.lineup, use.role = behind, "large"
                    self._soon()

    def take_misses(self, now: float) -> list[tuple[Policy, int]]:
        """The policy and size of each file that has missed its deadline since the last call."""
        misses = self.dues.take_misses(now)
        return [(self._policy_for(entry.name), entry.stamp.size) for entry in misses]

    def policies_changed(self) -> None:
        """Files whose policy is as it was are not disturbed."""
        for job in self.jobs.values():
            if self._policy_for(job.transfer.record.name) != job.flow.policy:
                job.flow.release(job.transfer)
        gone = [record for lineup in self._lineups.values() for record in lineup.gone]
        for lineup in self._lineups.values():
            lineup.gone.clear()
        for record in gone:
            self.gone(record)
        for entry in list(self._queued):
            self.wants_work(entry)

    def stop(self) -> list[Job]:
        """Ends every flow. Returns the jobs that were under way, with their records up to date."""
        self._stopped = True
        for flow in self.flows:
            flow.stop()
        deadline = time.monotonic() + 2.0
        for flow in self.flows:
            flow.stop(wait=max(0.001, deadline - time.monotonic()))
        return list(self.jobs.values())

    def _lineup(self, policy: Policy, late: bool) -> Lineup:
        lineup = self._lineups.get((policy.name, late))
        if lineup is None:
            lineup = self._lineups[policy.name, late] = Lineup(policy, late)
        elif lineup.policy is not policy:
            if lineup.policy != policy:
                lineup.shared = None
            lineup.policy = policy
        return lineup

    def _has_writer(self, entry: Entry) -> bool:
        try:
            with self._tree.opened(entry.name) as fd:
                writer = files.has_writer(fd)
        except OSError:
            return False
        return entry.hint.touched if writer is None else writer

    def _come_of_age(self, entry: Entry) -> None:
        if entry in self._newborn:
            self.wants_work(entry, may_be_newborn=False)

    def _unqueue(self, entry: Entry) -> None:
        if (queue := self._queued.pop(entry, None)) is not None:
            del queue[entry]

    def _soon(self) -> None:
        if not self._due:
            self._due = True
            self._loop.post(self._admit)

    def _admit(self) -> None:
        self._due = False
        if self._stopped:
            return
        now = time.monotonic()
        for lineup in [one for one in self._lineups.values() if not one.late] if self.dues else ():
            for queue in (lineup.large, lineup.small):
                for entry in list(
                    itertools.takewhile(lambda one: self.dues.late(one, one.sent, now), queue)
                ):
                    self.wants_work(entry)
        for lineup in sorted(self._lineups.values(), key=_precedence):
            self._admit_from(lineup)
        self._pool.set_demand(any(use.errands for use in self.flows.values()))

    def _admit_from(self, lineup: Lineup) -> None:
        while lineup.live and self._count("live") < MOST_LIVE:
            self._give_own_flow(lineup, lineup.live, "live")
        most = MOST_LATE_OF_POLICY if lineup.late else MOST_LARGE_OF_POLICY
        # Each file with a deadline gets a flow while there are any, so that it can be scheduled.
        scheduled = lineup.policy.delivery.deadline is not None and not lineup.late
        for queue in (lineup.large, lineup.small) if scheduled else (lineup.large,):
            while queue and (own := self._count("large", lineup)) < most:
                if own and self._count("large") >= MOST_LARGE:
                    break
                self._give_own_flow(lineup, queue, "large")
        if not (lineup.live or lineup.small or lineup.gone):
            return
        if lineup.shared is None:
            lineup.shared = self._new_flow(lineup, "shared", f"files of {lineup.policy.name}")
        flow, errands = lineup.shared, list[Errand]()
        use, under_way = self.flows[flow], sum(use.errands for use in self.flows.values())
        room = MOST_ERRANDS - under_way
        followed = sum(len(use.followed) for use in self.flows.values())
        while lineup.live and len(errands) < min(room - WINDOW, MOST_FOLLOWED - followed):
            errands.append(self._start(next(iter(lineup.live)), flow))
            use.followed.add(errands[-1])
        room = min(room, use.places(under_way - use.errands, time.monotonic()))
        while lineup.gone and len(errands) < room:
            errands.append(Cancellation(lineup.gone.popleft()))
        while lineup.small and len(errands) < room:
            errands.append(self._start(next(iter(lineup.small)), flow))
        self._hand_over(flow, errands)

    def _count(self, role: str | None, lineup: Lineup | None = None) -> int:
        uses = self.flows.values()
        return sum(role in (None, use.role) and lineup in (None, use.lineup) for use in uses)

    def _give_own_flow(self, lineup: Lineup, queue: OrderedDict[Entry, None], role: str) -> None:
        entry = next(iter(queue))
        flow = self._new_flow(lineup, role, os.fsdecode(entry.name))
        self._hand_over(flow, [self._start(entry, flow)])

    def _new_flow(self, lineup: Lineup, role: str, label: str) -> Flow:
        flow = Flow(
            f"flow {next(self._numbers)} ({label})",
            lineup.policy,
            self._pool,
            self._tree,
            lambda flow, errands: self._loop.post(self._ended, flow, errands),
            lambda error: self._loop.post(_raise, error),
        )
        self.flows[flow] = Use(lineup, role)
        return flow

    def _start(self, entry: Entry, flow: Flow) -> Transfer:
        self._unqueue(entry)
        transfer = self._desk.transfer(entry, flow.policy)
        self.jobs[entry] = self._by_errand[transfer] = Job(entry, transfer, flow)
        return transfer

    def _hand_over(self, flow: Flow, errands: list[Errand]) -> None:
        if errands:
            use = self.flows[flow]
            if not use.errands:
                self._replan()
            use.errands += len(errands)
            flow.add(errands)

    def _ended(self, flow: Flow, errands: list[Errand]) -> None:
        if not errands or self._stopped:
            return
        use = self.flows[flow]
        use.note_ended(len(errands), time.monotonic())
        use.followed.difference_update(errands)
        for errand in errands:
            if job := self._by_errand.pop(errand, None):
                del self.jobs[job.entry]
                if errand.outcome is Outcome.DONE:
                    self._sizes.pop(job.entry, None)
                self._desk.transfer_ended(job)
            else:
                self._desk.cancellation_ended(errand)
        if not use.errands:
            if use.expiry is not None:
                use.expiry.cancel()
            if use.role == "shared":
                use.expiry = self._loop.later(LINGER, self._retire, flow)
            else:
                self._retire(flow)
            self._replan()
        self._soon()

    def _retire(self, flow: Flow) -> None:
        if not self.flows[flow].errands:
            use = self.flows.pop(flow)
            if use.lineup.shared is flow:
                use.lineup.shared = None
            self._past_failovers += flow.failovers
            self._past_sent.update(_sent_by(flow))
            flow.stop()


def goes_whole(entry: Entry) -> bool:
    """Whether to try the short way."""
    written = entry.hint.touched and not entry.hint.closed
    return entry.generation is None and entry.stamp.size <= LARGEST and not written


def _precedence(lineup: Lineup) -> tuple[bool, int]:
    return lineup.late, lineup.policy.traffic_class.rank


def _is_newborn(entry: Entry) -> bool:
    if entry.stamp.size or entry.hint.closed or entry.generation:
        return False
    return abs(time.time() - entry.stamp.ctime_ns / 1e9) < 2


def _sent_by(flow: Flow) -> dict[tuple[str, str], int]:
    return {(flow.policy.name, uplink): size for uplink, size in dict(flow.sent).items()}


def _raise(error: BaseException) -> None:
    """A fault of ours in a flow's thread ends the daemon, which its supervisor starts again."""
    raise error
