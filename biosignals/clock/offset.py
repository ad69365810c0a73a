"""The gateway's clock as an agent knows it, from four-timestamp exchanges."""

from collections import deque

from biosignals.clock.envelope import Point, lower_line
from schemas.messages import UNSYNCED_NS

_WINDOW = 180
_SHORTEST_SLOPE_SPAN_S = 10.0
_JUMP_NS = 50_000_000
_MOST_DOUBT_S = 0.001
_FRESH_NS = 1_000_000_000
#: How wrong the slope may be.
_WANDER = 200e-6


class OffsetFit:
    """Each exchange bounds the offset from above and below. The estimate lies between the two envelopes."""

    def __init__(self, guess_ns: int) -> None:
        self.error_ns = UNSYNCED_NS
        self._base_ns = guess_ns
        self._origin_ns = self._heard_ns = 0
        self._slope = self._intercept_s = 0.0
        self._there: deque[Point] = deque(maxlen=_WINDOW)
        self._back: deque[Point] = deque(maxlen=_WINDOW)
        self._exchanges = 0
        self._exact = False

    @property
    def synced(self) -> bool:
        return self.error_ns < UNSYNCED_NS

    def at(self, local_ns: int) -> int:
        """The gateway's clock less ours."""
        return self._base_ns + round(self._intercept_s * 1e9 + self._slope * (local_ns - self._origin_ns))

    def error_at(self, local_ns: int) -> int:
        """It grows while there is no exchange, so that a refit bridges an outage from both its ends."""
        unheard_ns = 0 if self._exact else max(0, local_ns - self._heard_ns - _FRESH_NS)
        return min(self.error_ns + round(unheard_ns * _WANDER), UNSYNCED_NS - self.synced)

    def add(
        self, sent_ns: int, received_ns: int, answered_ns: int, returned_ns: int, exact_ns: int | None = None
    ) -> None:
        """The first and last times are ours; the two between are the gateway's.

        `exact_ns` is the offset, where both read one clock. It is believed if the exchange allows it.
        """
        self._heard_ns = returned_ns
        highest, lowest = received_ns - sent_ns, answered_ns - returned_ns
        self._exact = exact_ns is not None and lowest <= exact_ns <= highest
        if self._exact and exact_ns is not None:
            self._there.clear()
            self._base_ns, self._slope, self._intercept_s, self.error_ns = exact_ns, 0.0, 0.0, 0
            return
        if not self._there or not lowest - _JUMP_NS <= self.at(returned_ns) <= highest + _JUMP_NS:
            self._there.clear()
            self._back.clear()
            self._base_ns, self._origin_ns, self._exchanges = (highest + lowest) // 2, sent_ns, 0
        x = (sent_ns - self._origin_ns) / 1e9
        if self._there and x <= self._there[-1][0]:
            return
        self._there.append((x, (highest - self._base_ns) / 1e9))
        self._back.append((x, (self._base_ns - lowest) / 1e9))
        self._exchanges += 1
        if self._exchanges < 45 or self._exchanges % 6 == 0:
            self._refit(x)

    def _refit(self, now: float) -> None:
        there = lower_line(list(self._there), _SHORTEST_SLOPE_SPAN_S)
        back = lower_line(list(self._back), _SHORTEST_SLOPE_SPAN_S)
        slope = (there.slope - back.slope) / 2
        # Drift tilts both envelopes alike. A slow exchange just after an outage tilts them apart.
        doubt_s = abs(there.slope + back.slope) / 2 * there.span
        if doubt_s > _MOST_DOUBT_S:
            slope = sorted((there.slope, -back.slope, self._slope))[1]
        # No crystal is further off than this; more comes from a queue that grew or drained.
        self._slope = slope if abs(slope) < 1e-3 else 0.0
        above = min(y - self._slope * (x - now) for x, y in self._there)
        below = min(y + self._slope * (x - now) for x, y in self._back)
        self._intercept_s = (above - below) / 2 - self._slope * now
        self.error_ns = min(round((abs(above + below) + doubt_s) / 2 * 1e9), UNSYNCED_NS - 1)
