"""What `status` says of a file."""

import os
from dataclasses import dataclass

from flowroute.config.model import Policy
from flowroute.gateway.files.lineup import Job
from flowroute.planning.model import Choice
from flowroute.spool.tracker import Entry


@dataclass(frozen=True, slots=True)
class FileStatus:
    name: str
    policy: str
    state: str  # waiting, sending, following, disconnected, blocked, delivered or cancelled
    primary: str | None = None
    backup: str | None = None
    uplink: str | None = None  # the one that carries it this moment
    size: int = 0
    acknowledged: int = 0  # leading bytes on the receiver's disk
    received: int = 0
    unmet: tuple[str, ...] = ()
    note: str | None = None
    flow: str | None = None


def of_job(job: Job, choice: Choice | None, gate: str | None, fault: str | None) -> FileStatus:
    if gate is not None:
        return _with_state(job, choice, "blocked", gate)
    if choice is None or choice.waiting:
        return _with_state(job, choice, "waiting", "for room on an uplink" if choice else None)
    if job.flow.uplink is None and choice.primary is None:
        note = fault or "no uplink that its policy allows can be used"
        return _with_state(job, choice, "disconnected", note)
    following = job.transfer.caught_up and job.transfer.held_open
    return _with_state(job, choice, "following" if following else "sending", None)


def of_ended(job: Job, choice: Choice | None, state: str) -> FileStatus:
    return _with_state(job, choice, state, None)


def of_waiting(entry: Entry, policy: Policy, state: str, note: str | None) -> FileStatus:
    name = os.fsdecode(entry.name)
    return FileStatus(name, policy.name, state, size=entry.stamp.size, note=note)


def _with_state(job: Job, choice: Choice | None, state: str, note: str | None) -> FileStatus:
    transfer, route, choice = job.transfer, job.flow.route, choice or Choice()
    size = transfer.size if state == "delivered" else max(transfer.size, job.entry.stamp.size)
    return FileStatus(
        os.fsdecode(transfer.record.name),
        job.flow.policy.name,
        state,
        route.primary or choice.primary,
        route.backup if route.primary else choice.backup,
        job.flow.uplink,
        size,
        transfer.acknowledged,
        min(size, transfer.progress.received_bytes),
        choice.unmet,
        note,
        job.flow.key,
    )
