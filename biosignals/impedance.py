"""Electrode impedance, from the voltage that a known current makes."""

import math
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from schemas.errors import Invalid, invalid

#: Contact is acceptable under this at 50 Hz (Kaveh et al. 2020).
GOOD_BELOW_OHMS = 1e6
_FEWEST_CYCLES = 4


def tone_amplitude(samples: NDArray[Any], rate_hz: float, tone_hz: float) -> Any:
    """The peak amplitude at one frequency: a float for one channel, an array for (samples, channels).

    A NaN stands for a lost sample. The fit passes over it, so the phase holds across a gap.
    """
    if not 0 < tone_hz < rate_hz / 2:
        raise invalid("tone_hz", tone_hz, f"must be above 0 and under half the rate, {rate_hz / 2:g} Hz")
    values = np.asarray(samples, np.float64)
    columns = values[:, None] if values.ndim == 1 else values
    known = np.flatnonzero(np.isfinite(columns).all(axis=1))
    needed = math.ceil(_FEWEST_CYCLES * rate_hz / tone_hz)
    if len(known) < needed:
        raise Invalid(
            f"a tone of {tone_hz:g} Hz takes {needed} samples to measure, and there are {len(known)}"
        )
    angle = 2 * np.pi * tone_hz / rate_hz * known
    along = (known - known[0] + 0.5) / (known[-1] - known[0] + 1)
    # An offset and a drift are fitted too, and a Hann taper keeps mains and the body's own signals out.
    terms = np.stack([np.sin(angle), np.cos(angle), np.ones(len(known)), along], axis=1)
    taper = np.sin(np.pi * along)[:, None]
    fitted = np.linalg.lstsq(terms * taper, columns[known] * taper)[0]
    amplitudes = np.hypot(fitted[0], fitted[1])
    return float(amplitudes[0]) if values.ndim == 1 else amplitudes


def verdict(ohms: float) -> Literal["good", "poor"]:
    return "good" if ohms < GOOD_BELOW_OHMS else "poor"


def best_electrodes(ohms: Mapping[int, float], count: int = 2) -> list[int]:
    """Up to `count` channels in good contact, lowest impedance first: the reference, then the bias."""
    good = [channel for channel, value in ohms.items() if verdict(value) == "good"]
    return sorted(good, key=lambda channel: (ohms[channel], channel))[:count]
