"""A channel through a band-pass and a notch, sample by sample."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from pydantic import Field

from biosignals import filters
from biosignals.detectors.base import Detector, Floats, Output
from schemas.base import Count, Model, Number
from schemas.errors import invalid

_DEFAULT_HZ = (0.5, 40.0)


class FilteredSettings(Model):
    """With no band, edge or notch, it passes 0.5 to 40 Hz."""

    band: Literal["theta", "alpha", "beta", "gamma", "lfp", "spikes"] | None = None
    low_hz: Number | None = Field(None, gt=0, description="Alone, it makes a high-pass")
    high_hz: Number | None = Field(None, gt=0, description="Alone, it makes a low-pass")
    notch_hz: Number | None = Field(None, gt=0)
    order: Count = Field(2, ge=1, le=8, description="Of the Butterworth filter, at each edge")
    fir_order: Literal[10, 24] | None = Field(None, description="Use the analyzer's short FIR for `band`")


class Filtered(Detector[FilteredSettings]):
    Settings = FilteredSettings

    def __init__(self, settings: FilteredSettings, rate_hz: float, units: Sequence[str]) -> None:
        super().__init__(settings, rate_hz, units)
        self._stages: list[filters.Filter | filters.Fir] = []
        has_edge = settings.low_hz is not None or settings.high_hz is not None
        if settings.band and has_edge:
            raise invalid("settings.band", settings.band, "give either a band, or low_hz and high_hz")
        if settings.fir_order:
            if not settings.band:
                raise invalid("settings.fir_order", settings.fir_order, "needs a band")
            self._stages.append(filters.analyzer_fir(settings.band, rate_hz, settings.fir_order))
        elif settings.band:
            self._stages.append(filters.analyzer_band(settings.band, rate_hz, settings.order))
        elif has_edge:
            self._stages.append(filters.band_pass(settings.low_hz, settings.high_hz, rate_hz, settings.order))
        elif not settings.notch_hz:
            high_hz = filters.upper_edge(_DEFAULT_HZ[1], rate_hz)
            self._stages.append(filters.band_pass(_DEFAULT_HZ[0], high_hz, rate_hz, settings.order))
        if settings.notch_hz:
            self._stages.append(filters.notch(settings.notch_hz, rate_hz))

    @property
    def delay_s(self) -> float:
        return 0.0

    def _process(self, samples: Floats) -> Output:
        values = samples[:, 0]
        for stage in self._stages:
            values = stage(values)
        positions = np.arange(self.position, self.position + len(samples), dtype=np.float64)
        return Output(positions=positions, values=values)

    def _restart(self) -> None:
        for stage in self._stages:
            stage.reset()
