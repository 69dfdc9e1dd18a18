"""What follows a transfer: another go, a later audit, or the removal of the source."""

import logging
import time
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice

from flowroute.config.model import Policy
from flowroute.gateway.files.lineup import Job
from flowroute.gateway.loop import Loop, Timer
from flowroute.sending.errand import Outcome
from flowroute.spool import removal
from flowroute.spool.record import Record, Stage
from flowroute.spool.removal import Verdict
from flowroute.spool.tracker import Entry, Tracker
from flowroute.spool.watcher import NO_HINT, Hint
from flowroute.text import printable
from flowroute.tree import Tree

log = logging.getLogger(__name__)

AUDIT_RATE = 1e6  # bytes a second: a file in doubt is read again no sooner than this allows
LONGEST_RETRY = 300.0
REMOVE_AT_ONCE = 256
RETRY_REMOVAL = 10.0


@dataclass(slots=True)
class _Case:
    revisit: Timer | None = None
    audit: Timer | None = None
    audit_due: bool = False
    audits: int = 0
    failures: int = 0


class Aftercare:
    """For the control loop's thread."""

    def __init__(self, loop: Loop, tree: Tree, tracker: Tracker) -> None:
        self.blocked: dict[Entry, str] = {}
        self.unremovable: dict[Entry, str] = {}
        self._loop = loop
        self._tree = tree
        self._tracker = tracker
        self._cases: dict[Entry, _Case] = {}
        self._to_remove: dict[Entry, Record] = {}
        self._remover = ThreadPoolExecutor(1, "remover")

    def stop(self) -> None:
        self._remover.shutdown()

    def begins(self, entry: Entry) -> bool:
        """Notes that a transfer begins. True if it should audit the file."""
        self._to_remove.pop(entry, None)
        self.blocked.pop(entry, None)
        case = self._cases.get(entry)
        return case is not None and case.audit_due

    def call_off_removals(self) -> None:
        """Their grounds have changed, so each file must earn its removal again."""
        waiting, self._to_remove = self._to_remove, {}
        for entry in waiting:
            self._revisit(entry, 0.0)

    def forget(self, entry: Entry) -> None:
        self.blocked.pop(entry, None)
        self.unremovable.pop(entry, None)
        self._to_remove.pop(entry, None)
        if case := self._cases.pop(entry, None):
            for timer in (case.revisit, case.audit):
                if timer is not None:
                    timer.cancel()

    def ended(self, job: Job, idle: float, policy: Policy) -> None:
        entry, transfer, record = job.entry, job.transfer, job.transfer.record
        outcome = transfer.outcome
        self._tracker.check_in(entry, record)
        if entry.lost is not None:
            return
        missed = job.last_hint if job.pokes != transfer.pokes else None
        if outcome in (Outcome.CHANGED, Outcome.MISMATCH):
            self._tracker.supersede(entry, record, reuse=outcome is Outcome.CHANGED)
        if outcome is Outcome.FAILED:
            self._retry_later(entry, transfer.note or "it failed")
        elif outcome is Outcome.MISMATCH and self._case(entry).failures:
            self._retry_later(entry, "the receiver's copy does not match")
        elif (
            outcome is not Outcome.DONE
            or missed is not None
            or entry.unconfirmed
            or (record.stage, record.name) != (Stage.DELIVERED, entry.name)
        ):
            if outcome is Outcome.MISMATCH:
                self._case(entry).failures += 1
            self._look_again(entry, missed or Hint(closed=transfer.closed))
        else:
            entry.stamp = record.stamp
            self._delivered(job, idle, policy.delivery.delete)

    def _delivered(self, job: Job, idle: float, delete: bool) -> None:
        entry, record = job.entry, job.transfer.record
        if record.settled:
            obstacle = self.unremovable.get(entry)
            self.forget(entry)
            if delete and obstacle is not None:
                self.unremovable[entry] = obstacle  # until the next try says otherwise
            if delete:
                self._to_remove[entry] = record
                self._remove_next()
            return
        case = self._case(entry)
        case.audits, case.audit_due, case.failures = case.audits + case.audit_due, False, 0
        if record.live and not job.transfer.held_open:
            self._revisit(entry, 0.0 if delete else idle)
        if delete and not job.transfer.held_open:
            case.audit_due = True
            self._revisit(entry, 0.2)
        elif record.doubt and case.audit is None:
            # Each audit that finds nothing doubles the wait for the next.
            wait = max(idle, record.stamp.size / AUDIT_RATE) * 2 ** min(case.audits, 6)
            case.audit = self._loop.later(wait, self._audit, entry)

    def _case(self, entry: Entry) -> _Case:
        return self._cases.setdefault(entry, _Case())

    def _retry_later(self, entry: Entry, why: str) -> None:
        case = self._case(entry)
        if not case.failures:
            log.warning("cannot send %s yet: %s", printable(entry.name), why)
        self.blocked[entry] = why
        self._revisit(entry, min(LONGEST_RETRY, 2.0 ** min(case.failures, 10)))
        case.failures += 1

    def _revisit(self, entry: Entry, delay: float, hint: Hint = NO_HINT) -> None:
        case = self._case(entry)
        if case.revisit is not None:
            case.revisit.cancel()
        case.revisit = self._loop.later(delay, self._look_again, entry, hint)

    def _audit(self, entry: Entry) -> None:
        case = self._case(entry)
        case.audit = None
        if entry.busy:
            case.audit = self._loop.later(1.0, self._audit, entry)
        else:
            case.audit_due = True
            self._look_again(entry, NO_HINT)

    def _look_again(self, entry: Entry, hint: Hint) -> None:
        if entry.lost is None:
            entry.wanted = True
            self._tracker.look(entry.name, hint, time.monotonic())

    def _remove_next(self) -> None:
        if self._to_remove and not self._tracker.removing:
            batch = dict(islice(self._to_remove.items(), REMOVE_AT_ONCE))
            for entry, record in batch.items():
                del self._to_remove[entry]
                self._tracker.removing.add(record.generation)
            work = self._remover.submit(removal.remove, self._tree, list(batch.values()))
            work.add_done_callback(lambda _: self._loop.post(self._removed, list(batch), work))

    def _removed(self, entries: list[Entry], work: Future[list[Verdict | str]]) -> None:
        self._tracker.removing.clear()
        for entry, verdict in zip(entries, work.result(), strict=True):
            if verdict is Verdict.REMOVED or entry.lost is not None:
                self._tracker.look(entry.name, NO_HINT, time.monotonic())
            elif verdict is Verdict.IN_USE:
                self._revisit(entry, 1.0, Hint(touched=True))
                self._case(entry).audit_due = True
            else:
                if not self.unremovable:
                    log.warning("keeping %s, though delivered: %s", printable(entry.name), verdict)
                self.unremovable[entry] = verdict
                self._revisit(entry, max(RETRY_REMOVAL, len(self.unremovable) / 10))
        self._remove_next()
