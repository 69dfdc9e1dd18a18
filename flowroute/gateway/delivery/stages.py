"""What stands between the selector's plan and the flows: stages that refine each flow's route."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from flowroute.config.model import Config, Policy
from flowroute.config.units import format_size
from flowroute.planning.model import Choice, Uplink
from flowroute.sending.route import Route


@dataclass(frozen=True, slots=True)
class Load:
    """A file under way. Its bytes are as they will travel, by how well it has compressed so far."""

    name: str
    ticket: int  # the same until it is delivered
    size: int  # in the spool
    unsent: int  # not yet handed to a connection
    unreceived: int
    due: float | None  # for its oldest unacknowledged byte, on the monotonic clock
    growing: bool


@dataclass(slots=True)
class Carriage:
    """A flow that has files under way. A stage replaces `route`."""

    key: str
    policy: Policy
    choice: Choice
    route: Route
    uplink: str | None  # the one that carries it now
    usable: frozenset[str]  # the uplinks that work, that it is allowed, and that reach the receiver
    files: Sequence[Load]
    late: bool  # its files have missed their deadline
    sent: Mapping[str, int]  # bytes handed to each uplink so far
    ratio: float = 1.0  # bytes on the link for a byte of its files, lately
    queued: int = 0  # of the bytes handed over, those not yet in the socket

    @property
    def unsent(self) -> int:
        return sum(file.unsent for file in self.files)


@dataclass(frozen=True, slots=True)
class View:
    now: float
    carriages: Sequence[Carriage]
    uplinks: Mapping[str, Uplink]  # as the selector saw them
    waiting: Mapping[str, int]  # for each policy, the bytes of the files that have no flow yet
    spared: frozenset[str]
    # Of the waiting bytes, those that can still be in time, by when they are due.
    pressing: Mapping[str, Mapping[float, int]] = field(default_factory=dict)
    appeared: Mapping[str, int] = field(default_factory=dict)  # a running count for each policy
    # A stage adds the tickets of files that cannot be in time, and they then go with the late.
    hopeless: set[int] = field(default_factory=set)


@dataclass(frozen=True, slots=True)
class Receipt:
    """Of a file that had a deadline."""

    policy: Policy
    size: int  # of what was new
    on_time: bool


class Stage:
    """Runs on the control loop, so it must be quick."""

    def adjust(self, view: View) -> None:
        """Each call begins from the routes of the selector's plan."""

    def delivered(self, receipt: Receipt) -> None: ...

    def missed(self, policy: Policy, size: int) -> None:
        """A file's deadline has just passed, whether it is under way or waits."""

    def reconfigure(self, config: Config) -> None: ...

    def stop(self) -> None: ...

    def warnings(self) -> list[str]:
        return []

    def status(self) -> dict[str, Any]:
        """Keys to add to `status --json`."""
        return {}

    def explain(self, flow: str | None, policy: Policy) -> list[str]:
        """Sentences about the flow with this key, or about a file that is not under way."""
        return []


def listed(shares: Mapping[str, int]) -> str:
    return ", ".join(f"{format_size(size)} on {name}" for name, size in shares.items()) or "nothing"
