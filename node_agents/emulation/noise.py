"""Noise and chance as functions of time, looked up in tables that every emulator shares."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Places = NDArray[np.int64]

TABLE_SIZE = 1 << 17
_MASK = TABLE_SIZE - 1


class Noise:
    """Gaussian noise of 1 rms with a given amplitude spectrum. It repeats after `TABLE_SIZE` samples."""

    def __init__(self, seed: int, rate_hz: float, spectrum: Callable[[Floats], Floats]) -> None:
        self._seed, self._rate_hz, self._spectrum = seed, rate_hz, spectrum
        self._table: NDArray[np.float32] | None = None

    def at(self, times_s: Floats, places: Places) -> NDArray[np.float32]:
        """Shaped (times, places). Each place is an independent trace."""
        if self._table is None:
            self._table = self._make()
        position = times_s * self._rate_hz
        before = np.floor(position)
        pairs = self._table.take((before.astype(np.int64)[:, None] + places) & _MASK, axis=0)
        values: NDArray[np.float32] = pairs[..., 1] * (position - before).astype(np.float32)[:, None]
        values += pairs[..., 0]
        return values

    def _make(self) -> NDArray[np.float32]:
        frequencies = np.fft.rfftfreq(TABLE_SIZE, 1 / self._rate_hz).astype(np.float64)
        phases = np.random.default_rng(self._seed).uniform(0, 2 * np.pi, len(frequencies))
        values = np.fft.irfft(self._spectrum(frequencies) * np.exp(1j * phases))
        values = (values - values.mean()) / values.std()
        # Each value lies beside the step to the next, so that one look-up serves an interpolation.
        return np.stack([values, np.roll(values, -1) - values], axis=1).astype(np.float32)


WHITE = Noise(1, 44_101, np.ones_like)
#: Power falls as 1/f from 1 Hz, and faster above 40 Hz.
BRAIN = Noise(2, 1000, lambda f: f / (f**2 + 0.25) ** 0.75 / np.sqrt(1 + (f / 40) ** 4))
#: Shwedyk's surface EMG spectrum, with corners at 60 and 120 Hz.
MUSCLE = Noise(3, 4000, lambda f: f / np.sqrt(f**2 + 60**2) / (f**2 + 120**2) / np.sqrt(1 + (f / 450) ** 8))
#: Distant neurons, from 300 Hz to 5 kHz.
NEURAL = Noise(4, 40_000, lambda f: f / np.sqrt(f**2 + 300**2) / np.sqrt(1 + (f / 5000) ** 8))
#: Changes over a few seconds.
SLOW = Noise(5, 50, lambda f: np.exp(-((f / 0.3) ** 2)))


def chance(slots: NDArray[Any], places: Places | int) -> Floats:
    """A number from 0 to 1 that is always the same for one slot and place."""
    return _uniform().take((slots.astype(np.int64) + places) & _MASK)


@cache
def _uniform() -> Floats:
    return np.random.default_rng(6).random(TABLE_SIZE)
