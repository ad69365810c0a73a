"""One stream on its way from the driver to the bus: timed, and batched into blocks."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from biosignals.clock.timeline import Placed, Timeline
from node_agents.clock import StationClock
from schemas.base import Json
from schemas.bounds import MAX_FRAME_BYTES
from schemas.devices import Derived
from schemas.streams import Block, Channel, Stream

BATCH_S = 0.09
_BLOCK_BYTES = MAX_FRAME_BYTES // 4
_LONGEST_SLEW_NS = 5_000_000_000


class Lane:
    def __init__(self, name: str, stream: Stream, timeline: Timeline, clock: StationClock) -> None:
        self.name, self.stream, self.timeline = name, stream, timeline
        self.latency_ns = 0
        self.pending: list[Placed] = []
        self._clock = clock
        self._last_ns = 0

    def breaks_batch(self, placed: Placed) -> bool:
        return bool(self.pending) and (placed.gap is not None or placed.fit is not self.pending[0].fit)

    def is_due(self, now_s: float) -> bool:
        return bool(self.pending) and now_s - self.pending[0].arrived_s >= BATCH_S

    @property
    def unsent_since_s(self) -> float | None:
        """The time of the first sample that is not in the spool yet; None where none is expected."""
        if self.pending:
            return self.pending[0].fit.time_of(self.pending[0].index) - self.latency_ns / 1e9
        fit = self.timeline.fit
        return fit.time_of(self.timeline.index) - self.latency_ns / 1e9 if fit else None

    def clock_status(self) -> Json:
        if (fit := self.timeline.fit) is None:
            return {}
        return {
            "true_rate_hz": fit.true_rate_hz,
            "rate_error_ppm": fit.line.slope_error and fit.line.slope_error * 1e6,
            "clock_error_ms": fit.line.error * 1000 + self._clock.offset.error_ns / 1e6,
        }

    def block_of(self, runs: Sequence[Placed]) -> Block:
        first = earliest = runs[0]
        counts, rate_hz = first.counts, self.stream.rate_hz
        if len(runs) > 1:
            counts = np.concatenate([run.counts for run in runs])
            earliest = min(runs, key=lambda run: run.arrived_s - (run.index + len(run.counts)) / rate_hz)
        block = self._block(first.index, counts, first.fit.time_of(first.index))
        block.segment, block.gap = first.segment, first.gap
        block.true_rate_hz, block.error_ns = first.fit.true_rate_hz, round(first.fit.line.error * 1e9)
        block.arrived_index = earliest.index + len(earliest.counts) - 1
        block.arrived_ns = round(earliest.arrived_s * 1e9)
        return block

    def take_blocks(self) -> list[Block]:
        if not self.pending:
            return []
        whole, self.pending = self.block_of(self.pending), []
        self._keep_time_rising(whole)
        step = max(1, _BLOCK_BYTES // (8 * len(self.stream.channels)))
        if len(whole) <= step:
            return [whole]
        return [
            replace(
                whole,
                index=whole.index + at,
                counts=whole.counts[at : at + step],
                time_ns=whole.time_at(at),
                gap=None if at else whole.gap,
            )
            for at in range(0, len(whole), step)
        ]

    def irregular_block(self, counts: NDArray[Any], ages_s: Sequence[float]) -> Block:
        times_s = np.maximum.accumulate(self._clock.now_s() - np.asarray(ages_s, np.float64))
        index, gap = self.timeline.take_irregular(len(counts))
        block = self._block(index, counts, float(times_s[0]))
        block.gap, block.offsets_s = gap, (times_s - times_s[0]).tolist()
        block.arrived_index, block.arrived_ns = block.end - 1, round(times_s[-1] * 1e9)
        self._keep_time_rising(block)
        return block

    def _block(self, index: int, counts: NDArray[Any], first_s: float) -> Block:
        local_ns, offset = round(first_s * 1e9), self._clock.offset
        offset_ns = offset.at(local_ns)
        return Block(
            self.name,
            self.stream,
            index,
            counts,
            time_ns=local_ns + offset_ns - self.latency_ns,
            clock=self._clock.id,
            offset_ns=offset_ns,
            offset_error_ns=offset.error_at(local_ns),
            latency_ns=self.latency_ns,
        )

    def _keep_time_rising(self, block: Block) -> None:
        """When the fit moves back, squeeze the block, so that a later index never has an earlier time."""
        overlap_ns = self._last_ns + 1000 - block.time_ns
        if 0 < overlap_ns < _LONGEST_SLEW_NS:
            block.time_ns += overlap_ns
            if block.true_rate_hz:
                left_s = max(len(block) / block.true_rate_hz - overlap_ns / 1e9, 1e-9)
                block.true_rate_hz = min(len(block) / left_s, 1.9 * self.stream.rate_hz)
        self._last_ns = block.last_ns


class Derivation:
    """The `derived` stream: fixed sums of the channels of `exg`, sample for sample."""

    def __init__(self, derived: Sequence[Derived], source: Stream, index_shift: int) -> None:
        self._weights = derivation_weights(derived, len(source.channels))
        self._index_shift = index_shift
        firsts = (source.channels[each.channels[0] - 1] for each in derived)
        channels = tuple(
            Channel(label=each.label, unit=first.unit, type=first.type)
            for each, first in zip(derived, firsts, strict=True)
        )
        self.stream = Stream(rate_hz=source.rate_hz, channels=channels, dtype="float32")

    def of(self, block: Block) -> Block:
        values = (block.stream.physical(block.counts) @ self._weights).astype(np.float32)
        index = block.index - self._index_shift
        return replace(
            block,
            name="derived",
            stream=self.stream,
            counts=values,
            index=index,
            arrived_index=block.arrived_index - self._index_shift,
        )


def derivation_weights(derived: Sequence[Derived], channels: int) -> NDArray[np.float64]:
    weights = np.zeros((channels, len(derived)))
    for column, each in enumerate(derived):
        for numbers, sign in ((each.channels, 1), (each.reference, -1)):
            for number in numbers:
                weights[number - 1, column] += sign / len(numbers)
    return weights
