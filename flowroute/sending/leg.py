"""One connection's part in an attempt."""

from flowroute.wire.ranges import Ranges


class Leg:
    __slots__ = ("_unconfirmed", "lagging", "sent")

    def __init__(self) -> None:
        self.sent = Ranges()  # what we count on this connection to bring
        self.lagging = False  # its bytes have been sent again elsewhere; it gets no more for now
        self._unconfirmed: list[tuple[float, int, int]] = []

    @property
    def outstanding(self) -> bool:
        return bool(self._unconfirmed) and not self.lagging

    def add(self, start: int, end: int, now: float) -> None:
        self.sent.add(start, end)
        self._unconfirmed.append((now, start, end))

    def confirm(self, start: int, end: int) -> None:
        self._unconfirmed = [part for part in self._unconfirmed if part[1] < start or part[2] > end]
        self.lagging &= bool(self._unconfirmed)

    def overdue(self, rtt: float, crowded_at: float, at_end: bool, now: float) -> bool:
        """Mending a loss takes several round trips; only at the end is that too long to wait."""
        allowed = max(0.5, rtt + 0.3) if at_end else 4 * rtt + 1.0
        # Time spent behind other flows is not the link's fault.
        return self.outstanding and now - max(self._unconfirmed[0][0], crowded_at) > allowed

    def give_up(self) -> None:
        self.sent, self.lagging = Ranges(), True
