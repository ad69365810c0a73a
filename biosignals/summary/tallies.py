"""Running sums of what the other detectors give, over one phase."""

import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from biosignals.detectors.base import Floats, Output
from biosignals.detectors.units import gravities_per, microvolts_per
from biosignals.summary.figures import BAND_NAMES
from schemas.base import Json

#: A trend needs contractions whose times have this deviation: those of an even 10 s.
_TREND_SPREAD_S = 10 / math.sqrt(12)
#: Fewer values of the median frequency, a quarter of a second, are the tail of another phase's contraction.
_FEWEST_ACTIVE = 10


def series_of(kind: str, output: Output, unit: str) -> dict[str, Floats]:
    """An output as figures, each with one entry a value: NaN where it has none, or the unit is unknown."""
    microvolts, extras = microvolts_per(unit) or math.nan, output.extras
    if not len(output.values):
        return {}
    if kind == "emg":
        return {
            "emg_rms_uv": output.values * microvolts,
            "emg_median_hz": np.where(extras["active"] > 0, extras["median_hz"], np.nan),
        }
    if kind == "eeg":
        return {f"{band}_uv2": extras[band] * microvolts**2 for band in BAND_NAMES if band in extras}
    if kind == "accel":
        cadence = extras["cadence_per_min"]
        return {
            "activity_g": output.values * (1.0 if gravities_per(unit) else math.nan),
            "cadence_per_min": np.where(cadence > 0, cadence, np.nan),
        }
    return {"value": output.values}


def power_of(name: str) -> int:
    """An rms is averaged as its square."""
    return 2 if "_rms_" in name else 1


class Tally:
    def __init__(self, kind: str) -> None:
        self.kind = kind
        self.events = 0
        self._sums: defaultdict[str, float] = defaultdict(float)
        self._counts: defaultdict[str, int] = defaultdict(int)
        self._trend = _Trend()

    def add(self, times_s: Floats, series: Mapping[str, Floats]) -> None:
        for name, values in series.items():
            known = np.isfinite(values)
            self._sums[name] += float((values[known] ** power_of(name)).sum())
            self._counts[name] += int(known.sum())
            if name == "emg_median_hz":
                self._trend.add(times_s[known], values[known])

    def figures(self) -> Json:
        figures: Json = {
            name: (self._sums[name] / count) ** (1 / power_of(name)) if count else None
            for name, count in self._counts.items()
        }
        if figures and self.kind == "emg":
            figures |= {"contractions": self.events, "fatigue_hz_per_min": self._trend.per_minute()}
            if self._counts["emg_median_hz"] < _FEWEST_ACTIVE:
                figures["emg_median_hz"] = None
        elif self.kind == "feature":
            figures["events"] = self.events
        return figures


class _Trend:
    """The slope of the least-squares line."""

    def __init__(self) -> None:
        self._origin_s: float | None = None
        self._sums = np.zeros(5)

    def add(self, times_s: Floats, values: Floats) -> None:
        if len(values):
            self._origin_s = float(times_s[0]) if self._origin_s is None else self._origin_s
            times_s = times_s - self._origin_s
            self._sums += np.array(
                [len(values), times_s.sum(), values.sum(), times_s @ times_s, times_s @ values]
            )

    def per_minute(self) -> float | None:
        _, time, value, square, product = (self._sums / (self._sums[0] or 1)).tolist()
        variance = square - time**2
        return 60 * (product - time * value) / variance if variance >= _TREND_SPREAD_S**2 else None
