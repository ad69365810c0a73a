"""Eye movements: steps in the EOG that last."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from pydantic import Field

from biosignals.detectors.base import Event, Output
from biosignals.detectors.eog import EyeDetector
from biosignals.detectors.hopped import with_rows
from schemas.base import Json, Model, Number

_NAMES = (("left", "right"), ("down", "up"))
_EDGE_S = 0.05
# The level must hold this long on both sides, which that of a blink does not.
_HOLD_S = 0.4
_HELD_SHARE = 0.5
# A move back that leaves less than this share of itself has returned to the centre.
_CENTRE_SHARE = 0.4


class EyeMovesSettings(Model):
    threshold: Number = Field(5.0, gt=0, le=1000, description="In multiples of the background")
    min_uv: Number = Field(25.0, ge=0, description="The least step, where the unit is a voltage")
    invert_horizontal: bool = Field(False, description="Set it where looking left makes the voltage rise")
    invert_vertical: bool = Field(False, description="Set it where looking down makes the voltage rise")


class EyeMoves(EyeDetector[EyeMovesSettings]):
    """The channels are horizontal, then vertical if there is one. The value is gaze: -1 left, 0, 1 right."""

    Settings = EyeMovesSettings
    channel_range = (1, 2)
    event_labels = ("left", "right", "up", "down")
    extra_names = ("vertical",)

    def __init__(self, settings: EyeMovesSettings, rate_hz: float, units: Sequence[str]) -> None:
        super().__init__(settings, rate_hz, units, _HOLD_S, _HOLD_S)
        self._signs = (-1 if settings.invert_horizontal else 1, -1 if settings.invert_vertical else 1)
        self._edge = self.samples_in(_EDGE_S)
        self._last = -np.inf
        self._gaze = [0.0, 0.0]
        self._counts: Counter[str] = Counter()

    @property
    def unit(self) -> str:
        return ""

    def summary(self) -> Json:
        return {label: self._counts[label] for label in self.event_labels} | {"gaze": self._gaze_name()}

    def _scan(self, first: int, stop: int) -> Output:
        output, rows, edge = Output(), [], self._edge
        first = max(first, self.settle + self.ahead)
        if stop <= first:
            return output
        wave = self.wave.between(first - edge - 1, stop + edge + 1)
        steps = wave[2 * edge :] - wave[: -2 * edge]
        sizes = np.abs(steps).max(axis=1)
        for offset in np.flatnonzero((sizes[1:-1] > sizes[:-2]) & (sizes[1:-1] >= sizes[2:])).tolist():
            axis = int(np.abs(steps[offset + 1]).argmax())
            if event := self._judge(first + offset, axis, float(steps[offset + 1, axis])):
                output.events.append(event)
                rows.append((event.position, *np.sign(self._gaze)))
        return with_rows(output, rows, self.extra_names)

    def _judge(self, at: int, axis: int, step: float) -> Event | None:
        if self.origin + at - self._last < self.ahead:
            return None
        before = np.sign(step) * self.wave.between(at - self.ahead, at - self._edge)[:, axis]
        after = np.sign(step) * self.wave.between(at + self._edge, at + self.ahead)[:, axis]
        held = after.min() - before.max()
        if held < _HELD_SHARE * abs(step) or abs(step) < _HELD_SHARE * (after.mean() - before.mean()):
            return None
        if abs(step) < self.threshold(axis, self.settings.threshold, self.settings.min_uv):
            return None
        self._last = self.origin + at
        step *= self._signs[axis]
        gaze = self._gaze[axis]
        returned = abs(gaze + step) < _CENTRE_SHARE * max(abs(step), abs(gaze))
        # Never further out than one move, so that a missed one is not carried for ever.
        self._gaze[axis] = 0.0 if returned else step if gaze * step >= 0 else gaze + step
        label = _NAMES[axis][step > 0]
        self._counts[label] += 1
        return Event(self.origin + at - self.lag, label, {"step": step, "gaze": self._gaze_name()})

    def _gaze_name(self) -> str:
        return "-".join(_NAMES[axis][self._gaze[axis] > 0] for axis in (1, 0) if self._gaze[axis]) or "center"
