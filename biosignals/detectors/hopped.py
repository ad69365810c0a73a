"""Detectors that work in whole hops, so that neither cost nor result depends on the size of a block."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from biosignals.detectors.base import Detector, Floats, Output, S
from schemas.errors import invalid

_LONGEST_STEP = 1 << 16


class Hopped(Detector[S]):
    """Holds samples back until they fill a hop. A run is the stretch since the start or the last gap."""

    def __init__(self, settings: S, rate_hz: float, units: Sequence[str], hop: int) -> None:
        super().__init__(settings, rate_hz, units)
        self.hop = max(1, hop)
        #: The position of the run's first sample.
        self.origin = 0
        self._held = np.empty((self.hop, len(units)))
        self._held_count = 0

    def samples_in(self, seconds: float) -> int:
        return max(1, round(seconds * self.rate_hz))

    def finish(self) -> Output:
        rest, self._held_count = self._held[: self._held_count], 0
        return self._finish(rest)

    def _process(self, samples: Floats) -> Output:
        held, total = self._held_count, self._held_count + len(samples)
        if total < self.hop:
            self._held[held:total] = samples
            self._held_count = total
            return Output()
        joined = np.concatenate((self._held[:held], samples))
        self._held_count = total % self.hop
        whole = total - self._held_count
        self._held[: self._held_count] = joined[whole:]
        step = max(1, _LONGEST_STEP // self.hop) * self.hop
        if whole <= step:
            return self._advance(joined[:whole])
        return join([self._advance(joined[at : min(at + step, whole)]) for at in range(0, whole, step)])

    def _restart(self) -> None:
        self._held_count = 0
        self.origin = self.position
        self._begin_run()

    def _finish(self, rest: Floats) -> Output:
        """Take the last samples of a file, which are less than a hop."""
        return Output()

    @abstractmethod
    def _advance(self, samples: Floats) -> Output:
        """Take one or more whole hops."""

    @abstractmethod
    def _begin_run(self) -> None:
        """Forget what depends on the previous sample; keep what was learnt about the signal."""


class History:
    """The newest block of a series and at least `keep` entries before it, indexed from the series' start."""

    def __init__(self, keep: int, shape: tuple[int, ...] = ()) -> None:
        self._keep = keep
        self._data = np.empty((2 * keep + 64, *shape))
        self.start = 0
        self.end = 0

    def extend(self, block: Floats) -> None:
        used = self.end - self.start
        if used + len(block) > len(self._data):
            kept = self._data[max(0, used - self._keep) : used]
            self._data = np.empty((2 * self._keep + len(block) + 64, *self._data.shape[1:]))
            used = len(kept)
            self._data[:used] = kept
            self.start = self.end - used
        self._data[used : used + len(block)] = block
        self.end += len(block)

    def between(self, first: int, stop: int) -> Floats:
        """Entries `first` to `stop`, cut to those that exist."""
        return self._data[max(0, first - self.start) : max(0, min(stop, self.end) - self.start)]

    def clear(self) -> None:
        self.start = self.end = 0


def join(outputs: Sequence[Output]) -> Output:
    """Several outputs as one."""
    valued = [output for output in outputs if len(output.positions)]
    joined = Output([event for output in outputs for event in output.events])
    if valued:
        joined.positions = np.concatenate([output.positions for output in valued])
        joined.values = np.concatenate([output.values for output in valued])
        joined.extras = {name: np.concatenate([o.extras[name] for o in valued]) for name in valued[0].extras}
    return joined


def with_rows(output: Output, rows: Sequence[Sequence[float]], extra_names: Sequence[str] = ()) -> Output:
    """Fill an output's series from rows of position, value and extras."""
    if rows:
        output.positions, output.values, *extras = np.array(rows, dtype=np.float64).T
        output.extras = dict(zip(extra_names, extras, strict=True))
    return output


def need_rate(name: str, rate_hz: float, lowest_hz: float) -> None:
    if rate_hz < lowest_hz:
        raise invalid("rate_hz", rate_hz, f"{name} needs at least {lowest_hz:g} Hz")
