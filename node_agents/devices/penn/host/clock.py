"""What a node's clock reads, from the stamps in its replies."""

from collections import deque

from node_agents.devices.penn.protocol import CLOCK_WRAP_US

# A node with an RC oscillator may run this slow.
_SLOWEST = 0.989
_KEPT = 8


class NodeClock:
    """A stamp was taken before its reply arrived, so each one is a lower bound. Times are the host's."""

    def __init__(self) -> None:
        self._stamps: deque[tuple[int, float]] = deque(maxlen=_KEPT)

    def note(self, clock_us: int, arrived_s: float) -> None:
        if self._stamps:
            # Replies come in order, so the clock only moves forward.
            last_us = self._stamps[-1][0]
            clock_us = last_us + (clock_us - last_us) % CLOCK_WRAP_US
        self._stamps.append((clock_us, arrived_s))

    def estimate_us(self, at_s: float) -> int:
        return self._reading_us(at_s, 1.0)

    def at_least_us(self, at_s: float) -> int:
        """By `at_s`, the node's clock has surely reached this."""
        return self._reading_us(at_s, _SLOWEST)

    def _reading_us(self, at_s: float, pace: float) -> int:
        return max(us + int((at_s - seen_s) * pace * 1e6) for us, seen_s in self._stamps) % CLOCK_WRAP_US
