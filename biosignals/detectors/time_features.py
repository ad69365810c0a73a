"""The time-domain features of the PennBMBI analyzer."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from pydantic import Field

from biosignals.detectors.base import Floats
from biosignals.detectors.windowed import Windowed
from schemas.base import Json, Model, Number

FEATURES = ("line_length", "area", "energy", "maximum", "minimum", "zero_crossings")


def time_features(window: Floats) -> tuple[float, ...]:
    """The figures named in `FEATURES`, for one channel."""
    return (
        float(np.abs(np.diff(window)).sum()),
        float(np.abs(window).sum()),
        float(np.square(window).sum()),
        float(window.max()),
        float(window.min()),
        float(np.count_nonzero(np.diff(window < 0))),
    )


class TimeFeaturesSettings(Model):
    feature: Literal["line_length", "area", "energy", "maximum", "minimum", "zero_crossings"] = Field(
        "line_length", description="The one given as the value; all are among the extras"
    )
    window_s: Number = Field(1.0, gt=0, le=60)
    step_s: Number = Field(0.5, gt=0, le=60)
    remove_mean: bool = Field(True, description="Measure from the window's mean, not from zero")


class TimeFeatures(Windowed[TimeFeaturesSettings]):
    Settings = TimeFeaturesSettings
    extra_names = FEATURES

    def __init__(self, settings: TimeFeaturesSettings, rate_hz: float, units: Sequence[str]) -> None:
        super().__init__(settings, rate_hz, units, settings.window_s, settings.step_s)
        self._windows = 0
        self._totals = np.zeros(len(FEATURES))

    @property
    def unit(self) -> str:
        squared = f"{self.units[0]}²" if self.units[0] else ""
        return {"energy": squared, "zero_crossings": "count"}.get(self.settings.feature, self.units[0])

    def summary(self) -> Json:
        means = {
            f"mean_{name}": float(total) / self._windows if self._windows else None
            for name, total in zip(FEATURES, self._totals, strict=True)
        }
        return {"windows": self._windows, **means}

    def _measure(self, window: Floats, start: int) -> Sequence[float]:
        features = time_features(window[:, 0] - window.mean() * self.settings.remove_mean)
        self._windows += 1
        self._totals += features
        return features[FEATURES.index(self.settings.feature)], *features
