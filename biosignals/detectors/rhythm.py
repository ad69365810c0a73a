"""Heart rate and its variability, from the times of beats."""

import math
from collections import deque
from statistics import median

from schemas.base import Json

_RATE_INTERVALS = 8
_LONGEST_S = 4.0
_FIRST_ACROSS_GAP_S = 0.85
# An interval further than this share from its neighbours' median is ectopic, or spans a missed beat.
_NORMAL_SHARE = 0.25


class Spread:
    """Running sums for SDNN and RMSSD, from which an interval can be taken out again."""

    def __init__(self) -> None:
        self.count = self.steps = 0
        self.total = self.squares = self.step_squares = 0.0

    def add(self, interval_ms: float, step_ms: float | None, sign: int = 1) -> None:
        self.count += sign
        self.total += sign * interval_ms
        self.squares += sign * interval_ms**2
        if step_ms is not None:
            self.steps += sign
            self.step_squares += sign * step_ms**2

    @property
    def sdnn_ms(self) -> float | None:
        if self.count < 2:
            return None
        return math.sqrt(max(0.0, self.squares - self.total**2 / self.count) / (self.count - 1))

    @property
    def rmssd_ms(self) -> float | None:
        return math.sqrt(max(0.0, self.step_squares) / self.steps) if self.steps else None


class Rhythm:
    """The rate counts every interval. Variability counts only normal intervals between trusted beats."""

    def __init__(self, window_s: float) -> None:
        self._window_s = window_s
        self._recent: deque[float] = deque(maxlen=_RATE_INTERVALS)
        self._normal: deque[tuple[float, float, float | None]] = deque()
        self._window, self._whole = Spread(), Spread()
        self._beats = self._good = self._intervals = 0
        self._total_s = 0.0
        self._gap = False
        self._last_s: float | None = None
        self._last_good = False
        self._last_normal_ms: float | None = None

    def gap(self) -> None:
        """An interval across a gap counts only if it is too short to hide a beat."""
        self._gap = True

    def add(self, time_s: float, good: bool) -> tuple[float, float, float, float, float] | None:
        """Rate in bpm, interval, RMSSD and SDNN in ms, and the quality flag. None without an interval."""
        previous_s, both_good = self._last_s, good and self._last_good
        self._last_s, self._last_good = time_s, good
        self._beats += 1
        self._good += good
        before_ms, self._last_normal_ms = self._last_normal_ms, None
        longest_s = _LONGEST_S
        if self._gap:
            longest_s, self._gap = 1.4 * median(self._recent or [_FIRST_ACROSS_GAP_S]), False
        if previous_s is None or time_s - previous_s > longest_s:
            return None
        interval = time_s - previous_s
        self._intervals += 1
        self._total_s += interval
        self._recent.append(interval)
        if both_good and abs(interval / median(self._recent) - 1) <= _NORMAL_SHARE:
            self._last_normal_ms = 1000 * interval
            entry = (1000 * interval, None if before_ms is None else 1000 * interval - before_ms)
            self._normal.append((time_s, *entry))
            self._window.add(*entry)
            self._whole.add(*entry)
        while self._normal and self._normal[0][0] < time_s - self._window_s:
            self._window.add(*self._normal.popleft()[1:], sign=-1)
        bpm = 60 * len(self._recent) / sum(self._recent)
        return bpm, 1000 * interval, self._window.rmssd_ms or 0.0, self._window.sdnn_ms or 0.0, float(good)

    def summary(self) -> Json:
        return {
            "beats": self._beats,
            "mean_bpm": 60 * self._intervals / self._total_s if self._intervals else None,
            "rmssd_ms": self._whole.rmssd_ms,
            "sdnn_ms": self._whole.sdnn_ms,
            "normal_intervals": self._whole.count,
            "good_share": self._good / self._beats if self._beats else None,
        }
