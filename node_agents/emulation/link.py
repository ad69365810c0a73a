"""The faults between an emulated device and its driver."""

import asyncio
import time
import zlib
from collections import deque
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from node_agents.emulation.base import Setup

#: An event loop's timer is late by up to this, which is part of the jitter asked for.
_TIMER_MS = 1.0


class FaultyLink:
    """Seeded loss, bursts, delay, jitter, stray bytes and outages. What it delivers stays in order."""

    def __init__(self, setup: Setup) -> None:
        #: May be replaced while running.
        self.faults = setup.emulation.faults
        self._random = np.random.default_rng([setup.emulation.seed, zlib.crc32(setup.name.encode())])
        self._began_s = self._last_stray_s = time.monotonic()
        self._waiting: deque[tuple[float, Callable[[], None]]] = deque()
        self._timer: asyncio.Handle | None = None

    def survivors(self, packets: int) -> NDArray[np.bool_]:
        """Which of the next packets get through."""
        if self._within(self.faults.burst_every_s, self.faults.burst_s):
            return np.zeros(packets, bool)
        return self._random.random(packets) >= self.faults.loss

    def stray(self) -> bytes:
        """Bytes to put on the wire before the next packet; mostly none."""
        now = time.monotonic()
        elapsed, self._last_stray_s = now - self._last_stray_s, now
        if not self.faults.stray_per_s or self._random.random() >= self.faults.stray_per_s * elapsed:
            return b""
        return self._random.bytes(int(self._random.integers(1, 8)))

    @property
    def down(self) -> bool:
        """While this holds, the emulator drops its connection and accepts no other."""
        return self._within(self.faults.disconnect_every_s, self.faults.disconnect_s)

    def later(self, deliver: Callable[[], None]) -> None:
        """Call `deliver` after the link's delay."""
        delay_ms = self.faults.delay_ms
        if self.faults.jitter_ms:
            delay_ms += max(0.0, self._random.uniform(0, self.faults.jitter_ms) - _TIMER_MS)
        if not delay_ms and not self._waiting:
            deliver()
            return
        self._waiting.append((time.monotonic() + delay_ms / 1000, deliver))
        if len(self._waiting) == 1:
            self._deliver_due()

    def clear(self) -> None:
        """Forget what is on its way."""
        self._waiting.clear()
        if self._timer:
            self._timer.cancel()

    def _deliver_due(self) -> None:
        while self._waiting and self._waiting[0][0] <= time.monotonic():
            self._waiting.popleft()[1]()
        if self._waiting:
            wait_s = self._waiting[0][0] - time.monotonic()
            self._timer = asyncio.get_running_loop().call_later(wait_s, self._deliver_due)

    def _within(self, every_s: float | None, for_s: float) -> bool:
        return every_s is not None and (time.monotonic() - self._began_s) % (every_s + for_s) >= every_s
