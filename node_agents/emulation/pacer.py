"""An emulated device's sample clock."""

import asyncio
import time
from collections.abc import Callable

# More than this at once means that the process was suspended; the rest follows at the next turn.
_MOST_AT_ONCE_S = 2.0


class Pacer:
    """Calls `emit(index, count, first_s)` with the samples that have been taken, about every `interval_s`.

    `first_s` is the `time.monotonic()` of sample `index`, and samples are `1 / true_rate_hz` apart.
    With `group`, counts are whole multiples of it. No sample is ever emitted before its time.
    """

    def __init__(
        self,
        rate_hz: float,
        emit: Callable[[int, int, float], None],
        *,
        drift_ppm: float = 0.0,
        interval_s: float = 0.01,
        group: int = 1,
    ) -> None:
        self.true_rate_hz = rate_hz * (1 + drift_ppm / 1e6)
        self._emit = emit
        self._group = group
        self._step = group * max(1, round(interval_s * rate_hz / group))
        self._timer: asyncio.Handle | None = None
        self._index = 0
        self._first_s = 0.0

    def start(self) -> None:
        self.stop()
        self._index, self._first_s = 0, time.monotonic() + 1 / self.true_rate_hz
        self._schedule()

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = None

    def _schedule(self) -> None:
        # Waking at a sample's own time keeps the wait for a batch out of the delay of its last sample.
        due_s = self._first_s + (self._index + self._step - 1) / self.true_rate_hz
        self._timer = asyncio.get_running_loop().call_later(max(0.001, due_s - time.monotonic()), self._tick)

    def _tick(self) -> None:
        taken = int((time.monotonic() - self._first_s) * self.true_rate_hz + 1) - self._index
        count = min(taken, max(self._step, int(_MOST_AT_ONCE_S * self.true_rate_hz)))
        count -= count % self._group
        first = self._index
        self._index += max(count, 0)
        self._schedule()
        if count > 0:
            self._emit(first, count, self._first_s + first / self.true_rate_hz)
