"""The heart's figures over one phase, from the intervals between beats or from a strap's rate."""

from collections import deque
from statistics import median

from biosignals.detectors.rhythm import Spread
from schemas.base import Json
from schemas.subjects import SubjectSpec

ZONES = 6
_RATE_INTERVALS = 8
_NORMAL_SHARE = 0.25
_FEWEST_NORMAL = 5
#: Two intervals follow each other if the second starts within this share of itself from the first's end.
_ADJOINING_SHARE = 0.3


def maximum_bpm(subject: SubjectSpec | None) -> float | None:
    """As given, or else estimated from age."""
    if subject is None or (subject.max_bpm is None and subject.age_years is None):
        return None
    return subject.max_bpm or 208 - 0.7 * (subject.age_years or 0)


def zone_of(bpm: float, max_bpm: float) -> int:
    """0 under half of the maximum, and one more for each further tenth, up to 5."""
    return min(max(int(10 * bpm / max_bpm) - 4, 0), ZONES - 1)


def is_plausible(bpm: float) -> bool:
    return 20 <= bpm <= 300


class HeartTally:
    def __init__(self, max_bpm: float | None) -> None:
        self.max_bpm = max_bpm
        self.covered_s = 0.0
        self._beats = self._peak_bpm = 0.0
        self._zones_s = [0.0] * ZONES
        self._recent: deque[float] = deque(maxlen=_RATE_INTERVALS)
        self._spread = Spread()
        self._last_s = -float("inf")
        self._last_normal_ms: float | None = None

    def add_interval(self, end_s: float, interval_s: float) -> None:
        """Every interval counts towards the rate. Only those near the recent median count as variability."""
        recent, unseen_s = self._recent, abs(end_s - interval_s - self._last_s)
        before_ms = self._last_normal_ms if unseen_s < _ADJOINING_SHARE * interval_s else None
        if unseen_s > _RATE_INTERVALS * interval_s:
            recent.clear()
        recent.append(interval_s)
        self._last_s, self._last_normal_ms = end_s, None
        if abs(interval_s / median(recent) - 1) <= _NORMAL_SHARE:
            self._last_normal_ms = 1000 * interval_s
            self._spread.add(1000 * interval_s, None if before_ms is None else 1000 * interval_s - before_ms)
        bpm = 60 * len(recent) / sum(recent)
        if len(recent) == _RATE_INTERVALS:
            self._peak_bpm = max(self._peak_bpm, bpm)
        self._count(1, interval_s, bpm)

    def add_rate(self, bpm: float, for_s: float) -> None:
        self._peak_bpm = max(self._peak_bpm, bpm)
        self._count(bpm * for_s / 60, for_s, bpm)

    def figures(self) -> Json:
        mean_bpm = 60 * self._beats / self.covered_s if self.covered_s else None
        enough = self._spread.count >= _FEWEST_NORMAL
        return {
            "heart_mean_bpm": mean_bpm,
            "heart_peak_bpm": mean_bpm and max(self._peak_bpm, mean_bpm),
            "rmssd_ms": self._spread.rmssd_ms if enough else None,
            "sdnn_ms": self._spread.sdnn_ms if enough else None,
            "zones_s": list(self._zones_s) if mean_bpm and self.max_bpm else None,
        }

    def _count(self, beats: float, for_s: float, bpm: float) -> None:
        self._beats += beats
        self.covered_s += for_s
        if self.max_bpm:
            self._zones_s[zone_of(bpm, self.max_bpm)] += for_s
