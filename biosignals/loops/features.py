"""A detector on a stream of blocks, with its gaps and its blanking."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from biosignals.detectors.base import Detector, Output
from biosignals.detectors.registry import make_detector
from schemas.errors import Invalid, invalid
from schemas.rules import FeatureSpec
from schemas.streams import BIOPOTENTIAL_STREAMS, Block, Stream

Span = tuple[int, int]


@dataclass(slots=True)
class Reading:
    """What a feature made of an unbroken stretch of a block."""

    spec: FeatureSpec
    output: Output
    block: Block
    #: The sample index of the detector's position 0.
    origin: int
    after_gap: bool
    delay_s: float

    @property
    def has_news(self) -> bool:
        return bool(len(self.output.values) or self.output.events or self.after_gap)

    def time_ns(self, position: float) -> int:
        return self.block.time_at(self.origin + position - self.block.index)


def columns_of(spec: FeatureSpec, stream: Stream) -> list[int]:
    columns = []
    for channel in spec.channels or (spec.channel,):
        if isinstance(channel, int) and channel <= len(stream.channels):
            columns.append(channel - 1)
        elif channel in stream.labels:
            columns.append(stream.labels.index(str(channel)))
        else:
            allowed = f"{spec.source} has channels 1 to {len(stream.labels)}: {', '.join(stream.labels)}"
            raise invalid("channels" if spec.channels else "channel", channel, allowed)
    return columns


def detector_for(spec: FeatureSpec, stream: Stream) -> Detector[Any]:
    units = [stream.channels[column].unit for column in columns_of(spec, stream)]
    return make_detector(spec.detector, spec.settings, stream.rate_hz, units)


class Feature:
    def __init__(self, spec: FeatureSpec) -> None:
        self.spec = spec
        self.detector: Detector[Any] | None = None
        #: Why it cannot run on the stream as that now is.
        self.error: str | None = None
        self._stream: Stream | None = None
        self._columns: list[int] = []
        self._origin = 0
        self._last: Block | None = None
        self._broken = True

    def reset(self) -> None:
        """The stream's indices start again, or it now comes from another person."""
        self.detector = self._stream = self._last = None

    def mark(self, time_ns: int, label: str, duration_s: float = 0.0) -> None:
        if self.detector and (last := self._last):
            position = last.index - self._origin + (time_ns - last.time_ns) * last.true_rate_hz / 1e9
            self.detector.mark(position, label, duration_s)

    def feed(self, block: Block, blanked: Sequence[Span] = ()) -> list[Reading]:
        self.adapt(block)
        detector = self.detector
        if detector is None or block.index < self._origin + detector.position:
            return []
        if self._last and block.segment != self._last.segment:
            self._broken = True
        self._last = block
        if len(self._columns) == 1:
            samples = block.stream.column(block.counts, self._columns[0])[:, None]
        else:
            samples = block.stream.physical(block.counts)[:, self._columns]
        readings = []
        for start, end in self._usable(block, samples, blanked):
            missing = block.index + start - self._origin - detector.position
            after_gap = self._broken or missing > 0
            if after_gap and (missing or detector.position):
                detector.skip(missing)
            self._broken = False
            output = detector.process(samples[start:end])
            readings.append(Reading(self.spec, output, block, self._origin, after_gap, detector.delay_s))
        return readings

    def _usable(self, block: Block, samples: Any, blanked: Sequence[Span]) -> Iterator[Span]:
        """The stretches that are neither blanked nor NaN."""
        usable = np.isfinite(samples).all(axis=1) if block.counts.dtype.kind == "f" else None
        if block.name in BIOPOTENTIAL_STREAMS:
            for from_ns, to_ns in blanked:
                if to_ns >= block.time_ns:
                    usable = np.ones(len(block), bool) if usable is None else usable
                    usable[slice(*block.positions_between(from_ns, to_ns))] = False
        if usable is None:
            yield 0, len(block)
        else:
            edges = np.flatnonzero(np.diff(usable, prepend=False, append=False)).tolist()
            yield from zip(edges[::2], edges[1::2], strict=True)

    def adapt(self, block: Block) -> None:
        """Have a detector for the stream as this block has it."""
        if block.stream is self._stream:
            return
        old, self._stream = self._stream, block.stream
        try:
            self._columns = columns_of(self.spec, block.stream)
            units = tuple(block.stream.channels[column].unit for column in self._columns)
            # What the detector has learnt still holds after a change of gain.
            if not (
                old and self.detector and old.rate_hz == block.stream.rate_hz and self.detector.units == units
            ):
                self.detector, self._origin = detector_for(self.spec, block.stream), block.index
                self._broken = True
            self.error = None
        except Invalid as error:
            self.detector, self.error = None, error.detail
