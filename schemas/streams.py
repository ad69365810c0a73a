"""Streams, and the blocks of samples that DTX carries."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, ValidationError

from schemas.base import Json, Label, Report, is_name
from schemas.bounds import MAX_CHANNELS, MAX_RATE_HZ
from schemas.errors import field_errors
from schemas.frames import FrameError, take, take_count

#: Streams that a stimulation artefact reaches.
BIOPOTENTIAL_STREAMS = ("exg", "derived")
LOSS_PLACES = ("radio", "agent", "spool")
_DTYPES: dict[str, np.dtype[Any]] = {
    "int16": np.dtype("<i2"),
    "int32": np.dtype("<i4"),
    "float32": np.dtype("<f4"),
    "float64": np.dtype("<f8"),
}
#: 178 years at the highest rate. Much beyond it, a float cannot tell one sample's time from the next.
_HIGHEST_INDEX = 2**50
_COLUMNS = {"labels": "label", "units": "unit", "types": "type", "scale": "scale", "offset": "offset"}


class Channel(Report):
    """A value in `unit` is count × `scale` + `offset`."""

    label: Label
    unit: str = Field("uV", max_length=64)
    type: str = Field("misc", max_length=64)
    scale: float = 1.0
    offset: float = 0.0


class Stream(Report):
    rate_hz: float = Field(ge=0, le=MAX_RATE_HZ, description="Nominal; 0 where samples come irregularly")
    channels: tuple[Channel, ...] = Field(min_length=1, max_length=MAX_CHANNELS)
    dtype: Literal["int16", "int32", "float32", "float64"] = "int32"
    bits: int | None = Field(None, ge=1, le=32, description="Of the converter, whose counts are signed")

    @cached_property
    def layout(self) -> Json:
        """The part of a block's argument that describes its stream."""
        columns = {
            key: [getattr(channel, name) for channel in self.channels] for key, name in _COLUMNS.items()
        }
        return {"rate_hz": self.rate_hz, "dtype": self.dtype, "bits": self.bits, **columns}

    @cached_property
    def labels(self) -> list[str]:
        return [channel.label for channel in self.channels]

    def physical(self, counts: NDArray[Any]) -> NDArray[np.float64]:
        scale, offset = self.layout["scale"], self.layout["offset"]
        values: NDArray[np.float64] = counts * np.array(scale) + np.array(offset)
        return values

    def column(self, counts: NDArray[Any], position: int) -> NDArray[np.float64]:
        """One channel in its unit; `position` counts from 0."""
        channel = self.channels[position]
        values: NDArray[np.float64] = counts[:, position].astype(np.float64) * channel.scale + channel.offset
        return values


@dataclass(slots=True, frozen=True)
class Gap:
    """Samples that never reached the agent, just before a block."""

    count: int
    place: str = "radio"
    estimated: bool = False


@dataclass(slots=True)
class Block:
    """Consecutive samples of one stream. It describes itself, so it can be read with nothing else."""

    name: str
    stream: Stream
    index: int
    counts: NDArray[Any]
    #: One run of the sample clock. Time is fitted within a segment, never across two.
    segment: int = 0
    #: The running fit, on the gateway's clock: the first sample's time, its uncertainty, the true rate.
    time_ns: int = 0
    error_ns: int = 0
    true_rate_hz: float = 0.0
    #: For the refit: on the agent's `clock`, sample `arrived_index` was there by `arrived_ns`.
    clock: str = ""
    arrived_index: int = 0
    arrived_ns: int = 0
    #: The gateway's clock less the agent's, as the agent then knew it.
    offset_ns: int = 0
    offset_error_ns: int = 0
    latency_ns: int = 0
    gap: Gap | None = None
    #: Irregular streams only: each sample's time after `time_ns`.
    offsets_s: list[float] | None = None

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def end(self) -> int:
        return self.index + len(self.counts)

    @property
    def last_ns(self) -> int:
        return self.time_at(len(self.counts) - 1)

    @property
    def reach_ns(self) -> int:
        """Just before the previous sample that arrived: how far back this block tells of."""
        return self.time_at(-2 - (self.gap.count if self.gap else 0))

    def time_at(self, position: float) -> int:
        """By the running fit. `position` counts from the block's first sample, and may lie outside it."""
        if self.offsets_s is not None:
            return self.time_ns + round(self.offsets_s[min(max(int(position), 0), len(self) - 1)] * 1e9)
        return self.time_ns + round(position * 1e9 / self.true_rate_hz)

    def positions_between(self, start_ns: int, stop_ns: int) -> tuple[int, int]:
        """The half-open range of positions whose times lie in the half-open span."""
        if self.offsets_s is not None:
            bounds = [(start_ns - self.time_ns) / 1e9, (stop_ns - self.time_ns) / 1e9]
            low, high = np.searchsorted(self.offsets_s, bounds)
            return int(low), int(high)
        first, last = (math.ceil((at - self.time_ns) * self.true_rate_hz / 1e9) for at in (start_ns, stop_ns))
        return min(max(first, 0), len(self)), min(max(last, 0), len(self))

    def argument(self) -> Json:
        argument: Json = {
            "stream": self.name,
            "index": self.index,
            "segment": self.segment,
            "time_ns": self.time_ns,
            "error_ns": self.error_ns,
            "true_rate_hz": self.true_rate_hz,
            "clock": self.clock,
            "arrived_index": self.arrived_index,
            "arrived_ns": self.arrived_ns,
            "offset_ns": self.offset_ns,
            "offset_error_ns": self.offset_error_ns,
            "latency_ns": self.latency_ns,
            **self.stream.layout,
        }
        if self.gap:
            argument["gap"] = {
                "count": self.gap.count,
                "place": self.gap.place,
                "estimated": self.gap.estimated,
            }
        if self.offsets_s is not None:
            argument["offsets_s"] = self.offsets_s
        return argument

    def data(self) -> bytes:
        return self.counts.astype(_DTYPES[self.stream.dtype], copy=False).tobytes()


def parse_block(argument: Json, data: bytes, received_ns: int) -> Block:
    """Read a DTX block. One that carries no times is timed by `received_ns`, on the gateway's clock."""
    name = take(argument, "stream", str)
    if not is_name(name):
        raise FrameError(f"stream {name!r:.40} is not a name")
    stream = _parse_stream(argument)
    dtype, width = _DTYPES[stream.dtype], len(stream.channels)
    if not data or len(data) % (dtype.itemsize * width):
        raise FrameError(f"{len(data)} bytes are not whole samples of {width} × {stream.dtype}")
    block = Block(name, stream, take_count(argument, "index"), np.frombuffer(data, dtype).reshape(-1, width))
    block.segment = take_count(argument, "segment", 0)
    block.true_rate_hz = take(argument, "true_rate_hz", (float, int), stream.rate_hz)
    if not stream.rate_hz / 2 <= block.true_rate_hz <= stream.rate_hz * 2:
        raise FrameError(f"true_rate_hz = {block.true_rate_hz} is far from rate_hz = {stream.rate_hz}")
    if not stream.rate_hz:
        block.offsets_s = _parse_offsets(take(argument, "offsets_s", list, [0.0] * len(block)), len(block))
    if "time_ns" in argument:
        block.time_ns = take_count(argument, "time_ns")
    else:
        block.time_ns = received_ns - block.last_ns
    block.error_ns = take_count(argument, "error_ns", 0)
    block.offset_error_ns = take_count(argument, "offset_error_ns", 0)
    block.latency_ns = take_count(argument, "latency_ns", 0)
    block.clock = take(argument, "clock", str, "")
    block.arrived_index = take_count(argument, "arrived_index", block.end - 1)
    highest = _HIGHEST_INDEX * min(stream.rate_hz or 1, 1)
    if (index := max(block.index, block.arrived_index)) > highest:
        raise FrameError(f"index {index} is over the limit of {highest:.0f}")
    block.arrived_ns = take_count(argument, "arrived_ns") if block.clock else block.last_ns
    block.offset_ns = take(argument, "offset_ns", int, 0) if block.clock else 0
    if (gap := take(argument, "gap", dict, None)) is not None:
        block.gap = Gap(
            take_count(gap, "count"), take(gap, "place", str, "radio"), bool(gap.get("estimated"))
        )
        if block.gap.place not in LOSS_PLACES or block.gap.count > block.index:
            raise FrameError(f"a gap must lie after index 0, at one of {', '.join(LOSS_PLACES)}")
    return block


def _parse_offsets(offsets: list[Any], count: int) -> list[float]:
    sound = len(offsets) == count and all(isinstance(at, float | int) and 0 <= at < 1e6 for at in offsets)
    if not sound or offsets != sorted(offsets):
        raise FrameError(f"offsets_s must be {count} rising times, from 0")
    return offsets


def _parse_stream(argument: Json) -> Stream:
    columns = tuple(tuple(take(argument, key, list, ())) for key in _COLUMNS)
    try:
        return _stream_of(
            argument.get("rate_hz"), argument.get("dtype", "int32"), argument.get("bits"), columns
        )
    except TypeError:
        raise FrameError("a stream's layout must hold only numbers and text") from None


@lru_cache(maxsize=4096)
def _stream_of(rate_hz: Any, dtype: Any, bits: Any, columns: tuple[tuple[Any, ...], ...]) -> Stream:
    given = {name: column for name, column in zip(_COLUMNS.values(), columns, strict=True) if column}
    if "label" not in given or "scale" not in given or len({len(column) for column in given.values()}) != 1:
        raise FrameError("labels and scale, and any of units, types and offset, need one entry per channel")
    if len(given["label"]) > MAX_CHANNELS:
        raise FrameError(f"{len(given['label'])} channels are over the limit of {MAX_CHANNELS}")
    channels = [dict(zip(given, row, strict=True)) for row in zip(*given.values(), strict=True)]
    try:
        stream = Stream.model_validate(
            {"rate_hz": rate_hz, "dtype": dtype, "bits": bits, "channels": channels}
        )
    except ValidationError as error:
        raise FrameError(str(field_errors(error.errors())[0])) from None
    if 0 < stream.rate_hz < 0.001:
        raise FrameError(f"rate_hz = {stream.rate_hz} must be 0, or at least 0.001")
    return stream
