"""One condition of a rule, followed through a feature's readings."""

import math
from dataclasses import dataclass

import numpy as np

from biosignals.detectors.base import Floats
from biosignals.loops.features import Reading
from schemas.rules import Condition

#: Fewer values than this are looked at one by one, which is quicker than one call of numpy.
_FEW = 48


@dataclass(slots=True)
class Change:
    """The condition became `met`, or stopped being so. Only an `edge` that was really seen may fire."""

    reading: Reading
    position: float
    value: float | None
    met: bool
    edge: bool


def series_of(condition: Condition, reading: Reading) -> Floats:
    """The values that a condition looks at, with NaN where the detector doubts them."""
    output = reading.output
    values = output.extras.get(condition.value, output.values[:0]) if condition.value else output.values
    good = output.extras.get("good")
    if good is not None and condition.value != "good" and len(good) == len(values):
        return np.where(good > 0, values, np.nan)
    return values


class Watcher:
    def __init__(self, condition: Condition) -> None:
        self.condition = condition
        self.is_threshold = condition.is_threshold
        self._sign = 1.0 if condition.above is not None else -1.0
        self._level = condition.above if condition.above is not None else -(condition.below or 0.0)
        # None: not known, as at the start and after a gap. Coming from there is no crossing.
        self._across: bool | None = None
        self._crossed = False
        self._due_ns: int | None = None

    def changes(self, reading: Reading) -> list[Change]:
        if not self.is_threshold:
            return [
                Change(reading, event.position, None, met=True, edge=True)
                for event in reading.output.events
                if self.condition.event in (None, event.label)
            ]
        changes = []
        if reading.after_gap:
            self._across = self._due_ns = None
            changes.append(Change(reading, reading.block.index - reading.origin, None, met=False, edge=False))
        values = series_of(self.condition, reading)
        if len(values) < _FEW or not self._surely_unchanged(values):
            self._follow(reading, values.tolist(), changes)
        return changes

    def _surely_unchanged(self, values: Floats) -> bool:
        if self._across is None or self._due_ns is not None:
            return False
        signed = self._sign * values
        if self._across:
            return bool(signed.min() > self._level - self.condition.hysteresis)
        return bool(signed.max() <= self._level)

    def _follow(self, reading: Reading, values: list[float], changes: list[Change]) -> None:
        sign, level, positions = self._sign, self._level, reading.output.positions
        back_level = level - self.condition.hysteresis
        for at, value in enumerate(values):
            signed = sign * value
            across = True if signed > level else False if signed <= back_level else self._across
            if math.isnan(signed):
                across = None
            if across is not self._across:
                if across:
                    self._crossed = self._across is False
                    self._due_ns = reading.time_ns(positions.item(at)) + round(self.condition.hold_s * 1e9)
                else:
                    self._due_ns = None
                    changes.append(Change(reading, positions.item(at), None, met=False, edge=False))
                self._across = across
            if self._due_ns is not None and reading.time_ns(positions.item(at)) >= self._due_ns:
                self._due_ns = None
                changes.append(Change(reading, positions.item(at), value, met=True, edge=self._crossed))
