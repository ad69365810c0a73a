"""Live reconstruction of compressed streams. One child process works for every reader."""

import asyncio
import contextlib
import dataclasses
import os
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from broker.children import end, python, spawn
from broker.tasks import within
from gateway.live.backlog import Backlog
from gateway.live.compressed import SAMPLES_PER_ROW, Compression
from gateway.live.feeds import Message, StreamFeed, error
from gateway.live.rebuild_jobs import REQUEST
from gateway.live.requests import Subscribe
from gateway.live.samples import choose_columns
from schemas.errors import Invalid, Problem, Unavailable
from schemas.streams import Block, Stream

Floats = NDArray[np.float64]
_Job = tuple[Floats, "asyncio.Future[Floats | None]"]
_IDLE_S = 60.0


class Rebuilder:
    """The child starts with the first job, and ends when it has been idle for a minute."""

    def __init__(self) -> None:
        # Each subscription waits for its one job, so their number bounds this.
        self._jobs: asyncio.Queue[_Job] = asyncio.Queue()

    async def samples(self, sets: Floats) -> Floats:
        """(sets, measurements) to (sets, 512)."""
        done: asyncio.Future[Floats | None] = asyncio.get_running_loop().create_future()
        self._jobs.put_nowait((sets, done))
        if (samples := await done) is None:
            raise Unavailable("reconstruction failed; the gateway's log says why")
        return samples

    async def run(self) -> None:
        while True:
            job = await self._jobs.get()
            with contextlib.suppress(OSError, asyncio.IncompleteReadError):
                await self._serve(job)

    async def _serve(self, job: _Job) -> None:
        process, (sets, done) = None, job
        try:
            environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
            command = python("gateway.live.rebuild_jobs")
            process = await spawn(command, stdout=asyncio.subprocess.PIPE, env=environment)
            assert process.stdin and process.stdout
            while True:
                process.stdin.write(REQUEST.pack(sets.shape[1], len(sets)) + sets.tobytes())
                answer = await process.stdout.readexactly(8 * SAMPLES_PER_ROW * len(sets))
                if not done.done():
                    done.set_result(np.frombuffer(answer).reshape(len(sets), -1))
                sets, done = await within(self._jobs.get(), _IDLE_S)
        finally:
            if not done.done():
                done.set_result(None)
            if process and process.stdout:
                # The process counts as running until its pipe has been read to the end.
                await asyncio.shield(asyncio.gather(process.stdout.read(), end(process)))


class RebuiltFeed(StreamFeed):
    """Measurements wait for the child; the samples that come back go on as any stream's do."""

    def __init__(self, request: Subscribe, described: Stream | None, rebuilder: Rebuilder) -> None:
        self._channels, self._source, self._rebuilder = request.channels, str(request.stream), rebuilder
        self._measured: Backlog[Block] = Backlog()
        self._arrived = asyncio.Event()
        self._problem: Problem | None = None
        self._unfit: Stream | None = None
        self._fitted = self._fit(described) if described else None
        rebuilt = self._fitted.rebuilt if self._fitted else None
        super().__init__(request.model_copy(update={"channels": None}), rebuilt)

    def offer(self, item: Block) -> None:
        self._measured.add(item, len(item) * SAMPLES_PER_ROW)
        self._arrived.set()

    async def warm_up(self) -> None:
        """The child takes seconds to start, and would begin with a drop."""
        await self._rebuilder.samples(np.zeros((1, 32)))

    async def work(self) -> None:
        while await self._arrived.wait():
            self._arrived.clear()
            while len(self._measured):
                self.backlog.count_dropped(self._measured.take_dropped())
                block = self._measured.take_one()
                try:
                    if block.stream is not self._unfit:
                        super().offer(await self._rebuild(block))
                except Problem as problem:
                    self._problem = problem
                    self._unfit = block.stream if isinstance(problem, Invalid) else None

    def _messages(self, items: list[Block]) -> Iterator[Message]:
        yield from super()._messages(items)
        if problem := self._problem:
            self._problem = None
            yield error(self.request.id, problem)

    def _fit(self, stream: Stream) -> "_Fit":
        layout = Compression.of(stream, self._source)
        places = choose_columns(self._channels, layout.labels, self._source)
        return _Fit(stream, layout.measurements, places, layout.stream(places))

    async def _rebuild(self, block: Block) -> Block:
        if not (self._fitted and self._fitted.stream is block.stream):
            self._fitted = self._fit(block.stream)
        fit = self._fitted
        sets = block.stream.physical(block.counts).reshape(len(block), -1, fit.measurements)[:, fit.places]
        samples = await self._rebuilder.samples(sets.reshape(-1, fit.measurements))
        return Block(
            block.name,
            fit.rebuilt,
            block.index * SAMPLES_PER_ROW,
            samples.reshape(len(block), len(fit.places), -1).transpose(0, 2, 1).reshape(-1, len(fit.places)),
            block.segment,
            block.time_at(1 / SAMPLES_PER_ROW - 1),
            true_rate_hz=block.true_rate_hz * SAMPLES_PER_ROW,
        )


@dataclasses.dataclass(frozen=True)
class _Fit:
    """A subscription against one layout of its stream."""

    stream: Stream
    measurements: int
    places: list[int]
    rebuilt: Stream
