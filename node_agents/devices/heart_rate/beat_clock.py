"""When each beat happened, from notifications that carry intervals and no time."""

from collections.abc import Sequence

# A beat is reported by the next notification, which comes within about a second.
_LONGEST_WAIT_S = 1.0
_LINK_DELAY_S = 0.15
# More than a strap's clock error, and its rounding of intervals, can set the chain back.
_CREEP = 1e-3


class BeatClock:
    """Beats form a chain, and none can lie after its own notification.

    The chain is put as late as that allows, so it settles whenever a beat falls just before a notification.
    """

    def __init__(self) -> None:
        self._last_s = float("-inf")

    def place(self, intervals_s: Sequence[float], arrived_s: float) -> list[float]:
        """The time of the beat that ends each interval. Times never fall."""
        end_s = self._last_s + sum(intervals_s) * (1 + _CREEP)
        # Any further back, and the strap would have had a later beat to report: some were lost.
        longest_s = min(_LONGEST_WAIT_S, 1.1 * intervals_s[-1]) + _LINK_DELAY_S
        if not arrived_s - longest_s <= end_s <= arrived_s:
            end_s = arrived_s
        times = [max(end_s - sum(intervals_s[n + 1 :]), self._last_s) for n in range(len(intervals_s))]
        self._last_s = times[-1]
        return times
