"""Heartbeats in one ECG lead."""

from collections import deque
from collections.abc import Sequence

import numpy as np
from pydantic import Field

from biosignals.detectors.base import Event, Floats, Output
from biosignals.detectors.hopped import Hopped, need_rate, with_rows
from biosignals.detectors.qrs_judge import BeatMemory, fitted_layers, log_odds
from biosignals.detectors.qrs_peaks import Peak, PeakFinder
from biosignals.detectors.rhythm import Rhythm
from schemas.base import Json, Model, Number

_HOP_S = 0.05
# Faster streams are averaged down to between this rate and twice it.
_WORKING_HZ = 200
_REFRACTORY_S = 0.15
# A peak with log odds nearer to even than this waits to be compared with those that follow.
_SURE = 3.0
_WAIT_S = 0.22
# The R time stays on the side where it usually is, unless that wave is under this share of the other.
_USUAL_SIDE_SHARE = 0.5


class BeatsSettings(Model):
    variability_window_s: Number = Field(60.0, ge=10, le=3600, description="The span of RMSSD and SDNN")


class Beats(Hopped[BeatsSettings]):
    """The value is the heart rate over the last eight intervals."""

    Settings = BeatsSettings
    event_labels = ("beat",)
    extra_names = ("rr_ms", "rmssd_ms", "sdnn_ms", "good")

    def __init__(self, settings: BeatsSettings, rate_hz: float, units: Sequence[str]) -> None:
        need_rate("beats", rate_hz, 100)
        self._factor = max(1, int(rate_hz // _WORKING_HZ))
        working_hz = rate_hz / self._factor
        super().__init__(settings, rate_hz, units, self._factor * round(_HOP_S * working_hz))
        self._finder = PeakFinder(working_hz)
        self._wait = round(_WAIT_S * working_hz)
        self._memory = BeatMemory()
        self._rhythm = Rhythm(settings.variability_window_s)
        self._peaks: deque[Peak] = deque()
        self._waiting = False
        self._side = 0.0
        self._last_sample = 0.0

    @property
    def delay_s(self) -> float:
        return (
            self._factor * (self._finder.spread + self._finder.lag + self._wait) + self.hop
        ) / self.rate_hz

    @property
    def unit(self) -> str:
        return "bpm"

    def summary(self) -> Json:
        return self._rhythm.summary()

    def _begin_run(self) -> None:
        self._finder.restart()
        self._peaks.clear()
        self._waiting = False
        self._memory.resume(self._seconds(self._finder.searched))
        self._rhythm.gap()

    def _advance(self, samples: Floats) -> Output:
        wave = samples[:, 0]
        if self._factor > 1:
            wave = wave.reshape(-1, self._factor).sum(axis=1)
        self._last_sample = wave[-1]
        self._peaks += self._finder.extend(wave)
        return self._decide() if self._peaks else Output()

    def _finish(self, rest: Floats) -> Output:
        wave = rest[: len(rest) // self._factor * self._factor, 0].reshape(-1, self._factor).sum(axis=1)
        last = self._finder.end + len(wave) - self._finder.spread
        if last <= self._finder.start:
            return Output()
        level = np.full(self._finder.lag + self._wait, wave[-1] if len(wave) else self._last_sample)
        self._peaks += [
            peak for peak in self._finder.extend(np.concatenate((wave, level))) if peak.index < last
        ]
        return self._decide()

    def _position(self, index: float) -> float:
        return self.origin + (index - self._finder.start + 0.5) * self._factor - 0.5

    def _seconds(self, index: float) -> float:
        return self._position(index) / self.rate_hz

    def _decide(self) -> Output:
        output, rows = Output(), []
        while self._peaks and (odds := self._odds(self._peaks[0])) is not None:
            peak = self._peaks.popleft()
            if odds <= 0:
                self._memory.reject(peak, odds)
                continue
            self._memory.accept(peak, self._seconds(peak.index), odds)
            position = self._position(self._r_wave(peak))
            output.events.append(Event(position, "beat"))
            if row := self._rhythm.add(position / self.rate_hz, self._memory.trustworthy):
                rows.append((position, *row))
        return with_rows(output, rows, self.extra_names)

    def _odds(self, peak: Peak) -> float | None:
        """The log odds that it is a beat, or None while it must wait."""
        time_s = self._seconds(peak.index)
        if time_s - self._memory.last_beat_s < _REFRACTORY_S:
            return -8.0
        if not self._waiting:
            odds = self._weigh(self._memory.features(peak, time_s, None), time_s)
            if abs(odds) >= _SURE:
                return odds
        self._waiting = self._finder.searched <= peak.index + self._wait
        if self._waiting:
            return None
        rivals = []
        for rival in self._peaks:
            if rival.index > peak.index + self._wait:
                break
            rivals.append((rival, self._seconds(rival.index)))
        return self._weigh(self._memory.features(peak, time_s, rivals[1:]), time_s)

    def _weigh(self, features: list[float], time_s: float) -> float:
        return log_odds(fitted_layers(), features)

    def _r_wave(self, peak: Peak) -> float:
        (top_at, top), (bottom_at, bottom) = peak.top, peak.bottom
        self._side = 0.9 * self._side + (top - bottom) / (abs(top) + abs(bottom) or 1.0)
        if self._side >= 0:
            return top_at if top > _USUAL_SIDE_SHARE * bottom else bottom_at
        return bottom_at if bottom > _USUAL_SIDE_SHARE * top else top_at
