"""The dispatcher's books: what waits, what is under way, and what each flow is used for."""

import math
from collections import OrderedDict, deque
from dataclasses import dataclass, field

from flowroute.config.model import Policy
from flowroute.gateway.loop import Timer
from flowroute.sending.errand import Errand
from flowroute.sending.flow import Flow
from flowroute.sending.transfer import Transfer
from flowroute.spool.record import Record
from flowroute.spool.tracker import Entry
from flowroute.spool.watcher import NO_HINT, Hint

# Small files of one policy that are under way at once. Each costs the gateway memory and planning,
# so there are more only while they end quickly, where large commits spare the receiver.
WINDOW, WIDEST = 512, 2048
MEMORY = 0.5  # seconds: the window holds as many files as end in this time


@dataclass(eq=False, slots=True)
class Job:
    entry: Entry
    transfer: Transfer
    flow: Flow
    pokes: int = 0
    last_hint: Hint = NO_HINT


@dataclass(eq=False, slots=True)
class Lineup:
    """What waits under one policy, either in time or late."""

    policy: Policy
    late: bool
    live: OrderedDict[Entry, None] = field(default_factory=OrderedDict)
    large: OrderedDict[Entry, None] = field(default_factory=OrderedDict)
    small: OrderedDict[Entry, None] = field(default_factory=OrderedDict)
    gone: deque[Record] = field(default_factory=deque)
    shared: Flow | None = None


@dataclass(slots=True)
class Use:
    lineup: Lineup
    role: str  # live, large or shared
    errands: int = 0
    followed: set[Errand] = field(default_factory=set)  # files being written, in a shared flow
    expiry: Timer | None = None
    _lately: float = 0.0  # errands ended, each fading with its age
    _counted: float = 0.0

    def note_ended(self, errands: int, now: float) -> None:
        self.errands -= errands
        self._lately, self._counted = self._faded(now) + errands, now

    def places(self, elsewhere: int, now: float) -> int:
        """For more small files. Beside other flows' errands it widens less, to leave them room."""
        widened = min(int(self._faded(now)), WIDEST - elsewhere)
        return max(WINDOW, widened) + len(self.followed) - self.errands

    def _faded(self, now: float) -> float:
        return self._lately * math.exp((self._counted - now) / MEMORY)

    @property
    def late(self) -> bool:
        return self.lineup.late
