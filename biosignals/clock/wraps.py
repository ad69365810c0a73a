"""Losses that a short counter hides. Late samples are held until time shows a stall or a loss."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

_SMALLEST_FOUND_S = 0.025
_WINDOW_S = 0.5
_STEADY_S = 0.012
_LONGEST_HOLD_S = 4.0
_SAME_BURST_S = 0.1
_COUNTING = bytes(range(256)) * 4


@dataclass(slots=True)
class Run:
    """Consecutive samples, `lost` after the run before."""

    counts: NDArray[Any]
    arrived_s: float
    lost: int = 0
    estimated: bool = False
    #: Of its last sample, were no wrap hidden.
    late_s: float = 0.0


def split_at_gaps(
    counts: NDArray[Any], counters: NDArray[Any], modulus: int, previous: int | None, arrived_s: float
) -> list[Run]:
    first = int(counters[0])
    lost = 0 if previous is None else (first - previous - 1) % modulus
    # The usual case, without numpy's cost per call.
    if modulus == 256 and counters.astype(np.uint8).tobytes() == _COUNTING[first : first + len(counts)]:
        return [Run(counts, arrived_s, lost)]
    missing = np.mod(np.diff(counters.astype(np.int64)) - 1, modulus)
    starts = np.flatnonzero(missing) + 1
    losses = [lost, *missing[starts - 1].tolist()]
    return [Run(part, arrived_s, count) for part, count in zip(np.split(counts, starts), losses, strict=True)]


class WrapFinder:
    """After a stall the samples catch up. After a loss they stay late, by the wraps that were lost."""

    def __init__(self, rate_hz: float, modulus: int) -> None:
        self._modulus = modulus
        self._wrap_s = modulus / rate_hz
        self._threshold_s = max(0.75 * self._wrap_s, _SMALLEST_FOUND_S)
        self.held: list[Run] = []
        #: Indices that the held runs use up.
        self.held_span = 0
        self._next_look_s = 0.0

    def feed(self, runs: list[Run]) -> list[Run]:
        """Take runs that arrived together, and return all those whose place is now known."""
        late = runs[-1].late_s >= self._threshold_s
        if not late and not self.held:
            return runs
        now_s = runs[-1].arrived_s
        if not self.held:
            self._next_look_s = now_s + 2 * _WINDOW_S
        self.held += runs
        self.held_span += sum(run.lost + len(run.counts) for run in runs)
        if not late:
            return self._release()
        if now_s < self._next_look_s:
            return []
        self._next_look_s = now_s + _WINDOW_S / 5
        change_s = self._least_late(now_s) - self._least_late(now_s - _WINDOW_S)
        if not abs(change_s) < _STEADY_S and now_s - self.held[0].arrived_s < _LONGEST_HOLD_S:
            return []
        if not -np.inf < change_s <= -_STEADY_S:
            self._insert_wraps(now_s - _WINDOW_S)
        return self._release()

    def flush(self) -> list[Run]:
        """The stream has ended: decide on what there is."""
        if self.held:
            self._insert_wraps(self.held[-1].arrived_s - _WINDOW_S / 2)
        return self._release()

    def _release(self) -> list[Run]:
        runs, self.held, self.held_span = self.held, [], 0
        return runs

    def _least_late(self, until_s: float) -> float:
        window = (run.late_s for run in self.held if until_s - _WINDOW_S < run.arrived_s <= until_s)
        return min(window, default=np.inf)

    def _insert_wraps(self, until_s: float) -> None:
        """Only runs that arrived by `until_s` have been watched for long enough to be judged."""
        stays_late = np.minimum.accumulate([run.late_s for run in reversed(self.held)])[::-1]
        found_s = 0.0
        for at, run in enumerate(self.held):
            if run.arrived_s > until_s:
                break
            if stays_late[at] - found_s >= self._threshold_s:
                wraps = int((stays_late[at] - found_s) / self._wrap_s + 0.25)
                # What a device buffered before it overflowed comes first, so look for the counter's jump.
                burst = (other for other in self.held[at:] if other.arrived_s - run.arrived_s < _SAME_BURST_S)
                place = max(burst, key=lambda other: other.lost)
                place.lost += wraps * self._modulus
                place.estimated = True
                found_s += wraps * self._wrap_s
