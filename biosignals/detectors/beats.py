"""Heartbeats in one ECG lead."""

from collections import deque
from collections.abc import Sequence
from statistics import median

import numpy as np
from pydantic import Field

from biosignals.detectors.base import Event, Floats, Output
from biosignals.detectors.hopped import History, Hopped, need_rate, with_rows
from biosignals.detectors.rhythm import Rhythm
from biosignals.filters import band_pass
from schemas.base import Json, Model, Number


class BeatsSettings(Model):
    variability_window_s: Number = Field(60.0, ge=10, le=3600, description="The span of RMSSD and SDNN")


class Beats(Hopped[BeatsSettings]):
    Settings = BeatsSettings
    event_labels = ("beat",)
    extra_names = ("rr_ms", "rmssd_ms", "sdnn_ms", "good")

    def __init__(self, settings: BeatsSettings, rate_hz: float, units: Sequence[str]) -> None:
        need_rate("beats", rate_hz, 100)
        super().__init__(settings, rate_hz, units, round(0.06 * rate_hz))
        self._band = band_pass(6, 28, rate_hz)
        self._wide = band_pass(1, 45, rate_hz, 1)
        self._smooth = band_pass(None, 7, rate_hz)
        self._wave, self._energy = History(self.samples_in(1)), History(self.samples_in(1))
        self._heights: deque[float] = deque(maxlen=7)
        self._rhythm = Rhythm(settings.variability_window_s)
        self._begin_run()

    @property
    def delay_s(self) -> float:
        return 0.4

    @property
    def unit(self) -> str:
        return "bpm"

    def summary(self) -> Json:
        return self._rhythm.summary()

    def _begin_run(self) -> None:
        for stage in (self._band, self._wide, self._smooth):
            stage.reset()
        self._wave.clear()
        self._energy.clear()
        self._rhythm.restart()
        self._scanned = self.samples_in(0.12)
        self._last = -self.samples_in(0.4)

    def _advance(self, samples: Floats) -> Output:
        self._wave.extend(self._wide(samples[:, 0]))
        self._energy.extend(self._smooth(self._band(samples[:, 0]) ** 2))
        reach, output, rows = self.samples_in(0.14), Output(), []
        first, stop = self._scanned, self._energy.end - reach
        if stop <= first:
            return output
        self._scanned = stop
        energy = self._energy.between(first - 1, stop + 1)
        for offset in np.flatnonzero((energy[1:-1] > energy[:-2]) & (energy[1:-1] >= energy[2:])).tolist():
            at, height = first + offset, float(energy[offset + 1])
            since = (at - self._last) / self.rate_hz
            level = median(self._heights) if self._heights else 0.0
            share = (0.4 if since < 0.36 else 0.12) / max(1.0, since - 0.5) ** 3
            around = self._energy.between(at - 2 * reach, at + reach)
            if since < 0.2 or height <= max(share * level, 1e-18) or height < around[-2 * reach :].max():
                continue
            if not self._heights and height < 8 * np.median(around):
                continue
            start = max(0, at - self.samples_in(0.13))
            wave = self._wave.between(start, at)
            position = float(self.origin + start + np.abs(wave - np.median(wave)).argmax())
            self._last = at
            self._heights.append(height)
            output.events.append(Event(position, "beat"))
            if row := self._rhythm.add(position / self.rate_hz, bool(height > 8 * np.median(around))):
                rows.append((position, *row))
        return with_rows(output, rows, self.extra_names)
