"""Fits along the lower envelope. Delay only ever adds, so the earliest arrivals are nearest the truth."""

import statistics
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

Point = tuple[float, float]

_BUCKET_S = 0.5
_WINDOW_BUCKETS = 240
_SHORTEST_SLOPE_SPAN_S = 3.0
_STEEPEST_SLOPE = 0.05
_UNSETTLED_ERROR_S = 0.02
_SMALLEST_ERROR_S = 2e-5


@dataclass(frozen=True, slots=True)
class Line:
    slope: float
    intercept: float
    #: How far the typical point lies above the line.
    error: float
    span: float

    def at(self, x: float) -> float:
        return self.intercept + self.slope * x

    @property
    def slope_error(self) -> float | None:
        return 2 * self.error / self.span if self.span >= _SHORTEST_SLOPE_SPAN_S else None


def lower_line(points: Sequence[Point], shortest_span: float = _SHORTEST_SLOPE_SPAN_S) -> Line:
    """The line under all the points, given in order of x, that is closest to them on average.

    That is the edge of their lower convex hull over their mean x. Over a short span it is held level,
    because noise would tilt it more than drift does.
    """
    span, slope = points[-1][0] - points[0][0], 0.0
    if span >= shortest_span:
        hull: list[Point] = []
        for x, y in points:
            while len(hull) > 1:
                (x0, y0), (x1, y1) = hull[-2], hull[-1]
                if (y1 - y0) * (x - x0) < (y - y0) * (x1 - x0):
                    break
                hull.pop()
            hull.append((x, y))
        middle = sum(x for x, _ in points) / len(points)
        right = next(at for at in range(1, len(hull)) if hull[at][0] >= middle)
        (x0, y0), (x1, y1) = hull[right - 1], hull[right]
        slope = (y1 - y0) / (x1 - x0) if x1 > x0 else 0.0
        if abs(slope) > _STEEPEST_SLOPE:
            slope = 0.0  # A backlog that is draining, not a clock.
    heights = [y - slope * x for x, y in points]
    intercept = min(heights)
    error = statistics.median(heights) - intercept if len(points) >= 4 else _UNSETTLED_ERROR_S
    return Line(slope, intercept, max(error, _SMALLEST_ERROR_S), span)


class RunningFit:
    """Sample index to time, over the last two minutes of one segment."""

    def __init__(self, rate_hz: float, index: int, arrived_s: float) -> None:
        self._rate_hz, self._index, self._origin_s = rate_hz, index, arrived_s
        self._minima: deque[Point] = deque(maxlen=_WINDOW_BUCKETS)
        self._lowest: Point = (0.0, 0.0)
        self._bucket_end = _BUCKET_S
        self._buckets = 0
        self._slope = self._intercept = 0.0
        self.line = Line(0.0, 0.0, _UNSETTLED_ERROR_S, 0.0)

    @property
    def settled(self) -> bool:
        return self._buckets >= 4

    @property
    def true_rate_hz(self) -> float:
        return self._rate_hz / (1 + self._slope)

    def time_of(self, index: float) -> float:
        x = (index - self._index) / self._rate_hz
        return self._origin_s + x + self._intercept + self._slope * x

    def add(self, index: int, arrived_s: float) -> None:
        x = (index - self._index) / self._rate_hz
        y = arrived_s - self._origin_s - x
        if x >= self._bucket_end:
            self._close_bucket()
            self._lowest, self._bucket_end = (x, y), x + _BUCKET_S
        elif y < self._lowest[1]:
            self._lowest = (x, y)
        # No sample is taken after it arrives.
        self._intercept = min(self._intercept, y - self._slope * x)

    def _close_bucket(self) -> None:
        self._minima.append(self._lowest)
        self._buckets += 1
        # A long fit changes slowly, and costs more.
        if self._buckets % min(1 + self._buckets // 16, 10) == 0:
            self.line = lower_line(list(self._minima))
            self._slope, self._intercept = self.line.slope, self.line.intercept
