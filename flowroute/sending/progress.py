"""Which bytes of a generation have arrived, which are on their way, and which must still go."""

from collections.abc import Iterable

from flowroute.sending.leg import Leg
from flowroute.wire.frames import MAX_RANGES
from flowroute.wire.ranges import Ranges


class Progress:
    __slots__ = ("_covered", "_received", "in_base", "received_bytes")

    def __init__(self, acknowledged: int) -> None:
        self.in_base = Ranges()  # the receiver can copy these from the earlier generation
        self.received_bytes = acknowledged
        self._received = Ranges()
        self._covered = Ranges()  # received, or sent on a connection that lives
        if acknowledged:
            self.confirm(0, acknowledged)

    @property
    def covered_bytes(self) -> int:
        return self._covered.total

    def gap(self, frontier: int) -> tuple[int, int] | None:
        return self._covered.gap(0, frontier)

    def cover(self, start: int, end: int) -> None:
        self._covered.add(start, end)

    def confirm(self, start: int, end: int) -> None:
        if len(self._received) < MAX_RANGES or start == 0:
            self._received.add(start, end)
            self._covered.add(start, end)
            self.received_bytes = self._received.total

    def replace(self, received: Ranges, in_flight: Iterable[Leg]) -> None:
        self._received = received
        self.received_bytes = received.total
        self.recount(in_flight)

    def recount(self, in_flight: Iterable[Leg]) -> None:
        self._covered = self._received.copy()
        for leg in in_flight:
            for start, end in leg.sent:
                self._covered.add(start, end)
