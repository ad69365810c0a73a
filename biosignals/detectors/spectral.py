"""Power in a band, and the spectrum over time, by Welch's method."""

from collections.abc import Sequence
from typing import Literal, TypeVar

import numpy as np
from pydantic import Field
from scipy import signal

from biosignals.detectors.base import Floats
from biosignals.detectors.marks import same_label
from biosignals.detectors.phases import Phases, Spectra
from biosignals.detectors.windowed import Windowed
from schemas.base import Json, Label, Model, Number
from schemas.errors import invalid

BANDS = {
    "delta": (1.0, 4.0),
    "theta": (4.0, 8.0),
    "alpha": (8.0, 12.0),
    "beta": (12.0, 30.0),
    "gamma": (30.0, 45.0),
}
_CLOSED = ("eyes_closed", "closed", "alpha")
_OPEN = ("eyes_open", "open")
_MOST_COLUMNS = 256
_MOST_BINS = 2048


class SpectralSettings(Model):
    window_s: Number = Field(2.0, gt=0, le=60)
    step_s: Number = Field(1.0, gt=0, le=60)
    phase: Label | None = Field(None, description="Above the ratio's line; by default eyes_closed or alpha")
    baseline: Label | None = Field(None, description="Below it; by default eyes_open, or else all the rest")


class BandPowerSettings(SpectralSettings):
    band: Literal["delta", "theta", "alpha", "beta", "gamma"] = "alpha"
    low_hz: Number | None = Field(None, ge=0, description="Replaces the band's lower edge")
    high_hz: Number | None = Field(None, gt=0, description="Replaces the band's upper edge")


class SpectrumSettings(SpectralSettings):
    low_hz: Number = Field(1.0, ge=0)
    high_hz: Number | None = Field(
        None, gt=0, description="By default 45 Hz, or half the rate if that is less"
    )


T = TypeVar("T", bound=SpectralSettings)


class Spectral(Windowed[T]):
    """Power is averaged over the channels. A band takes the bins at both of its edges."""

    channel_range = (1, 64)

    def __init__(
        self, settings: T, rate_hz: float, units: Sequence[str], low_hz: float, high_hz: float
    ) -> None:
        super().__init__(settings, rate_hz, units, settings.window_s, settings.step_s)
        if high_hz > rate_hz / 2:
            raise invalid(
                "settings.high_hz", high_hz, f"must be at most half the sample rate, {rate_hz / 2:g} Hz"
            )
        if low_hz >= high_hz:
            raise invalid("settings.low_hz", low_hz, f"must be below high_hz, {high_hz:g}")
        self._edges = (low_hz, high_hz)
        self._bin_hz = rate_hz / self.length
        self._all_hz = np.arange(self.length // 2 + 1, dtype=np.float64) * self._bin_hz
        self._shown = _within(self._all_hz, low_hz, high_hz)
        self._hz = self._all_hz[self._shown]
        if not len(self._hz):
            limit = f"must be at least {1 / (high_hz - low_hz):g} s to resolve {low_hz:g} to {high_hz:g} Hz"
            raise invalid("settings.window_s", settings.window_s, limit)
        if len(self._hz) > _MOST_BINS:
            limit = f"must be at most {(_MOST_BINS - 1) / (high_hz - low_hz):.3g} s for so wide a band"
            raise invalid("settings.window_s", settings.window_s, limit)
        self._taper = signal.get_window("hann", self.length)[:, None]
        one_sided = np.where((self._all_hz == 0) | np.isclose(self._all_hz, rate_hz / 2), 1.0, 2.0)
        self._to_density = one_sided / (rate_hz * np.square(self._taper).sum())
        self._above = (same_label(settings.phase),) if settings.phase else _CLOSED
        self._below = (same_label(settings.baseline),) if settings.baseline else (*_OPEN, None)
        self._phases = Phases(rate_hz, self.length, self._above)
        self._whole = Spectra()

    def mark(self, position: float, label: str, duration_s: float = 0.0) -> None:
        self._phases.mark(position, label, duration_s)

    def _density(self, window: Floats, start: int) -> Floats:
        spectrum = np.fft.rfft((window - window.mean(axis=0)) * self._taper, axis=0)
        density: Floats = (np.abs(spectrum) ** 2).mean(axis=1) * self._to_density
        self._whole.add(density[self._shown])
        self._phases.add(start, density[self._shown])
        return density

    def _figures(self, spectra: Spectra, low_hz: float, high_hz: float) -> Json:
        band = _within(self._hz, low_hz, high_hz)
        if not spectra.count or not band.any():
            return {"windows": spectra.count, "mean_power": None, "peak_hz": None}
        mean = spectra.mean()[band]
        return {
            "windows": spectra.count,
            "mean_power": float(mean.sum() * self._bin_hz),
            "peak_hz": float(self._hz[band][mean.argmax()]),
        }

    def _comparison(self, low_hz: float, high_hz: float) -> Json:
        phases, band = self._phases.so_far(), _within(self._hz, low_hz, high_hz)
        listed = {label: self._figures(found, low_hz, high_hz) for label, found in phases.items() if label}
        result: Json = {"ratio": None, "ratio_of_medians": None, "phases": listed}
        above = [label for label in self._above if label in phases]
        below = [label for label in self._below if label in phases]
        if above and below:
            top, bottom = phases[above[0]], phases[below[0]]
            result["ratio"] = _ratio(top.mean()[band], bottom.mean()[band])
            result["ratio_of_medians"] = _ratio(top.median()[band], bottom.median()[band])
            result["ratio_of"] = f"{above[0]} / {below[0] or 'the rest'}"
        return result


class BandPower(Spectral[BandPowerSettings]):
    Settings = BandPowerSettings

    def __init__(self, settings: BandPowerSettings, rate_hz: float, units: Sequence[str]) -> None:
        low_hz, high_hz = BANDS[settings.band]
        low_hz = low_hz if settings.low_hz is None else settings.low_hz
        super().__init__(settings, rate_hz, units, low_hz, settings.high_hz or high_hz)

    @property
    def unit(self) -> str:
        return f"{self.units[0]}²" if self.units[0] else ""

    def summary(self) -> Json:
        edges = {"low_hz": self._edges[0], "high_hz": self._edges[1]}
        return edges | self._figures(self._whole, *self._edges) | self._comparison(*self._edges)

    def _measure(self, window: Floats, start: int) -> Sequence[float]:
        return (self._density(window, start)[self._shown].sum() * self._bin_hz,)


class Spectrum(Spectral[SpectrumSettings]):
    """The value is the strongest frequency, and the extras are the power in each EEG band."""

    Settings = SpectrumSettings
    extra_names = tuple(BANDS)

    def __init__(self, settings: SpectrumSettings, rate_hz: float, units: Sequence[str]) -> None:
        super().__init__(
            settings, rate_hz, units, settings.low_hz, settings.high_hz or min(45.0, rate_hz / 2)
        )
        self._bands = [_within(self._all_hz, *edges) for edges in BANDS.values()]
        # Each column holds sums: the number of windows, their time, and their density.
        self._columns: list[Floats] = []
        self._per_column = 1

    @property
    def unit(self) -> str:
        return "Hz"

    def summary(self) -> Json:
        columns = [column[1:] / column[0] for column in self._columns]
        return {
            **self._figures(self._whole, *self._edges),
            **self._comparison(*BANDS["alpha"]),
            "frequencies_hz": self._hz.tolist(),
            "density": self._whole.mean().tolist() if columns else [],
            "spectrogram": {
                "times_s": [float(column[0]) for column in columns],
                "density": [column[1:].tolist() for column in columns],
            },
        }

    def _measure(self, window: Floats, start: int) -> Sequence[float]:
        density = self._density(window, start)
        shown = density[self._shown]
        self._add_column(np.concatenate(([1.0, (start + (self.length - 1) / 2) / self.rate_hz], shown)))
        return self._hz[shown.argmax()], *(density[band].sum() * self._bin_hz for band in self._bands)

    def _add_column(self, column: Floats) -> None:
        if self._columns and self._columns[-1][0] < self._per_column:
            self._columns[-1] += column
            return
        if len(self._columns) == _MOST_COLUMNS:
            self._columns = [a + b for a, b in zip(self._columns[::2], self._columns[1::2], strict=True)]
            self._per_column *= 2
        self._columns.append(column)


def _within(hz: Floats, low_hz: float, high_hz: float) -> np.typing.NDArray[np.bool_]:
    return (hz >= low_hz - 1e-9) & (hz <= high_hz + 1e-9)


def _ratio(top: Floats, bottom: Floats) -> float | None:
    return float(top.sum() / bottom.sum()) if bottom.sum() > 0 else None
