"""Peaks of energy in the QRS band. Each may be a beat, a P or T wave, or noise."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import signal

from biosignals.detectors.base import Floats
from biosignals.detectors.hopped import History
from biosignals.filters import Fir

_HALF_FILTER_S = 0.07
_HALF_SMOOTH_S = 0.04
#: A peak is the highest point this far to either side.
_REACH_S = 0.06
# Low enough to stop 50 Hz mains.
_TOP_HZ = 36.0
_SHAPE_S, _SHAPE_POINTS, _SHIFT_S = 0.09, 21, 0.035
_NEAR_S, _FAR_BLOCKS = 1.6, 5


@dataclass
class Peak:
    index: int
    #: RMS amplitudes: in the QRS band, in its upper half, and down to the slow waves.
    height: float
    sharp: float
    wide: float
    #: Logarithms of the height against its surroundings.
    context: list[float]
    #: The wave around it, one row for each small shift in time.
    shapes: Floats
    #: The index and the size of the wave's highest and lowest points.
    top: tuple[float, float]
    bottom: tuple[float, float]


class PeakFinder:
    """Linear-phase filters, so that a peak stands on its wave. Indices run on across gaps."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        half, smooth = round(_HALF_FILTER_S * rate_hz), round(_HALF_SMOOTH_S * rate_hz)

        def below(hz: float) -> Floats:
            return np.asarray(signal.firwin(2 * half + 1, hz, fs=rate_hz))

        flat = np.full(2 * half + 1, 1 / (2 * half + 1))
        self._bands = [below(_TOP_HZ) - lower for lower in (below(6.0), below(17.0), flat)]
        self._smooth = Fir(np.hanning(2 * smooth + 3)[1:-1] / (smooth + 1))
        self._half, self._smooth_lag, self._reach = half, smooth, round(_REACH_S * rate_hz)
        self._near = round(_NEAR_S * rate_hz)
        self._stride = max(1, round(rate_hz / 60))
        shift = round(_SHIFT_S * rate_hz)
        points = np.round(np.linspace(-_SHAPE_S, _SHAPE_S - _SHIFT_S / 2, _SHAPE_POINTS) * rate_hz).astype(
            int
        )
        self._shape = np.arange(-shift, shift + 1)[:, None] + points - points[0] + shift
        self._shape_start = points[0] - shift
        self._raw, self._energy = History(2 * self._near), History(self._near * (_FAR_BLOCKS + 1))
        self._band = Fir(self._bands[0])
        #: Samples from a peak to the sample that makes it known, and from it to its R wave at most.
        self.lag = max(half + smooth + self._reach, half + self._shape_start + int(self._shape.max())) + 1
        self.spread = self._reach + 1
        self.restart()

    def restart(self) -> None:
        self._band.reset()
        self._smooth.reset()
        #: The index of the run's first sample, and of the first that has not been searched.
        self.start = self._raw.end
        self.searched = self.start + self._half

    @property
    def end(self) -> int:
        return self._raw.end

    def extend(self, samples: Floats) -> list[Peak]:
        self._raw.extend(samples)
        self._energy.extend(self._smooth(self._band(samples) ** 2))
        first, stop = self.searched, self._raw.end - self.lag
        if stop <= first:
            return []
        self.searched = stop
        late = self._half + self._smooth_lag
        energy = self._energy.between(first + late - 1, stop + late + 1)
        middle = energy[1:-1]
        tops = ((middle > energy[:-2]) & (middle >= energy[2:])).nonzero()[0].tolist()
        return [peak for top in tops if (peak := self._describe(first + top, float(middle[top])))]

    def _describe(self, index: int, energy: float) -> Peak | None:
        at, reach = index + self._half + self._smooth_lag, self._reach
        near = self._energy.between(at - self._near, at + reach + 1)
        if near[-2 * reach - 1 :].max() > energy or energy < 0.004 * near.max():
            return None
        raw = self._around(index - self._near // 2, index + self.lag)
        # Rounding alone makes peaks on a flat line.
        if energy <= 1e-20 * raw[-1] ** 2:
            return None
        sharp, wide = (np.convolve(raw, taps, "valid") for taps in self._bands[1:])
        centre = self._near // 2 - self._half
        core = slice(centre - self._smooth_lag, centre + self._smooth_lag + 1)
        sharp_energy, wide_energy = (float(wave[core] ** 2 @ self._smooth.taps) for wave in (sharp, wide))
        quiet = np.sort(near[:: self._stride])
        far = self._energy.between(at - _FAR_BLOCKS * self._near, at)
        blocks = np.sort(np.maximum.reduceat(far[::-1], np.arange(0, len(far), self._near)))
        sharps = np.sort(sharp[: core.start] ** 2)
        others = (
            quiet[len(quiet) // 5], quiet[len(quiet) // 2], quiet[len(quiet) * 3 // 4], near.max(),
            blocks[len(blocks) // 2], blocks[0], near[-1], near[max(0, len(near) - 2 * reach - 1)],
            near[-5 * reach : -2 * reach].max(initial=0.0),
        )  # fmt: skip
        context = [_log_ratio(energy, other) for other in others]
        context += [_log_ratio(sharp_energy, sharps[len(sharps) * share // 10]) for share in (5, 9)]
        wave = wide[centre - reach : centre + reach + 1]
        return Peak(
            index,
            math.sqrt(energy),
            math.sqrt(sharp_energy),
            math.sqrt(wide_energy),
            context,
            wide[centre + self._shape_start :][self._shape],
            _summit(wave, index - reach),
            _summit(-wave, index - reach),
        )

    def _around(self, first: int, stop: int) -> Floats:
        raw = self._raw.between(max(first, self.start), stop)
        missing = stop - first - len(raw)
        return np.concatenate((np.full(missing, raw[0]), raw)) if missing else raw


def _log_ratio(energy: float, other: float) -> float:
    """Of the amplitudes, and at most 4.6."""
    return 0.5 * math.log((energy + 1e-4 * other + 1e-300) / (other + 1e-4 * energy + 1e-300))


def _summit(wave: Floats, first: int) -> tuple[float, float]:
    """Between samples, by a parabola."""
    at = int(wave.argmax())
    if not 0 < at < len(wave) - 1:
        return first + at, float(wave[at])
    before, top, after = wave[at - 1 : at + 2].tolist()
    return first + at + (before - after) / (2 * (before - 2 * top + after)), top
