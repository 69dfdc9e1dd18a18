"""Sets of byte offsets."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator


class Ranges:
    """Half-open ranges, kept sorted and merged."""

    __slots__ = ("_edges",)

    def __init__(self, ranges: Iterable[tuple[int, int]] = ()) -> None:
        self._edges: list[int] = []  # start, end, start, end, ...
        for start, end in ranges:
            self.add(start, end)

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return zip(self._edges[::2], self._edges[1::2], strict=True)

    def __len__(self) -> int:
        return len(self._edges) // 2

    def __repr__(self) -> str:
        return f"Ranges({list(self)})"

    def copy(self) -> "Ranges":
        other = Ranges()
        other._edges = self._edges[:]
        return other

    @property
    def total(self) -> int:
        edges = self._edges[:]  # one atomic copy, so that another thread may ask
        return sum(edges[1::2]) - sum(edges[::2])

    def add(self, start: int, end: int) -> None:
        self._set(start, end, outside=0)

    def remove(self, start: int, end: int) -> None:
        self._set(start, end, outside=1)

    def first(self) -> tuple[int, int] | None:
        return (self._edges[0], self._edges[1]) if self._edges else None

    def reach(self, offset: int) -> int:
        """The first offset from `offset` on that is not in the set."""
        index = bisect_right(self._edges, offset)
        return self._edges[index] if index % 2 else offset

    def gap(self, start: int, end: int) -> tuple[int, int] | None:
        """The first stretch between `start` and `end` that is not in the set."""
        start = self.reach(start)
        if start >= end:
            return None
        index = bisect_right(self._edges, start)
        return start, min(end, self._edges[index]) if index < len(self._edges) else end

    def _set(self, start: int, end: int, outside: int) -> None:
        if start >= end:
            return
        if not self._edges:
            self._edges = [] if outside else [start, end]
        else:
            low, high = bisect_left(self._edges, start), bisect_right(self._edges, end)
            self._edges[low:high] = [start] * (low % 2 == outside) + [end] * (high % 2 == outside)
