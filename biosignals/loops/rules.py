"""Rule evaluation: readings and the present time in, firings out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from biosignals.loops.conditions import Change, Watcher, series_of
from biosignals.loops.features import Reading
from biosignals.loops.unchecked import build
from schemas.messages import Cause
from schemas.rules import Map, RuleSpec, Then
from schemas.stimulation import Train
from schemas.streams import BIOPOTENTIAL_STREAMS

#: In `all`, a level whose feature has been silent this long no longer counts as true.
_LEVEL_HOLDS_NS = 3_000_000_000
#: Between two trains of a map, so that the second does not find the output busy.
_TRAIN_MARGIN_S = 0.03


@dataclass(slots=True)
class Firing:
    rule: RuleSpec
    cause: Cause
    train: Train | None
    #: A stale firing is logged, and does nothing.
    stale: bool
    #: After this the sample is too old to act on.
    deadline_ns: int


def mapped_train(then: Then, mapping: Map, level: float) -> tuple[Train, float]:
    """One train of a continuous map, and the time until the next."""
    rate_hz = level if mapping.to == "rate_hz" else then.rate_hz or 1.0
    pulses = max(1, int(mapping.every_s * rate_hz))
    train = then.train.model_copy(update={mapping.to: level, "pulses": pulses})
    return train, max(pulses / rate_hz, train.duration_s + _TRAIN_MARGIN_S, mapping.every_s / 2)


class Rule:
    def __init__(self, spec: RuleSpec, fired: int = 0) -> None:
        self.spec = spec
        self.fired = fired
        self._train = spec.then.train if spec.then.stimulate else None
        self._watchers = [Watcher(condition) for condition in spec.when.conditions]
        self._met_until_ns = [-math.inf] * len(self._watchers)
        self._ready_ns = -math.inf
        self._ramp: tuple[int, float] | None = None

    def evaluate(self, readings: Sequence[Reading], now_ns: int, phase: str | None = None) -> list[Firing]:
        """Take all the readings of one block."""
        changes = [
            (reading.time_ns(change.position), number, change)
            for reading in readings
            for number, watcher in enumerate(self._watchers)
            if watcher.condition.feature == reading.spec.name
            for change in watcher.changes(reading)
        ]
        if len(changes) > 1:
            changes.sort(key=lambda entry: entry[0])
        triggers = [change for time_ns, number, change in changes if self._triggers(time_ns, number, change)]
        self._refresh_levels(readings)
        if self.spec.when.phase not in (None, phase):
            return []
        if self.spec.then.map:
            return self._follow_map(self.spec.then.map, readings, now_ns)
        return [firing for change in triggers if (firing := self._fire(change, self._train, now_ns))]

    def _triggers(self, time_ns: int, number: int, change: Change) -> bool:
        is_level = self._watchers[number].is_threshold
        holds_ns = _LEVEL_HOLDS_NS if is_level else self.spec.when.within_s * 1e9
        self._met_until_ns[number] = time_ns + holds_ns if change.met else -math.inf
        return change.edge and (not self.spec.when.all or min(self._met_until_ns) >= time_ns)

    def _refresh_levels(self, readings: Sequence[Reading]) -> None:
        for number, watcher in enumerate(self._watchers):
            if watcher.is_threshold and self._met_until_ns[number] > -math.inf:
                for reading in readings:
                    if reading.spec.name == watcher.condition.feature and len(reading.output.values):
                        self._met_until_ns[number] = reading.block.last_ns + _LEVEL_HOLDS_NS

    def _follow_map(self, mapping: Map, readings: Sequence[Reading], now_ns: int) -> list[Firing]:
        condition = self.spec.when
        reading = next((each for each in reversed(readings) if each.spec.name == condition.feature), None)
        if reading is None or now_ns < self._ready_ns or not len(values := series_of(condition, reading)):
            return []
        value = float(values[-1])
        if not math.isfinite(value) or (condition.is_threshold and self._met_until_ns[0] == -math.inf):
            return []
        level = self._ramped(mapping, value, now_ns)
        train, interval_s = mapped_train(self.spec.then, mapping, level)
        firing = self._fire(Change(reading, reading.output.positions[-1], value, True, True), train, now_ns)
        self._ready_ns = now_ns + max(interval_s, self.spec.cooldown_s) * 1e9
        if firing and not firing.stale:
            self._ramp = (round(self._ready_ns), level)
        return [firing] if firing else []

    def restart_ramp(self) -> None:
        """The output gave nothing, so a map must come up from its lowest level again."""
        self._ramp = None

    def _ramped(self, mapping: Map, value: float, now_ns: int) -> float:
        (x0, x1), (y0, y1) = mapping.input, mapping.output
        target = y0 + (y1 - y0) * min(max((value - x0) / (x1 - x0), 0.0), 1.0)
        if self._ramp is None or now_ns - self._ramp[0] > _LEVEL_HOLDS_NS:
            return min(y0, y1)
        level = self._ramp[1]
        step = (mapping.ramp_per_s or abs(y1 - y0)) * mapped_train(self.spec.then, mapping, level)[1]
        return min(max(target, level - step), level + step)

    def _fire(self, change: Change, train: Train | None, now_ns: int) -> Firing | None:
        reading, spec = change.reading, self.spec
        time_ns = reading.time_ns(change.position)
        cooling = time_ns < self._ready_ns and not spec.then.map
        if cooling or (spec.max_count is not None and self.fired >= spec.max_count):
            return None
        # A detector's own delay is not staleness, but it ends with the sample that made the result known.
        known_ns = min(time_ns + round(reading.delay_s * 1e9), reading.block.last_ns)
        deadline_ns = known_ns + reading.block.latency_ns + round(spec.max_age_s * 1e9)
        stale = now_ns > deadline_ns
        if not stale:
            self.fired += 1
            self._ready_ns = time_ns + spec.cooldown_s * 1e9
        cause = build(
            Cause,
            feature=reading.spec.name,
            source=reading.spec.source,
            index=reading.origin + round(change.position),
            time_ns=time_ns,
            value=change.value if change.value is not None and math.isfinite(change.value) else None,
            biopotential=reading.block.name in BIOPOTENTIAL_STREAMS,
        )
        return Firing(spec, cause, train, stale, deadline_ns)
