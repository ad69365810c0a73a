"""Sets of integers, kept as half-open ranges."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence


class Ranges:
    def __init__(self, ranges: Iterable[Sequence[int]] = ()) -> None:
        # Starts at even places, ends at odd ones.
        self._edges: list[int] = []
        for start, end in ranges:
            self.add(start, end)

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return zip(self._edges[::2], self._edges[1::2], strict=True)

    def __bool__(self) -> bool:
        return bool(self._edges)

    def __contains__(self, value: int) -> bool:
        return bisect_right(self._edges, value) % 2 == 1

    @property
    def count(self) -> int:
        return sum(self._edges[1::2]) - sum(self._edges[::2])

    @property
    def start(self) -> int:
        return self._edges[0]

    @property
    def end(self) -> int:
        return self._edges[-1]

    def add(self, start: int, end: int) -> int:
        """Returns how many were new."""
        if start >= end:
            return 0
        if self._edges and self._edges[-1] == start:
            self._edges[-1] = end
            return end - start
        new = sum(high - low for low, high in self.holes(start, end))
        self._set(start, end, inside=True)
        return new

    def remove(self, start: int, end: int) -> None:
        if start < end:
            self._set(start, end, inside=False)

    def holes(self, start: int, end: int) -> list[tuple[int, int]]:
        """The parts of a range that are not in the set."""
        if start >= end:
            return []
        low, high = bisect_right(self._edges, start), bisect_left(self._edges, end)
        edges = [start] * (low % 2 == 0) + self._edges[low:high] + [end] * (high % 2 == 0)
        return list(zip(edges[::2], edges[1::2], strict=True))

    def _set(self, start: int, end: int, inside: bool) -> None:
        low, high = bisect_left(self._edges, start), bisect_right(self._edges, end)
        outside = int(not inside)
        self._edges[low:high] = [start] * (low % 2 == outside) + [end] * (high % 2 == outside)
