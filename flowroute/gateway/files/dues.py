"""When the data of each file with a deadline is due. The clock starts as the data appears."""

import time
from collections import deque
from dataclasses import dataclass, field

from flowroute.spool.tracker import Entry
from flowroute.spool.watcher import NO_HINT

GRAIN = 0.02  # of the deadline: writes this close together share the earlier one's


@dataclass(slots=True)
class _Owed:
    parts: deque[tuple[int, float]] = field(default_factory=deque)  # up to this size, by then
    missed: bool = False
    hopeless: float | None = None  # the time that it will not meet


class Dues:
    def __init__(self) -> None:
        self._owed: dict[Entry, _Owed] = {}
        self._misses: list[Entry] = []
        self._given_up: set[Entry] = set()  # they may wait unseen while their time passes

    def __bool__(self) -> bool:
        return bool(self._owed)

    def note(self, entry: Entry, deadline: float | None, now: float) -> None:
        size = entry.stamp.size
        if deadline is None:
            self.forget(entry)
        elif size > entry.sent or entry.generation is None:
            if entry not in self._owed and entry.hint is NO_HINT:  # found by a scan
                now -= max(0.0, time.time() - entry.stamp.ctime_ns / 1e9)
            parts = self._owed.setdefault(entry, _Owed()).parts
            if parts and (size <= parts[-1][0] or now + deadline * (1 - GRAIN) < parts[-1][1]):
                parts[-1] = (size, parts[-1][1])
            elif len(parts) > 1 and parts[-1][1] < now:
                parts[-1] = (size, parts[-1][1])  # all late already; an outage must not grow this
            else:
                parts.append((size, now + deadline))

    def due(self, entry: Entry, acknowledged: int, now: float) -> float | None:
        """When the oldest byte that is not yet acknowledged is due."""
        owed = self._owed.get(entry)
        if owed is None:
            return None
        while owed.parts and 0 < owed.parts[0][0] <= acknowledged:
            owed.parts.popleft()
        if not owed.parts:
            return None
        if owed.parts[0][1] < now and not owed.missed:
            owed.missed = True
            self._misses.append(entry)
        return owed.parts[0][1]

    def late(self, entry: Entry, acknowledged: int, now: float) -> bool:
        due = self.due(entry, acknowledged, now)
        return due is not None and (due < now or due == self._owed[entry].hopeless)

    def give_up(self, entry: Entry) -> None:
        """Treats it as late already. It still counts as in time if it turns out to be."""
        if (owed := self._owed.get(entry)) and owed.parts:
            owed.hopeless = owed.parts[0][1]
            self._given_up.add(entry)

    def take_misses(self, now: float) -> list[Entry]:
        """The files that have missed their deadline since the last call."""
        self._given_up = {
            entry for entry in self._given_up if (self.due(entry, entry.sent, now) or 0) >= now
        }
        misses, self._misses = self._misses, []
        return misses

    def settle(self, entry: Entry, now: float) -> bool | None:
        """Whether a file just delivered was in time. None if it had no deadline."""
        self.due(entry, 0, now)
        owed = self._owed.pop(entry, None)
        return None if owed is None else not owed.missed

    def forget(self, entry: Entry) -> None:
        self._owed.pop(entry, None)
