"""How the live view gives way when the gateway is busy."""

from collections import deque

_BATCH_S = 0.04
_LONGEST_REST_S = 1.0
#: Of the event loop's time, for all readers together.
_SHARE = 0.25
_OVERLOAD_S = 0.1
_WAKINGS = 5


class Pace:
    def __init__(self) -> None:
        self._lags_s = deque([0.0] * _WAKINGS, maxlen=_WAKINGS)

    def woke(self, late_s: float) -> None:
        self._lags_s.append(max(late_s, 0.0))

    @property
    def lag_s(self) -> float:
        """The lag that has lasted. One hiccup costs a reader nothing."""
        return min(self._lags_s)

    @property
    def overloaded(self) -> bool:
        return self.lag_s > _OVERLOAD_S

    def rest_s(self, worked_s: float, readers: int) -> float:
        return max(min(_BATCH_S + 10 * self.lag_s, _LONGEST_REST_S), worked_s * (readers / _SHARE - 1))
