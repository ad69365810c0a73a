"""One condition of a rule, followed through a feature's readings."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from biosignals.detectors.base import Floats
from biosignals.loops.features import Reading
from schemas.rules import Condition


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
        self._sign = 1.0 if condition.above is not None else -1.0
        self._level = condition.above if condition.above is not None else -(condition.below or 0.0)
        # None: not known, as at the start and after a gap. Coming from there is no crossing.
        self._across: bool | None = None
        self._crossed = False
        self._due_ns: int | None = None

    def changes(self, reading: Reading) -> list[Change]:
        if not self.condition.is_threshold:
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
        if len(values) and not self._surely_unchanged(values):
            changes += self._follow(reading, values)
        return changes

    def _surely_unchanged(self, values: Floats) -> bool:
        nearest = values.max() if self._sign > 0 else -values.min()
        return self._across is False and bool(nearest <= self._level)

    def _follow(self, reading: Reading, values: Floats) -> Iterator[Change]:
        signed, positions = self._sign * values, reading.output.positions
        across, back = signed > self._level, signed <= self._level - self.condition.hysteresis
        unknown = np.isnan(signed)
        at = 0
        while at < len(values):
            leaves = {None: across | back, False: across | unknown, True: back | unknown}[self._across][at:]
            until = at + int(leaves.argmax()) if leaves.any() else len(values)
            if (held := self._held_by(reading, at, until)) is not None:
                yield Change(reading, positions[held], float(values[held]), met=True, edge=self._crossed)
            if until == len(values):
                return
            if across[until]:
                self._crossed, self._across = self._across is False, True
                self._due_ns = reading.time_ns(positions[until]) + round(self.condition.hold_s * 1e9)
            else:
                self._across, self._due_ns = None if unknown[until] else False, None
                yield Change(reading, positions[until], None, met=False, edge=False)
            at = until

    def _held_by(self, reading: Reading, start: int, end: int) -> int | None:
        """The first of these entries at which the hold time is over."""
        positions, due_ns = reading.output.positions, self._due_ns
        if due_ns is None or start >= end or reading.time_ns(positions[end - 1]) < due_ns:
            return None
        self._due_ns = None
        return next(at for at in range(start, end) if reading.time_ns(positions[at]) >= due_ns)
