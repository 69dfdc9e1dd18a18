"""The dispatcher's books: what waits, what is under way, and what each flow is used for."""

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

    @property
    def late(self) -> bool:
        return self.lineup.late
