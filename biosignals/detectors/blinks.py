"""Blinks and winks: short pulses that stand out from both sides."""

from abc import abstractmethod
from collections import Counter, deque
from collections.abc import Sequence

import numpy as np
from pydantic import Field

from biosignals.detectors.base import Event, Floats, Output
from biosignals.detectors.eog import EyeDetector
from biosignals.detectors.hopped import with_rows
from schemas.base import Json, Model, Number

_SIDE_S = 0.3
_BASELINE_S = 0.6
_APART_S = 0.12
_WIDTH_S = (0.05, 0.42)
# The lid moves fast, both ways. A slow roll of the eyes does not cover this share of the threshold so soon.
_QUICK_S, _QUICK_SHARE = 0.1, 0.95
# A pulse the other way this soon after a blink is its undershoot, or the dip between two.
_REBOUND_S = 1.0
_RATE_S = 60.0


class BlinksSettings(Model):
    threshold: Number = Field(6.0, gt=0, le=1000, description="In multiples of the background")
    min_uv: Number = Field(70.0, ge=0, description="The least height, where the unit is a voltage")


class Pulses(EyeDetector[BlinksSettings]):
    """The value, given at each event, is the number of events in the last minute."""

    Settings = BlinksSettings

    def __init__(self, settings: BlinksSettings, rate_hz: float, units: Sequence[str]) -> None:
        super().__init__(settings, rate_hz, units, _BASELINE_S, _SIDE_S)
        self._last, self._last_sign, self._last_height = -np.inf, 0, 0.0
        self._recent: deque[float] = deque()
        self._counts: Counter[str] = Counter()

    @property
    def unit(self) -> str:
        return "1/min"

    def _scan(self, first: int, stop: int) -> Output:
        rising = np.diff(self.wave.between(first - 1, stop + 1), axis=0) > 0
        turns = np.argwhere(rising[:-1] != rising[1:]).tolist()
        output, rows = Output(), []
        thresholds: dict[int, float] = {}
        for offset, channel in turns:
            if channel not in thresholds:
                thresholds[channel] = self.threshold(channel, self.settings.threshold, self.settings.min_uv)
            heights = self._pulse(
                first + offset, channel, 1 if rising[offset, channel] else -1, thresholds[channel]
            )
            if heights is None:
                continue
            event = self._name(self.origin + first + offset - self.lag, heights)
            self._counts[event.label] += 1
            if event.label in self.event_labels:
                self._recent.append(event.position)
                while self._recent[0] <= event.position - _RATE_S * self.rate_hz:
                    self._recent.popleft()
                output.events.append(event)
                rows.append((event.position, len(self._recent)))
        return with_rows(output, rows)

    def _pulse(self, at: int, channel: int, sign: int, threshold: float) -> Floats | None:
        """The height on every channel, if this turning point is the top of a blink."""
        before = sign * self.wave.between(max(self.settle, at - self.ahead), at + 1)
        rises = before[-1] - before.min(axis=0)
        since_s = (self.origin + at - self._last) / self.rate_hz
        if rises[channel] < threshold or since_s < _APART_S:
            return None
        after = sign * self.wave.between(at, at + self.ahead + 1)
        left, right = _down_from_top(before[::-1, channel]), _down_from_top(after[:, channel])
        height = float(min(left.max(), right.max() / 0.75))
        if height < threshold:
            return None
        quick = self.samples_in(_QUICK_S)
        if min(_steepest(left, quick), _steepest(right, quick)) < _QUICK_SHARE * threshold:
            return None
        width_s = ((left > height / 2).argmax() + (right > height / 2).argmax() - 1) / self.rate_hz
        if not _WIDTH_S[0] <= width_s <= _WIDTH_S[1]:
            return None
        if sign != self._last_sign and since_s < _REBOUND_S and height < 2 * self._last_height:
            return None
        past = self.wave.between(max(self.settle, at - self.samples_in(_BASELINE_S)), at)[:, channel]
        if after[0, channel] - sign * np.median(past) < 0.3 * height:
            return None
        self._last, self._last_sign, self._last_height = self.origin + at, sign, height
        heights: Floats = np.minimum(rises, after[0] - after.min(axis=0))
        return heights

    @abstractmethod
    def _name(self, position: float, heights: Floats) -> Event: ...


def _down_from_top(side: Floats) -> Floats:
    """How far one side lies below its first sample, up to where it climbs above that."""
    drops: Floats = side[0] - side
    higher = np.flatnonzero(drops < 0)
    return drops[: higher[0]] if len(higher) else drops


def _steepest(drops: Floats, span: int) -> float:
    return float((drops[span:] - drops[:-span]).max(initial=drops[:span].max()))


class Blinks(Pulses):
    channel_range = (1, 2)
    event_labels = ("blink",)

    def summary(self) -> Json:
        blinks = self._counts["blink"]
        return {"blinks": blinks, "per_min": 60 * blinks * self.rate_hz / self.seen if self.seen else None}

    def _name(self, position: float, heights: Floats) -> Event:
        return Event(position, "blink", {"height": float(heights.max())})


class Winks(Pulses):
    """The channels are left, then right. A blink is alike on both, and is counted but gives no event."""

    channel_range = (2, 2)
    event_labels = ("left", "right")

    def summary(self) -> Json:
        return {"left": self._counts["left"], "right": self._counts["right"], "blinks": self._counts["blink"]}

    def _name(self, position: float, heights: Floats) -> Event:
        left, right = heights.tolist()
        label = "left" if right < 0.6 * left else "right" if left < 0.6 * right else "blink"
        return Event(position, label, {"left_height": left, "right_height": right})
