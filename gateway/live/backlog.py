"""What waits for one reader. The hub's callbacks only ever append here."""

import time
from collections import deque
from typing import Generic, TypeVar

T = TypeVar("T")


class Backlog(Generic[T]):
    """Keeps the newest, by age and by number, and counts what it gives up."""

    def __init__(self, keep_s: float = 2.0, most: int = 8192) -> None:
        self._keep_s, self._most = keep_s, most
        self._items: deque[tuple[float, int, T]] = deque()
        self._dropped = 0

    def __len__(self) -> int:
        return len(self._items)

    def add(self, item: T, count: int = 1) -> None:
        items, now_s = self._items, time.monotonic()
        items.append((now_s, count, item))
        while len(items) > self._most or items[0][0] < now_s - self._keep_s:
            self._dropped += items.popleft()[1]

    def take(self) -> list[T]:
        items, self._items = self._items, deque()
        return [item for _, _, item in items]

    def take_one(self) -> T:
        return self._items.popleft()[2]

    def shed(self) -> None:
        self.count_dropped(sum(count for _, count, _ in self._items))
        self._items.clear()

    def count_dropped(self, count: int) -> None:
        self._dropped += count

    def take_dropped(self) -> int:
        dropped, self._dropped = self._dropped, 0
        return dropped
