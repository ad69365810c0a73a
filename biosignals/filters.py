"""Causal filters that keep their state between blocks."""

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from schemas.errors import invalid, one_of

Floats = NDArray[np.float64]
# Up to this many sections, a call of lfilter for each costs less than the checks in one call of sosfilt.
_FEW_SECTIONS = 3

#: The PennBMBI analyzer has six preset bands. Its paper names the last two; the rest are EEG rhythms.
ANALYZER_BANDS: dict[str, tuple[float, float]] = {
    "theta": (4.0, 8.0),
    "alpha": (8.0, 12.0),
    "beta": (12.0, 30.0),
    "gamma": (30.0, 100.0),
    "lfp": (10.0, 200.0),
    "spikes": (300.0, 6000.0),
}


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


def without_mains(base: Filter, rate_hz: float, quality: float, harmonics: int = 1) -> Filter:
    """The filter, followed by notches for both 50 and 60 Hz mains where the rate can hold them."""
    for hz in (mains * harmonic for mains in (50, 60) for harmonic in range(1, harmonics + 1)):
        if hz < upper_edge(np.inf, rate_hz):
            base = base.then(notch(hz, rate_hz, quality))
    return base


def upper_edge(high_hz: float, rate_hz: float) -> float:
    """A preset upper edge, lowered to what the rate can hold."""
    return min(high_hz, 0.45 * rate_hz)


def analyzer_edges(name: str, rate_hz: float) -> tuple[float, float]:
    if name not in ANALYZER_BANDS:
        raise invalid("band", name, one_of(ANALYZER_BANDS))
    low_hz, high_hz = ANALYZER_BANDS[name]
    if upper_edge(high_hz, rate_hz) <= low_hz:
        raise invalid("band", name, f"needs a sample rate above {low_hz / 0.45:.0f} Hz, not {rate_hz:g}")
    return low_hz, upper_edge(high_hz, rate_hz)


def analyzer_band(name: str, rate_hz: float, order: int = 2) -> Filter:
    """One of the analyzer's bands, as a Butterworth filter."""
    return band_pass(*analyzer_edges(name, rate_hz), rate_hz, order)


class Fir:
    """A finite impulse response along axis 0. It starts as if its first sample had always been there."""

    def __init__(self, taps: Floats) -> None:
        self.taps = taps
        self._past: Floats | None = None

    def __call__(self, samples: Floats) -> Floats:
        if not len(samples):
            return np.empty(samples.shape)
        if self._past is None:
            self._past = np.repeat(samples[:1], len(self.taps) - 1, axis=0)
        joined = np.concatenate((self._past, samples))
        self._past = joined[len(samples) :].copy()
        if joined.ndim == 1:
            return np.convolve(joined, self.taps, "valid")
        return np.column_stack([np.convolve(channel, self.taps, "valid") for channel in joined.T])

    def reset(self) -> None:
        self._past = None


def analyzer_fir(name: str, rate_hz: float, order: int = 24) -> Fir:
    """One of the analyzer's bands as the paper's short FIR, whose edges are over rate / order wide."""
    if order not in (10, 24):
        raise invalid("fir_order", order, one_of((10, 24)))
    return Fir(signal.firwin(order + 1, analyzer_edges(name, rate_hz), pass_zero=False, fs=rate_hz))


def linear_phase_taps(low_hz: float, high_hz: float, rate_hz: float) -> Floats:
    """A band-pass that keeps a wave's shape: flat between the edges, with transitions as MNE chooses them."""
    below = min(max(low_hz / 4, 2.0), low_hz)
    above = min(max(high_hz / 4, 2.0), rate_hz / 2 - high_hz)
    # A Hamming window needs 3.3 / width seconds for a transition.
    halves = [round(3.3 * rate_hz / width / 2) for width in (below, above)]
    slow, fast = (
        np.pad(signal.firwin(2 * half + 1, hz, fs=rate_hz), max(halves) - half)
        for half, hz in zip(halves, (low_hz - below / 2, high_hz + above / 2), strict=True)
    )
    return np.asarray(fast - slow)
