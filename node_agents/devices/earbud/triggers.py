"""Triggers that go out after a random delay, so that the radio's own noise is not locked to the stimulus."""

import asyncio
import random
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from node_agents.devices.earbud import codec
from node_agents.devices.earbud.settings import TriggerArguments
from node_agents.driver import Sink
from schemas.base import Json
from schemas.errors import Conflict, Problem

# Well beyond a packet's 240 ms at the lowest rate, and a stalled link.
_LONGEST_ECHO_S = 3.0


@dataclass
class _Stimulus:
    label: str
    onset_s: float
    #: Both are known once it has been sent.
    code: int = 0
    delay_s: float = 0.0


class Triggers:
    """Each stimulus gets one marker, placed by the device's echo, or failing that by the host's clock."""

    def __init__(
        self, sink: Sink, send: Callable[[int], Awaitable[None]], play: Callable[[float], None] | None
    ) -> None:
        self._sink, self._send, self._play = sink, send, play
        self._unmarked: list[_Stimulus] = []
        self._series: asyncio.Task[None] | None = None
        self._left = 0
        self._tag = 0
        #: False while the device sends no samples to echo a trigger in.
        self.echoes = True

    async def fire(self, arguments: TriggerArguments) -> Json:
        if self._left:
            raise Conflict(f"a series has {self._left} triggers to go; the action stop-triggers ends it")
        if arguments.count == 1:
            await self._stimulate(arguments.label)
            return {"count": 1, "onsets_s": [0.0]}
        await self.cancel()
        gaps_s = arguments.interval_s + arguments.jitter_s * np.random.default_rng().random(
            arguments.count - 1
        )
        onsets_s = [0.0, *np.cumsum(gaps_s).round(4).tolist()]
        self._left = arguments.count
        self._series = asyncio.create_task(self._run(arguments.label, time.monotonic(), onsets_s))
        return {"count": arguments.count, "onsets_s": onsets_s}

    async def cancel(self) -> int:
        """End any series, and say how many of its stimuli never came."""
        left, series, self._series = self._left, self._series, None
        if series:
            series.cancel()
            await asyncio.wait([series])
        self._left = 0
        return left

    def echoed(self, codes: NDArray[np.uint8], rate_hz: float) -> None:
        """Take the trigger bytes of the samples that the sink has just been given."""
        for position in np.flatnonzero(codes).tolist():
            match = next((n for n, sent in enumerate(self._unmarked) if sent.code == codes[position]), None)
            if match is None:
                continue  # It came so late that the host's clock has placed it already.
            self._mark_by_host(match)
            stimulus = self._unmarked.pop(0)
            # A trigger rides on the first sample after its arrival: half a sample later, on average.
            age_s = (len(codes) - 1 - position + 0.5) / rate_hz + stimulus.delay_s
            self._sink.marker(stimulus.label, age_s=age_s, stream="exg", timed_by="device")
        overdue_s = time.monotonic() - _LONGEST_ECHO_S
        self._mark_by_host(sum(bool(each.code) and each.onset_s < overdue_s for each in self._unmarked))

    def flush(self) -> None:
        """No further echo will come."""
        self._mark_by_host(len(self._unmarked))

    def _mark_by_host(self, count: int) -> None:
        for stimulus in self._unmarked[:count]:
            self._sink.marker(stimulus.label, age_s=time.monotonic() - stimulus.onset_s, timed_by="host")
        del self._unmarked[:count]

    async def _run(self, label: str, began_s: float, onsets_s: list[float]) -> None:
        # A failed write means a failed link, which the sink hears of from the link itself.
        with suppress(Problem, OSError):
            for onset_s in onsets_s:
                await asyncio.sleep(began_s + onset_s - time.monotonic())
                self._left -= 1
                await self._stimulate(label)
        self._left = 0

    async def _stimulate(self, label: str) -> None:
        stimulus = _Stimulus(label, time.monotonic())
        if self._play:
            self._play(stimulus.onset_s)
        self._unmarked.append(stimulus)
        if not self.echoes:
            self.flush()
        await asyncio.sleep(random.uniform(0, codec.LONGEST_DELAY_S))
        # What counts is how long the wait was, not how long it was meant to be.
        stimulus.delay_s = time.monotonic() - stimulus.onset_s
        self._tag = (self._tag + 1) % codec.TRIGGER_TAGS
        stimulus.code = codec.trigger_code(stimulus.delay_s, self._tag)
        await self._send(stimulus.code)
