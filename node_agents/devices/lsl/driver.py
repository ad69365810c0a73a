"""Follows one LSL stream."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from biosignals.text import decode_label
from node_agents.devices.lsl import layout
from node_agents.devices.lsl.inlet import Chunk, Inlet
from node_agents.devices.lsl.layout import LslSettings, Source
from node_agents.driver import Connection, Driver
from schemas.errors import Problem
from schemas.streams import Stream

T = TypeVar("T")
Floats = NDArray[np.float64]
# A longer jump may be that of a clock, which the sink can judge.
_PLAIN_GAP_S = 1.0
# Stamps further than this from now are on some other clock than LSL's.
_BELIEVABLE_S = 600.0
_LONGEST_LABEL = 256


class LslDriver(Driver[LslSettings]):
    """It stays subscribed while stopped, and discards what comes, so it still sees its source end."""

    # Sources pause as they please, and LSL itself reports one that is gone.
    silence_s = None

    def __init__(self, connection: Connection) -> None:
        super().__init__(connection)
        self._thread = ThreadPoolExecutor(1, "lsl")
        self._inlet = Inlet()
        self._source = Source("", 0, "string", ())
        self._exact = False
        self._streams: dict[str, Stream] = {}
        self._reader: asyncio.Task[None] | None = None
        self._pulling = asyncio.Lock()
        self._active = False
        self._believed = True
        self._last_stamp_s: float | None = None
        self._counted_s = 0.0

    async def connect(self) -> None:
        self._source = await self._in_thread(self._inlet.open, self.connection.address)
        self._reader = asyncio.create_task(self._read())

    async def configure(self, settings: LslSettings) -> LslSettings:
        settings = layout.fill_in(settings, self._source)
        self._exact, self._streams = settings.stamps == "exact", self.streams(settings)
        return settings

    def streams(self, settings: LslSettings) -> dict[str, Stream]:
        return layout.streams(settings, self._source)

    async def start(self) -> None:
        async with self._pulling:
            await self._pull()
            self._active, self._last_stamp_s = True, None

    async def stop(self) -> None:
        async with self._pulling:
            try:
                await self._pull()
            finally:
                self._active = False

    async def close(self) -> None:
        self._active = False
        if self._reader:
            self._reader.cancel()
        # It waits its turn behind any call that is still under way.
        closing = self._in_thread(self._inlet.close)
        self._thread.shutdown(wait=False)
        await asyncio.shield(closing)

    def _in_thread(self, call: Callable[..., T], *arguments: Any) -> "asyncio.Future[T]":
        return asyncio.get_running_loop().run_in_executor(self._thread, call, *arguments)

    async def _read(self) -> None:
        try:
            while True:
                async with self._pulling:
                    await self._pull()
        except Problem as error:
            self.sink.link_lost(error.detail)

    async def _pull(self) -> None:
        chunk = await self._in_thread(self._inlet.pull)
        if not self._active or not len(chunk.values):
            return
        ages_s = self._ages(chunk)
        if self._source.gives_markers:
            self._give_markers(chunk.values, ages_s)
        for name, stream in self._streams.items():
            counts = chunk.values.astype(stream.dtype, copy=False)
            if not stream.rate_hz:
                self.sink.irregular(name, counts, np.minimum.accumulate(ages_s).tolist())
            elif self._exact and np.isfinite(chunk.stamps_s).all():
                self._give_exact(name, counts, chunk.stamps_s, ages_s)
            else:
                self.sink.samples(name, counts, modulus=1, age_s=float(ages_s[-1]))

    def _give_exact(self, name: str, counts: NDArray[Any], stamps_s: Floats, ages_s: Floats) -> None:
        """The sink takes one stamp a block and forgives small jumps, so those are counted here."""
        rate_hz = self._source.rate_hz
        before_s = stamps_s[0] - 1 / rate_hz if self._last_stamp_s is None else self._last_stamp_s
        self._last_stamp_s = float(stamps_s[-1])
        missing = np.rint(np.diff(stamps_s, prepend=before_s) * rate_hz) - 1
        for first, end in pairwise(sorted({0, *np.flatnonzero(missing).tolist(), len(counts)})):
            if 0 < missing[first] < _PLAIN_GAP_S * rate_hz:
                self.sink.lost(name, int(missing[first]))
                self._counted_s += float(missing[first]) / rate_hz
            stamp_s = float(stamps_s[end - 1]) - self._counted_s
            self.sink.samples(name, counts[first:end], stamp_s=stamp_s, age_s=float(ages_s[end - 1]))

    def _ages(self, chunk: Chunk) -> Floats:
        ages_s = self._inlet.now_s() - chunk.correction_s - chunk.stamps_s
        believable = np.abs(ages_s) < _BELIEVABLE_S
        if self._believed != bool(believable.all()):
            self._believed = not self._believed
            self.sink.status(timed_by="stamps" if self._believed else "arrival")
        return np.where(believable, np.maximum(ages_s, 0), 0)

    def _give_markers(self, values: NDArray[Any], ages_s: Floats) -> None:
        for row, age_s in zip(values.tolist(), ages_s.tolist(), strict=True):
            words = [decode_label(cell) if isinstance(cell, bytes) else f"{cell:.15g}" for cell in row]
            text = ", ".join(words)
            whole: dict[str, Any] = {"text": text} if len(text) > _LONGEST_LABEL else {}
            self.sink.marker(text[:_LONGEST_LABEL] or "(empty)", age_s=age_s, **whole)
