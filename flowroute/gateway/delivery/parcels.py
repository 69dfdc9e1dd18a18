"""Describes files under way, files that wait and files yet to come to the deadline planner."""

from collections.abc import Iterable, Iterator

from flowroute.config.model import Policy
from flowroute.planning.deadlines import Parcel
from flowroute.planning.forecast import Outlook

_CLOSE = 1.1  # times left within this ratio are planned as one, by the shorter
_MOST_LUMPS = 8


def merged(pieces: Iterable[tuple[float, int]]) -> list[tuple[float, int]]:
    """Seconds left and bytes. Hundreds of small files make a few parcels."""
    found: list[tuple[float, int]] = []
    for seconds, size in sorted(pieces):
        if found and seconds <= found[-1][0] * _CLOSE:
            found[-1] = found[-1][0], found[-1][1] + size
        elif size:
            found.append((seconds, size))
    return found


def forecast(
    policy: Policy,
    outlook: Outlook,
    dues: Iterable[float],
    allowed: frozenset[str],
    fit: frozenset[str],
) -> Iterator[Parcel]:
    """A feed's next arrival, and what more of it will go ahead of the data that is due then."""
    deadline = policy.delivery.deadline or 0.0
    start, counted = outlook.wait, round(outlook.size)
    if counted:
        yield Parcel(policy, counted, start + deadline, allowed, fit, start=max(start, 1e-3))
    later = sorted({due for due in dues if due > start + deadline}, reverse=True)
    for due in reversed(later[:: len(later) // _MOST_LUMPS + 1]):
        if (more := round(outlook.within(due - deadline)) - counted) > 0:
            yield Parcel(policy, more, due - 1e-3, allowed, fit, start=start + outlook.gap)
            start, counted = due - deadline - outlook.gap, counted + more
