"""Evoked responses: epochs cut at markers, cleaned, averaged and tested."""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pydantic import Field
from scipy import signal

from biosignals.detectors.averages import Average, correlation, difference_p_value, response_p_value
from biosignals.detectors.base import Detector, Event, Floats, Output
from biosignals.detectors.hopped import History, with_rows
from biosignals.detectors.marks import LATE_S, MOST_LABELS, same_label
from biosignals.detectors.units import from_microvolts, to_first_unit
from biosignals.filters import check_frequency, linear_phase_taps
from schemas.base import Count, Json, Label, Model, Number
from schemas.errors import invalid

_MOST_WAITING = 200_000
# The running test is made after every epoch, so it needs a stricter level than the summary's single test.
_LOOKS = 10


class EvokedSettings(Model):
    marker: Label | None = Field(
        None, description="The stimulus's label; by default each has its own average"
    )
    start_ms: Number = Field(
        -100.0, ge=-2000, le=0, description="What lies before the marker is the baseline"
    )
    end_ms: Number = Field(800.0, gt=0, le=5000)
    low_hz: Number = Field(1.0, ge=0.1)
    high_hz: Number = Field(30.0, gt=0)
    reject_uv: Number | None = Field(100.0, gt=0, description="Peak to peak, where the unit is a voltage")
    peak_start_ms: Number = Field(0.0, ge=0, description="Where the search for the peak begins")
    peak_end_ms: Number | None = Field(None, gt=0)
    average_epochs: Count = Field(170, ge=2, le=1000, description="How many the running value averages")
    template: tuple[Number, ...] | None = Field(None, description="The `average` of an earlier run")
    template_epochs: Count | None = Field(None, ge=2, description="Or learn it from this many first epochs")
    template_window_ms: Number = Field(120.0, gt=0, description="Compared around the template's peak")
    min_correlation: Number = Field(0.3, gt=0, lt=1)
    min_epochs: Count = Field(50, ge=1, description="No response is announced from fewer")
    significance: Number = Field(0.05, gt=0, lt=1)


@dataclass
class _Condition:
    number: int
    average: Average
    template: Floats | None
    detected: bool = False


class Evoked(Detector[EvokedSettings]):
    """The value is the running average's correlation: with the template, or else between its two halves."""

    Settings = EvokedSettings
    channel_range = (1, 64)
    event_labels = ("response",)
    extra_names = ("epochs", "condition")

    def __init__(self, settings: EvokedSettings, rate_hz: float, units: Sequence[str]) -> None:
        super().__init__(settings, rate_hz, units)
        check_frequency("settings.high_hz", settings.high_hz, rate_hz)
        if settings.low_hz >= settings.high_hz:
            raise invalid("settings.low_hz", settings.low_hz, f"must be below high_hz, {settings.high_hz:g}")
        self._taps = linear_phase_taps(settings.low_hz, settings.high_hz, rate_hz)[:, None]
        self._before = -round(settings.start_ms * rate_hz / 1000)
        self._after = round(settings.end_ms * rate_hz / 1000) + 1
        self._margin = len(self._taps) // 2
        self._times_ms = np.arange(-self._before, self._after) * 1000 / rate_hz
        last_ms = settings.peak_end_ms or np.inf
        self._searched = np.flatnonzero(
            (self._times_ms >= settings.peak_start_ms) & (self._times_ms <= last_ms)
        )
        if not len(self._searched):
            raise invalid(
                "settings.peak_start_ms", settings.peak_start_ms, "must be before peak_end_ms and end_ms"
            )
        if settings.template is not None and len(settings.template) != len(self._times_ms):
            limit = f"must hold {len(self._times_ms)} values, one a sample from start_ms to end_ms"
            raise invalid("settings.template", f"{len(settings.template)} values", limit)
        self._scales = to_first_unit(units)
        self._reject = from_microvolts(settings.reject_uv, units[0]) if settings.reject_uv else None
        self._history = History(
            len(self._times_ms) + len(self._taps) + round(LATE_S * rate_hz), (len(units),)
        )
        self._origin = 0
        self._waiting: list[tuple[int, str]] = []
        self._conditions: dict[str, _Condition] = {}

    @property
    def delay_s(self) -> float:
        return self._margin / self.rate_hz

    @property
    def unit(self) -> str:
        return ""

    def mark(self, position: float, label: str, duration_s: float = 0.0) -> None:
        if self.settings.marker and same_label(label) != same_label(self.settings.marker):
            return
        if len(self._waiting) < _MOST_WAITING:
            heapq.heappush(self._waiting, (round(position), label))

    def finish(self) -> Output:
        return self._take_until(self.position - self._after)

    def summary(self) -> Json:
        conditions = {label: self._figures(condition) for label, condition in self._conditions.items()}
        result: Json = {
            "epochs": 0,
            "rejected": 0,
            "times_ms": self._times_ms.tolist(),
            "conditions": conditions,
        }
        for figures in conditions.values():
            result["epochs"] += figures["epochs"]
            result["rejected"] += figures["rejected"]
        kept = [np.array(c.average.kept) for c in self._conditions.values() if c.average.count > 1]
        if len(kept) == 2:
            result["difference_p_value"] = difference_p_value(*(epochs[:, self._searched] for epochs in kept))
        return result

    def _process(self, samples: Floats) -> Output:
        self._history.extend(samples * self._scales)
        return self._take_until(self.position + len(samples) - self._after - self._margin)

    def _restart(self) -> None:
        # Epochs that ended before the gap still count. The next epoch announces what they showed.
        for event in self._take_until(self._origin + self._history.end - self._after).events:
            self._conditions[event.details["condition"]].detected = False
        self._history.clear()
        self._origin = self.position

    def _take_until(self, last: int) -> Output:
        output, rows = Output(), []
        while self._waiting and self._waiting[0][0] <= last:
            at, label = heapq.heappop(self._waiting)
            if label not in self._conditions and len(self._conditions) < MOST_LABELS:
                template = None if self.settings.template is None else np.array(self.settings.template)
                self._conditions[label] = _Condition(len(self._conditions) + 1, self._new_average(), template)
            condition = self._conditions.get(label)
            if condition is None or not self._add(condition, self._epoch(at - self._origin)):
                continue
            end, count, value = float(at + self._after - 1), condition.average.count, self._running(condition)
            rows.append((end, value, count, condition.number))
            detected = self._matches(condition, value)
            if detected and not condition.detected:
                output.events.append(
                    Event(end, "response", {"condition": label, "epochs": count, "correlation": value})
                )
            condition.detected = detected
        return with_rows(output, rows, self.extra_names)

    def _new_average(self) -> Average:
        return Average(len(self._times_ms), self.settings.average_epochs)

    def _epoch(self, at: int) -> Floats | None:
        """None where it is not whole, or holds an artefact."""
        first, stop = at - self._before, at + self._after
        if first < self._history.start:
            return None
        raw = self._history.between(first - self._margin, stop + self._margin)
        left = max(0, self._history.start - first + self._margin)
        right = max(0, stop + self._margin - self._history.end)
        padded = np.pad(raw - raw.mean(axis=0), ((left, right), (0, 0)), "reflect", reflect_type="odd")
        epoch: Floats = signal.fftconvolve(padded, self._taps, "valid", axes=0)
        if self._reject and np.ptp(epoch, axis=0).max() > self._reject:
            return None
        mean: Floats = epoch.mean(axis=1)
        return mean - mean[: self._before + 1].mean() if self._before else mean

    def _add(self, condition: _Condition, epoch: Floats | None) -> bool:
        """Whether the epoch went into the average that is tested."""
        if epoch is None:
            condition.average.rejected += 1
            return False
        condition.average.add(epoch)
        if condition.template is None and self.settings.template_epochs:
            if condition.average.count == self.settings.template_epochs:
                condition.template, condition.average = condition.average.mean(), self._new_average()
            return False
        return True

    def _window(self, template: Floats) -> slice:
        peak = int(self._searched[np.abs(template[self._searched]).argmax()])
        half = max(2, round(self.settings.template_window_ms * self.rate_hz / 2000))
        return slice(max(0, peak - half), peak + half)

    def _running(self, condition: _Condition) -> float:
        halves = condition.average.halves
        if condition.template is None:
            return correlation(*halves[:, self._searched])
        window = self._window(condition.template)
        return correlation(halves.sum(axis=0)[window], condition.template[window])

    def _matches(self, condition: _Condition, value: float) -> bool:
        settings = self.settings
        if condition.template is None or condition.average.count < settings.min_epochs:
            return False
        # Noise alone passes the correlation's threshold about one time in six, however many are averaged.
        running = list(condition.average.kept)[-settings.average_epochs :]
        return (
            value > settings.min_correlation
            and self._p_value(condition, running) < settings.significance / _LOOKS
        )

    def _p_value(self, condition: _Condition, epochs: Sequence[Floats]) -> float:
        if condition.template is None:
            return response_p_value(np.array(epochs)[:, self._searched])
        window = self._window(condition.template)
        return response_p_value(np.array(epochs)[:, window], condition.template[window])

    def _figures(self, condition: _Condition) -> Json:
        average, template = condition.average, condition.template
        figures: Json = {"number": condition.number, "epochs": average.count, "rejected": average.rejected}
        if not average.count:
            return figures | {"p_value": None, "detected": False}
        mean, p_value = average.mean(), self._p_value(condition, average.kept)
        peak = self._searched[mean[self._searched].argmax()]
        trough = self._searched[mean[self._searched].argmin()]
        alike = template is None or self._running(condition) > self.settings.min_correlation
        return figures | {
            "peak": float(mean[peak]),
            "peak_ms": float(self._times_ms[peak]),
            "peak_standard_error": float(average.standard_error()[peak]),
            "trough": float(mean[trough]),
            "trough_ms": float(self._times_ms[trough]),
            "correlation": self._running(condition),
            "p_value": p_value,
            "detected": p_value < self.settings.significance and alike,
            "average": mean.tolist(),
        }
