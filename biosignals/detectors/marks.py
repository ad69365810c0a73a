"""Markers and phases, as spans of samples."""

import math
import re
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass

#: How far in the past a marker may lie and still count.
LATE_S = 10.0
#: Labels after this many are ignored, so that free text cannot fill the memory.
MOST_LABELS = 32
_MOST_WAITING = 200_000


def same_label(label: str) -> str:
    """One spelling for "Eyes closed", "eyes-closed" and "eyes_closed"."""
    return re.sub(r"[\s_-]+", "_", label.strip().lower())


@dataclass
class Span:
    start: float
    stop: float
    label: str
    #: It had no duration, so it lasts until the next mark that has none.
    open_ended: bool


class Spans:
    """Marks in order of their start, whatever order they came in."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._spans: list[Span] = []

    def add(self, position: float, label: str, duration_s: float) -> Span:
        span = Span(position, position + duration_s * self._rate_hz, label, duration_s <= 0)
        index = bisect_right(self._spans, position, key=lambda other: other.start)
        if span.open_ended:
            later = (self._spans[at] for at in range(index, len(self._spans)))
            span.stop = next((other.start for other in later if other.open_ended), math.inf)
            earlier = (self._spans[at] for at in range(index - 1, -1, -1))
            if previous := next((other for other in earlier if other.open_ended), None):
                previous.stop = min(previous.stop, position)
        self._spans.insert(index, span)
        del self._spans[:-_MOST_WAITING]
        return span

    def touching(self, start: float, stop: float) -> Iterator[Span]:
        for span in self._spans:
            if span.start >= stop:
                return
            if span.stop > start:
                yield span

    def forget_before(self, position: float) -> None:
        begun = bisect_right(self._spans, position, key=lambda span: span.start)
        self._spans[:begun] = [span for span in self._spans[:begun] if span.stop > position]
