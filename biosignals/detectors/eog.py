"""What the eye detectors share: a smooth wave, its recent past, and the size of its background."""

from abc import abstractmethod
from collections import deque
from collections.abc import Sequence

import numpy as np

from biosignals.detectors.base import Floats, Output, S
from biosignals.detectors.hopped import History, Hopped, join, need_rate
from biosignals.detectors.units import from_microvolts, to_first_unit
from biosignals.filters import band_pass

_HOP_S = 0.05
_SMOOTH_HZ = 9.0
_SEGMENT_HOPS = 5
_SEGMENTS = 80
_CHANGE_S = 0.15
# Below the median, because steady blinking fills half of the time.
_QUIET_SHARE = 0.3
_CAUTION = 10
_SETTLE_S = 0.1


class EyeDetector(Hopped[S]):
    """Judges each sample once `ahead_s` more have come, with `behind_s` before it in view."""

    def __init__(
        self, settings: S, rate_hz: float, units: Sequence[str], behind_s: float, ahead_s: float
    ) -> None:
        need_rate("an eye detector", rate_hz, 50)
        super().__init__(settings, rate_hz, units, round(_HOP_S * rate_hz))
        self._scales = to_first_unit(units)
        self._smooth = band_pass(None, _SMOOTH_HZ, rate_hz, 4)
        self.lag = self._smooth.delay_samples(3 / rate_hz)
        self.ahead = self.samples_in(ahead_s)
        self.settle = self.samples_in(_SETTLE_S)
        self.wave = History(self.samples_in(behind_s) + self.ahead + _SEGMENT_HOPS * self.hop, (len(units),))
        self._changes: deque[list[float]] = deque(maxlen=_SEGMENTS)
        self.seen = 0
        self._begin_run()

    @property
    def delay_s(self) -> float:
        return (self.lag + self.ahead + self.hop) / self.rate_hz

    def threshold(self, channel: int, times_background: float, least_uv: float) -> float:
        """The background is the typical change in 0.15 s. Counts have no least size."""
        least = from_microvolts(least_uv, self.units[0]) or 0.0
        changes = sorted(change[channel] for change in self._changes if change[channel] > 0)
        if not changes:
            return least or np.inf
        # The first second is too little to know the background by.
        caution = 1 + _CAUTION / len(changes) ** 2
        return max(least, caution * times_background * changes[int(_QUIET_SHARE * len(changes))])

    def _begin_run(self) -> None:
        self._smooth.reset()
        self.wave.clear()
        self._scanned = 2 * self.settle

    def _advance(self, samples: Floats) -> Output:
        smooth, segment, outputs = self._smooth(samples * self._scales), _SEGMENT_HOPS * self.hop, []
        while len(smooth):
            count = segment - self.wave.end % segment
            self.wave.extend(smooth[:count])
            self.seen += len(smooth[:count])
            smooth = smooth[count:]
            first, stop = self._scanned, self.wave.end - self.ahead
            if stop > first:
                self._scanned = stop
                outputs.append(self._scan(first, stop))
            if self.wave.end % segment == 0:
                self._learn_background(segment)
        return join(outputs)

    def _learn_background(self, segment: int) -> None:
        lag = self.samples_in(_CHANGE_S)
        wave = self.wave.between(max(self.settle, self.wave.end - segment - 2 * lag), self.wave.end)
        if len(wave) > 2 * lag:
            # A second difference, so that an electrode's drift does not count; scaled to match a first one.
            bends = wave[2 * lag :] - 2 * wave[lag:-lag] + wave[: -2 * lag]
            self._changes.append(np.sqrt(np.square(bends).mean(axis=0) / 3).tolist())

    @abstractmethod
    def _scan(self, first: int, stop: int) -> Output:
        """Judge these samples of `wave`."""
