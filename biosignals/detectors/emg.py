"""Muscle activity: envelope, contractions and median frequency. A jaw clench is a contraction."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np
from pydantic import Field

from biosignals.detectors.base import Event, Floats, Output
from biosignals.detectors.hopped import History, Hopped, need_rate, with_rows
from biosignals.filters import band_pass, upper_edge, without_mains
from schemas.base import Json, Model, Number

_HOP_S = 0.025
_ENVELOPE_HOPS = 4
_SPECTRUM_S = 0.5
_REFRESH_HOPS = 10
# The notches ring for this long when they meet strong mains.
_SETTLE_S = 0.25
_REST_S = 60.0
_REST_PERCENTILE = 10
_RELEASE = 0.7
# Tone below this share of recent contractions is not one. Their memory fades with this time constant.
_PEAK_SHARE = 0.18
_PEAK_MEMORY_S = 10.0
# So that one huge artefact cannot hide the contractions after it.
_MOST_RAISED = 4


class EmgSettings(Model):
    threshold: Number = Field(5.0, gt=1.5, le=1000, description="In multiples of the envelope at rest")
    min_on_s: Number = Field(0.15, ge=0, le=5, description="A shorter burst is not a contraction")
    min_off_s: Number = Field(0.12, ge=0, le=5, description="A shorter pause does not end one")


class Emg(Hopped[EmgSettings]):
    Settings = EmgSettings
    event_labels = ("onset", "offset")
    extra_names = ("median_hz", "active")

    def __init__(self, settings: EmgSettings, rate_hz: float, units: Sequence[str]) -> None:
        need_rate("emg", rate_hz, 100)
        super().__init__(settings, rate_hz, units, round(_HOP_S * rate_hz))
        self._band = band_pass(20, upper_edge(450, rate_hz), rate_hz, 4)
        self._clean = without_mains(band_pass(20, None, rate_hz), rate_hz, quality=8, harmonics=2)
        middle = min(80 / rate_hz, 0.3)
        filter_lag = self._band.delay_samples(middle) + self._clean.delay_samples(middle)
        self._lag = _ENVELOPE_HOPS * self.hop / 2 + filter_lag
        self._taper = np.hanning(self.samples_in(_SPECTRUM_S))
        self._hz = np.fft.rfftfreq(len(self._taper), 1 / rate_hz)
        self._mains = (np.abs(self._hz - 50) < 5) | (np.abs(self._hz - 60) < 5)
        self._wave = History(len(self._taper))
        self._powers: deque[float] = deque(maxlen=_ENVELOPE_HOPS)
        self._levels = History(round(_REST_S / _HOP_S))
        self._rest = math.inf
        self._recent_peak = self._peak = self._median_hz = 0.0
        self._active = False
        self._onset = 0.0
        self._contractions = self._hops = self._active_hops = 0
        self._envelope_sum = self._active_envelope_sum = self._active_hz_sum = 0.0
        self._begin_run()

    @property
    def delay_s(self) -> float:
        waited = max(self.settings.min_on_s, self.settings.min_off_s)
        return waited + (self._lag + self.hop) / self.rate_hz

    def summary(self) -> Json:
        active = self._active_hops
        return {
            "contractions": self._contractions,
            "active_s": active * self.hop / self.rate_hz,
            "mean_envelope": self._envelope_sum / self._hops if self._hops else None,
            "active_envelope": self._active_envelope_sum / active if active else None,
            "rest_envelope": self._rest if math.isfinite(self._rest) else None,
            "median_hz": self._active_hz_sum / active if active else None,
        }

    def _begin_run(self) -> None:
        self._band.reset()
        self._clean.reset()
        self._wave.clear()
        self._powers.clear()
        self._changing_since: float | None = None

    def _advance(self, samples: Floats) -> Output:
        wave = self._band(samples[:, 0])
        powers = np.square(self._clean(wave)).reshape(-1, self.hop).mean(axis=1)
        end = self._wave.end
        self._wave.extend(wave)
        output, rows = Output(), []
        for power in powers.tolist():
            end += self.hop
            self._powers.append(power)
            if end < _SETTLE_S * self.rate_hz + _ENVELOPE_HOPS * self.hop:
                continue
            envelope = math.sqrt(sum(self._powers) / _ENVELOPE_HOPS)
            position = self.origin + end - self._lag
            if self._hops % _REFRESH_HOPS == 0:
                self._median_hz = self._median_frequency(end)
            # A hold is not rest. But after a minute it may be new noise, which must not hold for ever.
            if not self._active or position - self._onset > _REST_S * self.rate_hz:
                self._learn_rest(envelope)
            if event := self._follow(position, envelope):
                output.events.append(event)
            self._count(envelope)
            rows.append((position, envelope, self._median_hz, self._active))
        return with_rows(output, rows, self.extra_names)

    def _learn_rest(self, envelope: float) -> None:
        # A flat line, as from a railed amplifier, says nothing about the muscle at rest.
        if envelope <= 1e-4 * (self._rest if math.isfinite(self._rest) else 0.0):
            return
        self._levels.extend(np.array([envelope]))
        count = self._levels.end
        if count <= _REFRESH_HOPS or count % _REFRESH_HOPS == 0:
            levels = self._levels.between(count - round(_REST_S / _HOP_S), count)
            rank = len(levels) * _REST_PERCENTILE // 100
            self._rest = float(np.partition(levels, rank)[rank])

    def _follow(self, position: float, envelope: float) -> Event | None:
        self._recent_peak *= 1 - _HOP_S / _PEAK_MEMORY_S
        if self._active:
            self._recent_peak = max(self._recent_peak, envelope)
        least = self.settings.threshold * self._rest
        threshold = min(max(least, _PEAK_SHARE * self._recent_peak), _MOST_RAISED * least)
        self._peak = max(self._peak, envelope) if self._active else envelope
        if (envelope > threshold * (_RELEASE if self._active else 1.0)) == self._active:
            self._changing_since = None
            return None
        since = self._changing_since = position if self._changing_since is None else self._changing_since
        if (
            position - since
            < (self.settings.min_off_s if self._active else self.settings.min_on_s) * self.rate_hz
        ):
            return None
        return self._change(since)

    def _finish(self, rest: Floats) -> Output:
        if self._active and self._changing_since is not None:
            return Output([self._change(self._changing_since)])
        return Output()

    def _change(self, since: float) -> Event:
        self._active, self._changing_since = not self._active, None
        if self._active:
            self._contractions += 1
            self._onset = since
            return Event(since, "onset")
        return Event(
            since, "offset", {"duration_s": (since - self._onset) / self.rate_hz, "peak": self._peak}
        )

    def _median_frequency(self, end: int) -> float:
        wave = self._wave.between(end - len(self._taper), end)
        taper = self._taper if len(wave) == len(self._taper) else np.hanning(len(wave))
        power = np.abs(np.fft.rfft(wave * taper, len(self._taper))) ** 2
        power[self._mains] = np.interp(self._hz[self._mains], self._hz[~self._mains], power[~self._mains])
        total = np.cumsum(power)
        return float(np.interp(total[-1] / 2, total, self._hz + self._hz[1] / 2)) if total[-1] > 0 else 0.0

    def _count(self, envelope: float) -> None:
        self._hops += 1
        self._envelope_sum += envelope
        if self._active:
            self._active_hops += 1
            self._active_envelope_sum += envelope
            self._active_hz_sum += self._median_hz
