"""Action potentials, as the PennBMBI analyzer finds them: a threshold, then two time-amplitude windows."""

import math
from collections import deque
from collections.abc import Sequence
from statistics import median
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator
from scipy import signal

from biosignals.detectors.base import Event, Floats, Output
from biosignals.detectors.clusters import TwoClusters
from biosignals.detectors.hopped import History, Hopped, need_rate, with_rows
from biosignals.filters import Fir, analyzer_edges
from schemas.base import Json, Model, Number

_HOP_S = 0.002
_NOISE_HOPS = 25
_NOISE_SEGMENTS = 40
_FIRST_NOISE_HOPS = 5
_MAD_TO_SIGMA = 1 / 0.6745
_LOBES_S = 0.0015
# A spike's slow after-wave can cross the threshold again. It stays under this share, which then fades.
_AFTER_SHARE = 0.6
_AFTER_S = 0.004
# Of two lobes this much alike, the spike's time is at the one that points the way most spikes do.
_TWIN_SHARE = 0.5


def _spike_band(rate_hz: float) -> Fir:
    """Linear phase: a recursive high-pass would move the trough, and add a lobe as large as it."""
    low_hz, high_hz = analyzer_edges("spikes", rate_hz)
    half = round(rate_hz / low_hz / 2)
    slow = np.hanning(2 * half + 3)[1:-1]
    return Fir(signal.firwin(2 * half + 1, high_hz, fs=rate_hz) - slow / slow.sum())


def _lean(wave: Floats) -> float:
    """From -1 for a wave that only dips to 1 for one that only peaks."""
    cubes = (wave - np.median(wave)) ** 3
    return float(cubes.sum() / (np.abs(cubes).sum() or 1.0))


class Window(Model):
    """The wave must pass through this box. Time runs from the crossing; upward is the spike's direction."""

    start_ms: Number = Field(ge=0, le=5)
    end_ms: Number = Field(ge=0, le=5)
    low: Number | None = Field(None, description="In multiples of the threshold")
    high: Number | None = Field(None, description="In multiples of the threshold")

    @model_validator(mode="after")
    def _is_a_box(self) -> Self:
        if self.end_ms < self.start_ms:
            raise ValueError("end_ms must not be before start_ms")
        if self.low is not None and self.high is not None and self.high <= self.low:
            raise ValueError("high must be above low")
        return self


class SpikesSettings(Model):
    threshold_sigma: Number = Field(4.0, ge=1, le=100, description="In standard deviations of the noise")
    polarity: Literal["either", "negative", "positive"] = "either"
    windows: tuple[Window, ...] = Field(
        (Window(start_ms=0, end_ms=0.5, low=1.25), Window(start_ms=0.1, end_ms=1.5, high=0.0)), max_length=2
    )


class Spikes(Hopped[SpikesSettings]):
    """The value is the firing rate over the last second."""

    Settings = SpikesSettings
    event_labels = ("spike",)
    extra_names = ("threshold",)

    def __init__(self, settings: SpikesSettings, rate_hz: float, units: Sequence[str]) -> None:
        need_rate("spikes", rate_hz, 2000)
        super().__init__(settings, rate_hz, units, round(_HOP_S * rate_hz))
        self._band = _spike_band(rate_hz)
        self._lag = len(self._band.taps) // 2
        self._direction = 0.0
        self._lobes = self.samples_in(_LOBES_S)
        self._ahead = max([self._lobes, *(self.samples_in(w.end_ms / 1000) for w in settings.windows)]) + 1
        self._wave = History(self._ahead + 2 * self._lobes)
        self._raw = History(self._lag + self._ahead + 3 * self._lobes)
        self._segment: list[Floats] = []
        self._segment_left = _FIRST_NOISE_HOPS * self.hop
        self._sigmas: deque[float] = deque(maxlen=_NOISE_SEGMENTS)
        self._threshold = math.inf
        self._clusters = TwoClusters()
        self._last_second: deque[float] = deque()
        self._spikes = self._seen = 0
        self._begin_run()

    @property
    def delay_s(self) -> float:
        return (self._lag + self._lobes + self._ahead + self.hop) / self.rate_hz

    @property
    def unit(self) -> str:
        return "Hz"

    def summary(self) -> Json:
        return {
            "spikes": self._spikes,
            "rate_per_s": self._spikes * self.rate_hz / self._seen if self._seen else None,
            "threshold": self._threshold if self._sigmas else None,
            **self._clusters.summary(),
        }

    def _begin_run(self) -> None:
        self._band.reset()
        self._wave.clear()
        self._raw.clear()
        self._scanned = 2 * self._lag + self._lobes
        self._last, self._last_height = -self._lobes, 0.0

    def _advance(self, samples: Floats) -> Output:
        wave, output, rows = self._band(samples[:, 0]), Output(), []
        self._raw.extend(samples[:, 0])
        self._seen += len(wave)
        while len(wave):
            piece, wave = wave[: self._segment_left], wave[self._segment_left :]
            self._wave.extend(piece)
            output.events += self._scan()
            self._segment.append(piece)
            self._segment_left -= len(piece)
            if not self._segment_left:
                self._learn_noise(abs(self._raw.between(self._wave.end - 1, self._wave.end).item()))
                now = self.origin + self._wave.end - 1
                while self._last_second and self._last_second[0] <= now - self.rate_hz:
                    self._last_second.popleft()
                rows.append((now, len(self._last_second), self._threshold if self._sigmas else 0.0))
        return with_rows(output, rows, self.extra_names)

    def _learn_noise(self, level: float) -> None:
        sizes = np.abs(np.concatenate(self._segment))
        self._segment, self._segment_left = [], _NOISE_HOPS * self.hop
        sigma = float(np.median(sizes)) * _MAD_TO_SIGMA
        # What rounding leaves of a flat line says nothing about the noise.
        if sigma > 1e-12 * level:
            self._sigmas.append(sigma)
            self._threshold = self.settings.threshold_sigma * median(self._sigmas)

    def _upward(self, wave: Floats) -> Floats:
        if self.settings.polarity == "either":
            return np.abs(wave)
        return wave if self.settings.polarity == "positive" else -wave

    def _scan(self) -> list[Event]:
        first, stop = self._scanned, self._wave.end - self._ahead
        if stop <= first:
            return []
        self._scanned = stop
        sizes = self._upward(self._wave.between(first - 1, stop + 1))
        if sizes.max() <= self._threshold:
            return []
        middle = sizes[1:-1]
        peaks = np.flatnonzero((middle > self._threshold) & (middle > sizes[:-2]) & (middle >= sizes[2:]))
        return [event for peak in peaks.tolist() if (event := self._judge(first + peak))]

    def _judge(self, at: int) -> Event | None:
        lobes = self._lobes
        wave = self._wave.between(at - lobes, at + self._ahead + 1)
        height = abs(float(wave[lobes]))
        after_wave = _AFTER_SHARE * self._last_height * math.exp((self._last - at) / self.rate_hz / _AFTER_S)
        if at - self._last <= lobes or height < after_wave:
            return None
        if height < self._upward(wave[: 2 * lobes + 1]).max():
            return None
        shape = wave * (math.copysign(1, wave[lobes]) / self._threshold)
        below = np.flatnonzero(shape[:lobes] <= 1)
        crossing = int(below[-1]) + 1 if len(below) else 0
        if not all(self._passes(shape[crossing:], window) for window in self.settings.windows):
            return None
        self._last, self._last_height = at, height
        # Judged on the unfiltered wave, because the high-pass makes the side lobes as tall as the main one.
        centre = at - self._lag
        self._direction = 0.98 * self._direction + _lean(
            self._raw.between(centre - 2 * lobes, centre + 2 * lobes)
        )
        peak = self._main_lobe(wave[: 2 * lobes + 1])
        position = float(self.origin + at - self._lag + peak - lobes)
        self._spikes += 1
        self._last_second.append(position)
        cluster = self._clusters.assign(float(wave.max()), float(wave.min()))
        return Event(position, "spike", {"cluster": cluster, "amplitude": float(wave[peak])})

    def _main_lobe(self, wave: Floats) -> int:
        largest = float(wave[self._lobes])
        other = wave * math.copysign(1, -largest)
        against = self.settings.polarity == "either" and self._direction * largest < 0
        return int(other.argmax()) if against and other.max() > _TWIN_SHARE * abs(largest) else self._lobes

    def _passes(self, shape: Floats, window: Window) -> bool:
        per_ms = self.rate_hz / 1000
        part = shape[round(window.start_ms * per_ms) : round(window.end_ms * per_ms) + 1]
        reaches_up = window.low is None or part.max() >= window.low
        return bool(reaches_up and (window.high is None or part.min() <= window.high))
