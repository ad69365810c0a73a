"""A first reading of a part, for what an EDF header must state before any sample."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from biosignals.clock.refit import Floats
from biosignals.recording.reader import Samples, Segment

#: Beyond any measurement, and far enough from a float's limit to do sums with.
LARGEST = 1e99
_SPANS_A_BATCH = 100


@dataclass
class Findings:
    """Of one segment. Spans are half-open ranges of indices."""

    #: Each channel's least and greatest value, in its unit; infinite where it has none.
    low: Floats
    high: Floats
    held: list[tuple[int, int]] = field(default_factory=list)
    not_numbers: list[tuple[int, int]] = field(default_factory=list)


class Survey:
    def __init__(self) -> None:
        self._findings: dict[int, Findings] = {}

    def __getitem__(self, segment: Segment) -> Findings:
        width = len(segment.stream.channels)
        return self._findings.setdefault(
            id(segment), Findings(np.full(width, np.inf), np.full(width, -np.inf))
        )

    def read(self, batches: Iterable[Samples]) -> None:
        for samples in batches:
            stream, found, counts = samples.segment.stream, self[samples.segment], samples.counts
            _extend(found.held, samples.index, samples.index + len(counts))
            if counts.dtype.kind == "i":
                values = stream.physical(np.array([counts.min(axis=0), counts.max(axis=0)]))
            else:
                values = stream.physical(counts)
            sound = np.abs(values) <= LARGEST
            found.low = np.minimum(found.low, values.min(axis=0, where=sound, initial=np.inf))
            found.high = np.maximum(found.high, values.max(axis=0, where=sound, initial=-np.inf))
            if not sound.all():
                edges = np.flatnonzero(np.diff(~sound.all(axis=1), prepend=False, append=False))
                edges = edges if len(edges) <= 2 * _SPANS_A_BATCH else edges[[0, -1]]
                for start, end in (samples.index + edges).reshape(-1, 2).tolist():
                    _extend(found.not_numbers, start, end)


def _extend(spans: list[tuple[int, int]], start: int, end: int) -> None:
    if spans and spans[-1][1] == start:
        start = spans.pop()[0]
    spans.append((start, end))
