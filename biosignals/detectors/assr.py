"""The auditory steady-state response: power at the tone's rate against that of its neighbours."""

import math
import re
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pydantic import Field
from scipy import signal, special

from biosignals.detectors.base import Detector, Event, Floats, Output
from biosignals.detectors.hopped import History, with_rows
from biosignals.detectors.marks import LATE_S, MOST_LABELS, Span, Spans, same_label
from biosignals.detectors.units import to_first_unit
from schemas.base import Count, Json, Label, Model, Number
from schemas.errors import invalid

_DEFAULT_HZ = 40.0
_NEIGHBOURS_HZ = 5.0
_MAINS_HZ = (50.0, 60.0)
_SHORTEST_S = 1.0
# Under a Hann window, this many adjacent bins vary as much as one independent bin.
_BINS_PER_FREE_BIN = 35 / 18
_NAMED_HZ = re.compile(r"(\d+(?:\.\d+)?)_?hz")
_WHOLE = "whole stream"


class AssrSettings(Model):
    frequency_hz: Number | None = Field(None, gt=_NEIGHBOURS_HZ, description="By default the marker's, or 40")
    control_hz: Number | None = Field(
        None, gt=_NEIGHBOURS_HZ, description="By default 45 for 40, else 5 Hz below"
    )
    marker: Label | None = Field(None, description="The tone's label; by default any that names a rate in Hz")
    epoch_s: Number = Field(3.0, ge=_SHORTEST_S, le=30)
    average_epochs: Count = Field(33, ge=1, le=1000, description="How many the running value averages")
    significance: Number = Field(0.001, gt=0, lt=1)


@dataclass
class _Condition:
    """Sums for the tone's rate in row 0 and the control in row 1; see `Assr._powers` for the columns."""

    frequencies_hz: tuple[float, float]
    totals: Floats
    recent: deque[Floats]
    epochs: int = 0
    detected: bool = False


@dataclass
class _Tone:
    span: Span
    length: int
    next_start: int


class Assr(Detector[AssrSettings]):
    """Gives a value at the end of each epoch: of the tones once one is marked, of the whole stream before."""

    Settings = AssrSettings
    channel_range = (1, 64)
    event_labels = ("response",)
    extra_names = ("p_value", "frequency_hz")

    def __init__(self, settings: AssrSettings, rate_hz: float, units: Sequence[str]) -> None:
        super().__init__(settings, rate_hz, units)
        self._highest_hz = rate_hz / 2 - _NEIGHBOURS_HZ
        self._main_hz = settings.frequency_hz or _DEFAULT_HZ
        for field, hz in (("frequency_hz", self._main_hz), ("control_hz", settings.control_hz or 0.0)):
            if hz > self._highest_hz:
                raise invalid(f"settings.{field}", hz, f"must be at most {self._highest_hz:g} at this rate")
        self._scales = to_first_unit(units)
        self._length = round(settings.epoch_s * rate_hz)
        self._history = History(self._length + round(LATE_S * rate_hz), (len(units),))
        self._spans = Spans(rate_hz)
        self._tones: list[_Tone] = []
        self._first_tone = math.inf
        self._conditions: dict[str, _Condition] = {}
        self._add_condition(_WHOLE, self._main_hz)
        self._restart()

    @property
    def delay_s(self) -> float:
        return 0.0

    @property
    def unit(self) -> str:
        return "dB"

    def mark(self, position: float, label: str, duration_s: float = 0.0) -> None:
        span = self._spans.add(position, label, duration_s)
        named = _NAMED_HZ.search(same_label(label))
        wanted = same_label(label) == same_label(self.settings.marker) if self.settings.marker else named
        hz = self.settings.frequency_hz or (float(named[1]) if named else _DEFAULT_HZ)
        if not wanted or not _NEIGHBOURS_HZ < hz <= self._highest_hz or 0 < duration_s < _SHORTEST_S:
            return
        if label not in self._conditions:
            if len(self._conditions) > MOST_LABELS:
                return
            self._add_condition(label, hz)
        length = min(self._length, round(duration_s * self.rate_hz)) or self._length
        self._tones.append(_Tone(span, length, round(position)))
        self._first_tone = min(self._first_tone, position)

    def summary(self) -> Json:
        conditions = {
            label: {
                "epochs": condition.epochs,
                **self._verdict(condition.frequencies_hz[0], condition.totals[0]),
                "control": self._verdict(condition.frequencies_hz[1], condition.totals[1]),
            }
            for label, condition in self._conditions.items()
        }
        tones = [label for label in conditions if label != _WHOLE and conditions[label]["epochs"]]
        named = [
            label
            for label in tones
            if (hz := _NAMED_HZ.search(same_label(label))) and float(hz[1]) == self._main_hz
        ]
        main = [*named, *tones, _WHOLE][0]
        return {"condition": main, **conditions[main], "conditions": conditions}

    def _add_condition(self, label: str, hz: float) -> None:
        above = hz + _NEIGHBOURS_HZ
        use_above = (hz == _DEFAULT_HZ or hz <= 2 * _NEIGHBOURS_HZ) and above <= self._highest_hz
        control_hz = self.settings.control_hz or (above if use_above else hz - _NEIGHBOURS_HZ)
        recent: deque[Floats] = deque(maxlen=self.settings.average_epochs)
        self._conditions[label] = _Condition((hz, control_hz), np.zeros((2, 4)), recent)

    def _restart(self) -> None:
        self._history.clear()
        self._origin = self._whole_next = self.position

    def _process(self, samples: Floats) -> Output:
        self._history.extend(samples * self._scales)
        now = self.position + len(samples)
        output, rows = Output(), []
        for stop, length, label in sorted(self._due(now)):
            condition = self._conditions[label]
            epoch = self._history.between(stop - length - self._origin, stop - self._origin)
            powers = np.array(
                [self._powers(epoch, hz, condition.frequencies_hz[0]) for hz in condition.frequencies_hz]
            )
            condition.epochs += 1
            condition.totals += powers
            condition.recent.append(powers[0])
            verdict = self._verdict(condition.frequencies_hz[0], np.sum(condition.recent, axis=0))
            if verdict["snr_db"] is None or (label == _WHOLE and stop > self._first_tone):
                continue
            rows.append((stop - 1, verdict["snr_db"], verdict["p_value"], verdict["frequency_hz"]))
            if verdict["detected"] and not condition.detected:
                output.events.append(Event(float(stop - 1), "response", {"condition": label, **verdict}))
            condition.detected = verdict["detected"]
        return with_rows(output, rows, self.extra_names)

    def _due(self, now: int) -> list[tuple[int, int, str]]:
        """The end, length and label of each epoch that is now whole."""
        due = []
        while self._whole_next + self._length <= now:
            self._whole_next += self._length
            due.append((self._whole_next, self._length, _WHOLE))
        oldest = max(self._origin, self.position - self._length - round(LATE_S * self.rate_hz))
        for tone in self._tones:
            tone.next_start = max(tone.next_start, oldest)
            while tone.next_start + tone.length <= min(now, tone.span.stop + 1):
                tone.next_start += tone.length
                due.append((tone.next_start, tone.length, tone.span.label))
        self._tones = [tone for tone in self._tones if tone.next_start + tone.length <= tone.span.stop + 1]
        self._spans.forget_before(oldest)
        return due

    def _powers(self, epoch: Floats, hz: float, tone_hz: float) -> tuple[float, float, float, float]:
        """Power at `hz`, its neighbours' mean, that squared, and the square over their independent count."""
        length = len(epoch)
        bin_hz = self.rate_hz / length
        # Turned down by `hz`, so that the tone falls on bin 0 whatever its rate.
        turned = signal.get_window("hann", length) * np.exp(
            -2j * np.pi * hz / self.rate_hz * np.arange(length)
        )
        spectrum = np.fft.fft((epoch - epoch.mean(axis=0)) * turned[:, None], axis=0)
        power = (np.abs(spectrum) ** 2).mean(axis=1)
        reach = int(_NEIGHBOURS_HZ / bin_hz + 1e-6)
        bins = np.array([at for at in range(-reach, reach + 1) if abs(at) > 1])
        for line_hz in _MAINS_HZ if hz == tone_hz else (*_MAINS_HZ, tone_hz):
            clear = np.abs(hz + bins * bin_hz - line_hz) > max(1.0, 2 * bin_hz)
            bins = bins[clear] if clear.any() else bins
        noise = float(power[bins].mean())
        return float(power[0]), noise, noise**2, noise**2 * _BINS_PER_FREE_BIN / len(bins)

    def _verdict(self, hz: float, sums: Floats) -> Json:
        tone, noise, squares, squares_per_bin = sums.tolist()
        if not (tone > 0 and squares_per_bin > 0):
            return {"frequency_hz": hz, "snr_db": None, "p_value": None, "detected": False}
        # Satterthwaite's degrees of freedom: a few loud epochs count as a few, not as all of them.
        p_value = float(special.fdtrc(2 * noise**2 / squares, 2 * noise**2 / squares_per_bin, tone / noise))
        return {
            "frequency_hz": hz,
            "snr_db": 10 * math.log10(tone / noise),
            "p_value": p_value,
            "detected": p_value < self.settings.significance,
        }
