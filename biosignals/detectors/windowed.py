"""Detectors that give one value for each sliding window."""

from abc import abstractmethod
from collections.abc import Sequence

from biosignals.detectors.base import Detector, Floats, Output, S
from biosignals.detectors.hopped import History, with_rows
from biosignals.detectors.units import to_first_unit
from schemas.errors import invalid

_FEWEST_SAMPLES = 4
_MOST_SAMPLES = 1 << 22


class Windowed(Detector[S]):
    """A value stands at its window's centre. No window spans a gap."""

    def __init__(
        self, settings: S, rate_hz: float, units: Sequence[str], window_s: float, step_s: float
    ) -> None:
        super().__init__(settings, rate_hz, units)
        self.length = round(window_s * rate_hz)
        most = _MOST_SAMPLES // len(units)
        if not _FEWEST_SAMPLES <= self.length <= most:
            limit = f"must be from {_FEWEST_SAMPLES / rate_hz:g} to {most / rate_hz:g} s at {rate_hz:g} Hz"
            raise invalid("settings.window_s", window_s, limit)
        self.step = max(1, round(step_s * rate_hz))
        self._scales = to_first_unit(units)
        self._history = History(self.length, (len(units),))
        self._restart()

    @property
    def delay_s(self) -> float:
        return self.length / 2 / self.rate_hz

    def _restart(self) -> None:
        self._history.clear()
        self._origin = self.position
        self._next = 0

    def _process(self, samples: Floats) -> Output:
        self._history.extend(samples)
        rows = []
        while self._next + self.length <= self._history.end:
            start = self._origin + self._next
            window = self._history.between(self._next, self._next + self.length) * self._scales
            rows.append((start + (self.length - 1) / 2, *self._measure(window, start)))
            self._next += self.step
        return with_rows(Output(), rows, self.extra_names)

    @abstractmethod
    def _measure(self, window: Floats, start: int) -> Sequence[float]:
        """The value and then each extra, for a window in the first channel's unit."""
