"""Causal filters that keep their state between blocks."""

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from schemas.errors import invalid

Floats = NDArray[np.float64]
# Up to this many sections, a call of lfilter for each costs less than the checks in one call of sosfilt.
_FEW_SECTIONS = 3


class Filter:
    """Second-order sections along axis 0. It starts as if its first sample had always been there."""

    def __init__(self, sections: Floats) -> None:
        self.sections = np.asarray(sections, dtype=np.float64)
        self._pairs = [(section[:3], section[3:]) for section in self.sections]
        self._dc_gain = float(np.prod([b.sum() / a.sum() for b, a in self._pairs]))
        self._offset: Floats | None = None
        self._state = np.empty(0)

    def __call__(self, samples: Floats) -> Floats:
        if not len(samples):
            return np.empty(samples.shape)
        if self._offset is None:
            self._offset = np.array(samples[0], dtype=np.float64)
            self._state = np.zeros((len(self.sections), 2, *samples.shape[1:]))
        result: Floats = samples - self._offset
        if len(self._pairs) <= _FEW_SECTIONS:
            for index, (b, a) in enumerate(self._pairs):
                result, self._state[index] = signal.lfilter(b, a, result, 0, self._state[index])
        else:
            result, self._state = signal.sosfilt(self.sections, result, axis=0, zi=self._state)
        return result + self._dc_gain * self._offset if self._dc_gain else result

    def reset(self) -> None:
        """Start anew, as after a gap."""
        self._offset = None

    def then(self, other: "Filter") -> "Filter":
        """A new filter: this one, followed by the other."""
        return Filter(np.vstack([self.sections, other.sections]))

    def delay_samples(self, cycles_per_sample: float) -> float:
        """The group delay at one frequency."""
        _, response = signal.sosfreqz(self.sections, cycles_per_sample * np.array([0.999, 1.001]), fs=1.0)
        return float(np.angle(response[0] / response[1]) / (2 * np.pi * 0.002 * cycles_per_sample))


def check_frequency(field: str, hz: float, rate_hz: float) -> None:
    if not 0 < hz < rate_hz / 2:
        raise invalid(field, hz, f"must be above 0 and below half the sample rate, {rate_hz / 2:g} Hz")


def band_pass(low_hz: float | None, high_hz: float | None, rate_hz: float, order: int = 2) -> Filter:
    """Butterworth, of `order` at each edge. Without `low_hz` a low-pass; without `high_hz` a high-pass."""
    edges = {field: hz for field, hz in (("low_hz", low_hz), ("high_hz", high_hz)) if hz is not None}
    for field, hz in edges.items():
        check_frequency(field, hz, rate_hz)
    if not edges:
        raise invalid("low_hz", None, "is required where there is no high_hz")
    if low_hz is None or high_hz is None:
        kind = "lowpass" if low_hz is None else "highpass"
        return Filter(signal.butter(order, low_hz or high_hz, kind, fs=rate_hz, output="sos"))
    if low_hz >= high_hz:
        raise invalid("low_hz", low_hz, f"must be below high_hz, {high_hz:g}")
    return Filter(signal.butter(order, (low_hz, high_hz), "bandpass", fs=rate_hz, output="sos"))


def notch(hz: float, rate_hz: float, quality: float = 30.0) -> Filter:
    """Removes a band `hz / quality` wide."""
    check_frequency("notch_hz", hz, rate_hz)
    return Filter(np.concatenate(signal.iirnotch(hz, quality, fs=rate_hz))[None])
