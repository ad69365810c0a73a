"""Turning blocks into the binary messages of one subscription. No I/O."""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gateway.live.requests import Subscribe
from gateway.live.thinning import extremes
from schemas.base import Json
from schemas.errors import invalid
from schemas.streams import Block, Stream

if TYPE_CHECKING:
    from biosignals.filters import Filter

#: Keeps a message within the 1 MiB that WebSocket libraries take by default.
_VALUES_AT_ONCE = 1 << 16


def choose_columns(channels: Sequence[int | str] | None, labels: Sequence[str], source: str) -> list[int]:
    columns = []
    for channel in channels or range(1, len(labels) + 1):
        if isinstance(channel, int) and channel <= len(labels):
            columns.append(channel - 1)
        elif channel in labels:
            columns.append(labels.index(channel))
        else:
            shown = ", ".join(labels[:16]) + (", …" if len(labels) > 16 else "")
            raise invalid("channels", channel, f"{source} has channels 1 to {len(labels)}: {shown}")
    return columns


def follows(block: Block, previous: Block | None) -> bool:
    return previous is not None and (block.index, block.segment) == (previous.end, previous.segment)


def runs(blocks: Sequence[Block]) -> Iterator[Sequence[Block]]:
    """Unbroken stretches of one layout, each small enough for one message."""
    start = size = 0
    for at, block in enumerate(blocks):
        size += block.counts.size
        joins = at and follows(block, blocks[at - 1]) and block.stream is blocks[at - 1].stream
        if at and not (joins and size <= _VALUES_AT_ONCE):
            yield blocks[start:at]
            start, size = at, block.counts.size
    if blocks:
        yield blocks[start:]


def pack(header: Json, values: NDArray[Any]) -> bytes:
    text = json.dumps(header, separators=(",", ":")).encode()
    text += b" " * (-(len(text) + 4) % 8)
    return len(text).to_bytes(4, "little") + text + values.tobytes()


def display_filter(request: Subscribe, rate_hz: float) -> "Filter | None":
    """Import `biosignals.filters` off the event loop first: it brings scipy."""
    if not (request.filtered and rate_hz):
        return None
    from biosignals import filters

    high, low, notch = request.high_pass_hz, request.low_pass_hz, request.notch_hz
    for field, hz in (("high_pass_hz", high), ("low_pass_hz", low)):
        if hz:
            filters.check_frequency(field, hz, rate_hz)
    if high and low and high >= low:
        raise invalid("high_pass_hz", high, f"must be below low_pass_hz, {low:g}")
    if not notch:
        return filters.band_pass(high, low, rate_hz)
    mains = filters.notch(notch, rate_hz, quality=10)
    return filters.band_pass(high, low, rate_hz).then(mains) if high or low else mains


@dataclass
class _Held:
    """Samples that do not yet fill a stretch. They end where `block` does."""

    values: NDArray[np.float64]
    block: Block


class Trace:
    """One subscription's view of one layout of a stream."""

    def __init__(self, request: Subscribe, stream: Stream) -> None:
        self.stream = stream
        self._columns = choose_columns(request.channels, stream.labels, str(request.stream))
        channels = [stream.channels[column] for column in self._columns]
        self._scale = np.array([channel.scale for channel in channels])
        self._offset = np.array([channel.offset for channel in channels])
        self._filter = display_filter(request, stream.rate_hz)
        size = math.ceil(2 * stream.rate_hz / request.points_per_s) if request.points_per_s else 1
        self._size = size if size > 2 else 1
        self._dtype = np.dtype("<f4" if request.points_per_s or request.filtered else "<f8")
        self._header = {
            "type": "samples",
            "id": request.id,
            "labels": [channel.label for channel in channels],
            "units": [channel.unit for channel in channels],
            "dtype": self._dtype.name,
            "rate_hz": stream.rate_hz,
        }
        self._held: _Held | None = None
        self._last: Block | None = None
        self._gap = True

    def messages(self, run: Sequence[Block]) -> Iterator[bytes]:
        first, last = run[0], run[-1]
        if not follows(first, self._last):
            yield from self.finish()
        self._last = last
        values = (
            np.concatenate([block.counts for block in run])[:, self._columns] * self._scale + self._offset
        )
        if not self.stream.rate_hz:
            offsets = [
                (block.time_ns - first.time_ns) / 1e9 + at for block in run for at in block.offsets_s or ()
            ]
            yield self._pack(values, first.index, len(values), time_ns=first.time_ns, offsets_s=offsets)
            return
        if self._filter:
            values = self._filter(values)
            if not np.isfinite(values[-1]).all():
                self._filter.reset()  # Else one NaN would stay in its state for good.
        if self._held:
            values = np.concatenate([self._held.values, values])
        whole = len(values) - len(values) % self._size
        self._held = _Held(values[whole:], last) if whole < len(values) else None
        if whole:
            yield self._regular(values[:whole], last.end - len(values), last, self._size)

    def finish(self) -> Iterator[bytes]:
        """What was held back, as the stream breaks off."""
        if held := self._held:
            count = len(held.values)
            yield self._regular(held.values, held.block.end - count, held.block, count)
        if self._filter:
            self._filter.reset()
        self._held, self._gap = None, True

    def _regular(self, values: NDArray[np.float64], index: int, timed_by: Block, size: int) -> bytes:
        rows = extremes(values, size) if size > 2 else values
        step_s = len(values) / len(rows) / timed_by.true_rate_hz
        return self._pack(
            rows, index, len(values), time_ns=timed_by.time_at(index - timed_by.index), step_s=step_s
        )

    def _pack(self, rows: NDArray[np.float64], index: int, count: int, **times: object) -> bytes:
        header = {
            **self._header,
            "index": index,
            "count": count,
            "rows": len(rows),
            "gap": self._gap,
            **times,
        }
        self._gap = False
        with np.errstate(over="ignore"):
            return pack(header, rows.astype(self._dtype, copy=False))
