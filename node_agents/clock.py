"""A station's own clock, and its view of the gateway's."""

import time
from collections.abc import Callable

from biosignals.clock.offset import OffsetFit
from broker.clocks import clock_id


class StationClock:
    def __init__(self, now_ns: Callable[[], int] = time.monotonic_ns, name: str | None = None) -> None:
        self.now_ns = now_ns
        self.id = name or clock_id()
        # The gateway's clock began at its wall time, so ours is the best guess until it answers.
        self.offset = OffsetFit(time.time_ns() - now_ns())

    def now_s(self) -> float:
        return self.now_ns() / 1e9

    def gateway_ns(self, local_s: float | None = None) -> int:
        local_ns = self.now_ns() if local_s is None else round(local_s * 1e9)
        return local_ns + self.offset.at(local_ns)

    def local_s(self, gateway_ns: int) -> float:
        return (gateway_ns - self.offset.at(self.now_ns())) / 1e9
