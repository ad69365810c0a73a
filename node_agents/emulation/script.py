"""A script's stages as functions of the time since it began."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from node_agents.emulation.noise import Floats
from schemas.emulation import Stage

_HEART_LAG_S = 1.5
_ALPHA_LAG_S = 0.25
_FATIGUE_LAG_S = 45.0


class Script:
    """The first stage also holds before time 0, and the last goes on."""

    def __init__(self, stages: Sequence[Stage]) -> None:
        self.stages = tuple(stages)
        self.starts_s = np.cumsum([0.0, *(stage.for_s for stage in stages[:-1])])
        self.ends_s = np.append(self.starts_s[1:], np.inf)
        self.effort = np.array([stage.effort for stage in stages], float)
        self.period_s = np.array([60 / stage.cadence_rpm for stage in stages])
        self.eyes_closed = np.array([stage.eyes_closed for stage in stages])
        self.tone_hz = np.array([stage.tone_hz or 0.0 for stage in stages])
        self.heart_bpm = Lag(self, [stage.heart_bpm for stage in stages], _HEART_LAG_S)
        self.alpha = Lag(self, [float(stage.eyes_closed) for stage in stages], _ALPHA_LAG_S)
        self.fatigue = Lag(self, [stage.effort for stage in stages], _FATIGUE_LAG_S, first=0.0)

    def stage_at(self, times_s: Floats) -> NDArray[np.intp]:
        return self.ends_s.searchsorted(times_s, side="right")


class Lag:
    """A value that approaches each stage's target exponentially."""

    def __init__(
        self, script: Script, targets: Sequence[float], lag_s: float, first: float | None = None
    ) -> None:
        self._stage_at, self._starts_s, self._lag_s = script.stage_at, script.starts_s, lag_s
        self._targets = np.array(targets, float)
        self._gaps, self._areas = np.zeros(len(targets)), np.zeros(len(targets))
        value, area = targets[0] if first is None else first, 0.0
        for number, (stage, target) in enumerate(zip(script.stages, targets, strict=True)):
            gap, left = value - target, np.exp(-stage.for_s / lag_s)
            self._gaps[number], self._areas[number] = gap, area
            value, area = target + gap * left, area + target * stage.for_s + gap * lag_s * (1 - left)

    def at(self, times_s: Floats) -> Floats:
        stage = self._stage_at(times_s)
        since = np.maximum(times_s - self._starts_s[stage], 0)
        values: Floats = self._targets[stage] + self._gaps[stage] * np.exp(-since / self._lag_s)
        return values

    def integral(self, times_s: Floats) -> Floats:
        """From time 0."""
        stage = self._stage_at(times_s)
        since = times_s - self._starts_s[stage]
        settled = np.minimum(since, 0) - self._lag_s * np.expm1(-np.maximum(since, 0) / self._lag_s)
        areas: Floats = self._areas[stage] + self._targets[stage] * since + self._gaps[stage] * settled
        return areas
