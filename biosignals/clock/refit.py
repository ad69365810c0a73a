"""Times for a finished recording, fitted with hindsight."""

from array import array
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from biosignals.clock.envelope import Line, lower_line

Floats = NDArray[np.float64]

_BUCKET_S = 1.0
_KNOT_EVERY_S = 60.0
_OFFSET_BUCKET_S = 10.0
_OUTLIER_S = 0.5
_LOW_SHARE = 0.2


@dataclass(frozen=True)
class Curve:
    """Sample index to seconds: straight between knots, and straight on beyond the outer two."""

    indices: Floats
    times_s: Floats
    error_s: float
    rate_error_ppm: float | None
    outliers: int

    @property
    def true_rate_hz(self) -> float:
        return float((self.indices[-1] - self.indices[0]) / (self.times_s[-1] - self.times_s[0]))

    def __call__(self, indices: Floats) -> Floats:
        right = np.clip(np.searchsorted(self.indices, indices), 1, len(self.indices) - 1)
        x0, t0 = self.indices[right - 1], self.times_s[right - 1]
        times: Floats = t0 + (indices - x0) * (self.times_s[right] - t0) / (self.indices[right] - x0)
        return times


class Arrivals:
    """The earliest arrival in each second of a segment: 16 bytes a second."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._x, self._y = array("d"), array("d")

    def add(self, index: int, arrived_s: float) -> None:
        x = index / self._rate_hz
        y = arrived_s - x
        # The first few points are all kept, so that a short segment has enough to judge by.
        if len(self._x) < 8 or x // _BUCKET_S != self._x[-1] // _BUCKET_S or y < self._y[-1] - _OUTLIER_S:
            self._x.append(x)
            self._y.append(y)
        elif y < self._y[-1]:
            self._x[-1], self._y[-1] = x, y

    def fit(self) -> Curve:
        """A crystal wanders with its temperature, so a long segment gets a knot each minute."""
        order = np.argsort(self._x, kind="stable")
        x, y = np.array(self._x)[order], np.array(self._y)[order]
        sound = y > _running_median(y) - _OUTLIER_S
        x, y = x[sound], y[sound]
        first, last = x[0], max(x[-1], x[0] + 1)
        # No more knots than points, however far one wild index lies from the rest.
        knots = np.linspace(first, last, 2 + min(int((last - first) / _KNOT_EVERY_S), len(x)))
        lines = [_line_around(x, y, knot) for knot in knots]
        heights = np.array([line.at(knot) for line, knot in zip(lines, knots, strict=True)])
        error_s = float(np.median([line.error for line in lines]))
        rate_error = None if lines[0].slope_error is None else 2e6 * error_s / (last - first)
        return Curve(knots * self._rate_hz, knots + heights, error_s, rate_error, int((~sound).sum()))


def _line_around(x: Floats, y: Floats, knot: float) -> Line:
    """Over two minutes' worth of points, as nearly centred on the knot as the ends allow."""
    count = int(2 * _KNOT_EVERY_S / _BUCKET_S)
    low = max(0, min(int(np.searchsorted(x, knot)) - count // 2, len(x) - count))
    x, y = x[low : low + count], y[low : low + count]
    edge = lower_line(list(zip(x.tolist(), y.tolist(), strict=True)))
    if edge.slope_error is None:
        return edge
    # The hull's edge rests on two points. A line through the lowest fifth errs in other ways, so the two
    # slopes' mean is steadier than either.
    slopes = edge.slope + np.linspace(-2, 2, 41) * edge.slope_error
    heights = y - slopes[:, None] * (x - x[0])
    above = heights - np.quantile(heights, _LOW_SHARE, axis=1, keepdims=True)
    losses = np.maximum(_LOW_SHARE * above, (_LOW_SHARE - 1) * above).sum(axis=1)
    slope = (edge.slope + float(slopes[losses.argmin()])) / 2
    return Line(slope, float((y - slope * x).min()), edge.error, edge.span)


def _running_median(values: Floats) -> Floats:
    padded = np.pad(values, 2, mode="reflect") if len(values) > 2 else np.pad(values, 2, mode="minimum")
    medians: Floats = np.median(np.lib.stride_tricks.sliding_window_view(padded, 5), axis=1)
    return medians


class Offsets:
    """One agent clock against the gateway's: the surest of the agent's estimates in each ten seconds."""

    def __init__(self) -> None:
        self._best: dict[float, tuple[float, float, float]] = {}
        self._knots: Floats | None = None

    def add(self, local_s: float, offset_s: float, error_s: float) -> None:
        bucket = local_s // _OFFSET_BUCKET_S
        if bucket not in self._best or error_s <= self._best[bucket][2]:
            self._best[bucket] = (local_s, offset_s, error_s)
            self._knots = None

    @property
    def error_s(self) -> float:
        return float(np.median(self._trusted()[:, 2]))

    def __call__(self, local_s: Floats) -> Floats:
        knots = self._trusted()
        offsets: Floats = np.interp(local_s, knots[:, 0], knots[:, 1])
        return offsets

    def _trusted(self) -> Floats:
        if self._knots is None:
            knots = np.array(sorted(self._best.values()))
            self._knots = knots[knots[:, 2] <= 5 * knots[:, 2].min() + 1e-3]
        return self._knots
