"""Activity and cadence from a three-axis accelerometer."""

from collections.abc import Sequence

import numpy as np
from pydantic import Field

from biosignals.detectors.base import Floats
from biosignals.detectors.hopped import need_rate
from biosignals.detectors.units import gravities_per
from biosignals.detectors.windowed import Windowed
from schemas.base import Json, Model, Number

_CADENCE_HZ = (0.5, 4.0)
_PADDING = 8
# A rhythm has this share of the power within the main lobe of its peak.
_RHYTHM_SHARE = 0.45


class MotionSettings(Model):
    window_s: Number = Field(4.0, ge=2, le=60)
    step_s: Number = Field(1.0, gt=0, le=60)
    still_g: Number = Field(0.02, ge=0, description="Less activity than this is rest")


class Motion(Windowed[MotionSettings]):
    """The value is activity: the RMS length of the acceleration about its mean, which takes out gravity."""

    Settings = MotionSettings
    channel_range = (3, 3)
    extra_names = ("cadence_per_min",)

    def __init__(self, settings: MotionSettings, rate_hz: float, units: Sequence[str]) -> None:
        need_rate("motion", rate_hz, 5)
        super().__init__(settings, rate_hz, units, settings.window_s, settings.step_s)
        self._to_g = gravities_per(units[0])
        self._taper = np.hanning(self.length)[:, None]
        self._hz = np.fft.rfftfreq(_PADDING * self.length, 1 / rate_hz)
        self._band = np.flatnonzero((self._hz >= _CADENCE_HZ[0]) & (self._hz <= _CADENCE_HZ[1]))
        self._windows = self._active = self._rhythmic = 0
        self._activity = self._cadence = 0.0

    @property
    def unit(self) -> str:
        return "g" if self._to_g else self.units[0]

    def summary(self) -> Json:
        return {
            "windows": self._windows,
            "mean_activity": self._activity / self._windows if self._windows else None,
            "active_share": self._active / self._windows if self._windows else None,
            "cadence_per_min": self._cadence / self._rhythmic if self._rhythmic else None,
        }

    def _measure(self, window: Floats, start: int) -> Sequence[float]:
        window = window * (self._to_g or 1.0)
        gravity = window.mean(axis=0)
        moving = window - gravity
        activity = float(np.sqrt(np.square(moving).sum(axis=1).mean()))
        # Without a calibration, gravity itself is the measure of one g.
        one_g = 1.0 if self._to_g else float(np.linalg.norm(gravity))
        active = activity > self.settings.still_g * one_g
        cadence = self._cadence_of(moving) if active else 0.0
        self._windows += 1
        self._active += active
        self._rhythmic += cadence > 0
        self._activity += activity
        self._cadence += cadence
        return activity, cadence

    def _cadence_of(self, moving: Floats) -> float:
        power = (np.abs(np.fft.rfft(moving * self._taper, _PADDING * self.length, axis=0)) ** 2).sum(axis=1)
        peak = int(self._band[power[self._band].argmax()])
        lobe = power[max(0, peak - 3 * _PADDING // 2) : peak + 3 * _PADDING // 2 + 1]
        if peak in (self._band[0], self._band[-1]) or lobe.sum() < _RHYTHM_SHARE * power[self._band].sum():
            return 0.0
        before, top, after = power[peak - 1 : peak + 2]
        return float(60 * self._hz[1] * (peak + (before - after) / (2 * (before - 2 * top + after))))
