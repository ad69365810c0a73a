"""XDF, through pyxdf. Samples are spooled as it reads them, and it keeps only a time stamp a second."""

import io
import logging
import math
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from biosignals.files import timing
from biosignals.files.model import (
    HIGHEST_RATE_HZ,
    LOWEST_RATE_HZ,
    Channel,
    Floats,
    Marker,
    Options,
    SignalFile,
    Stream,
)
from biosignals.files.spool import Spool
from biosignals.files.xdf_chunks import Walk, walk_chunks
from schemas.errors import Invalid, Problem
from schemas.extras import require

_LATEST_STAMP_S = 1e15
_NO_STAMPS = np.empty(0)


@dataclass
class _Numbers:
    """A numeric stream. `kept_*` are the stamps that pyxdf corrects; the correction is spread from them."""

    values: Spool
    stamps: Spool = field(default_factory=lambda: Spool(1))
    kept_rows: list[int] = field(default_factory=list)
    kept_stamps: list[float] = field(default_factory=list)
    last_stamp: float = math.nan

    def take(self, values: Floats, stamps: Floats) -> Floats:
        both = np.concatenate([[self.last_stamp], stamps])
        # Both sides of each change of second, so that a clock reset lies between two kept stamps.
        changes = np.flatnonzero(np.floor(both[1:]) != np.floor(both[:-1])).tolist()
        before = len(self.kept_rows)
        for place in sorted({*changes, *(change + 1 for change in changes)}):
            row = self.stamps.rows + place - 1
            if row > (self.kept_rows[-1] if self.kept_rows else -1):
                self.kept_rows.append(row)
                self.kept_stamps.append(float(both[place]))
        self.values.append(values)
        self.stamps.append(stamps)
        self.last_stamp = float(both[-1])
        return np.array(self.kept_stamps[before:]) if len(self.kept_rows) > before else _NO_STAMPS

    def corrected(self, synchronized: Floats) -> Iterator[Floats]:
        count = len(synchronized)
        rows, offsets = self.kept_rows[:count], synchronized - self.kept_stamps[:count]
        for first, chunk in self.stamps.chunks():
            yield chunk[:, 0] + np.interp(np.arange(first, first + len(chunk)), rows, offsets)


class _Prefix(io.RawIOBase):
    """A file's whole chunks, with the tags of damaged ones blanked. It tells how far it has been read."""

    def __init__(self, source: BinaryIO, walk: Walk, options: Options) -> None:
        self._source, self._size, self._damaged, self._options = source, walk.size, walk.damaged, options

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._source.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        at, damaged = self._source.tell(), self._damaged
        self._options.progress(at / self._size)
        data = self._source.read(max(0, min(len(buffer), self._size - at)))
        buffer[: len(data)] = data
        for tag_at in damaged[bisect_left(damaged, at) : bisect_left(damaged, at + len(data))]:
            buffer[tag_at - at] = 0
        return len(data)


class _Complaints(logging.Handler):
    """pyxdf logs damage, and reads on."""

    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


def read_xdf(path: Path, options: Options) -> SignalFile:
    notes: list[str] = []
    loaded, numbers = _load(path, options, notes)
    if not loaded:
        raise Invalid(f"{path.name} holds no streams")
    if not notes and any("footer" not in entry for entry in loaded):
        notes.append("The recorder did not close this file, or it is cut: its end may be missing.")
    started = [entry for entry in loaded if len(entry["time_stamps"])]
    signals = [entry for entry in started if entry["info"]["stream_id"] in numbers and _rate(entry)]
    origin = min((float(entry["time_stamps"][0]) for entry in signals or started), default=0.0)
    streams: list[Stream] = []
    markers: list[Marker] = []
    for entry in loaded:
        if entry["info"]["stream_id"] in numbers:
            stream = _numeric_stream(entry, numbers[entry["info"]["stream_id"]], origin, notes)
            markers += _codes(stream) if "marker" in _text(entry["info"], "type").lower() else []
        else:
            texts = entry["time_series"] if _text(entry["info"], "channel_format") == "string" else None
            first = None if texts is None else tuple(texts[0] if texts else ())
            count = len(entry["time_stamps"])
            stream = Stream(
                _name(entry), _rate(entry), count, _channels(entry), lambda: iter(()), texts=first
            )
            for stamp, row in zip(entry["time_stamps"].tolist(), texts or (), strict=False):
                markers.append(Marker(round(stamp - origin, 9), " ".join(filter(None, row))))
        streams.append(stream)
    markers = sorted(marker for marker in markers if math.isfinite(marker.time_s))
    return SignalFile(path, "XDF", tuple(streams), tuple(markers), tuple(notes))


def _load(path: Path, options: Options, notes: list[str]) -> tuple[list[Any], dict[int, _Numbers]]:
    pyxdf = require("pyxdf", "files")
    numbers: dict[int, _Numbers] = {}
    failures: list[Problem] = []
    no_values = np.empty((0, 0))

    def on_chunk(values: Any, stamps: Floats, header: Any, stream_id: int) -> tuple[Any, Floats, Any]:
        if isinstance(values, list):
            return values, stamps, header
        if not values.size:
            return no_values, _NO_STAMPS, header
        if not _are_times(stamps):
            raise ValueError("a time stamp is not a time")
        if stream_id not in numbers:
            numbers[stream_id] = _Numbers(Spool(values.shape[1]))
        try:
            return no_values, numbers[stream_id].take(values, stamps), header
        except Problem as problem:  # pyxdf would take it for damage.
            failures.append(problem)
            raise

    logger, complaints = logging.getLogger("pyxdf"), _Complaints()
    logger.addHandler(complaints)
    propagates, logger.propagate = logger.propagate, False
    try:
        with path.open("rb") as source, np.errstate(all="ignore"):
            walk = walk_chunks(path, options, notes)
            complaints.messages += [f"the chunk at byte {at} counts too many samples." for at in walk.damaged]
            with io.BufferedReader(_Prefix(source, walk, options), 1 << 16) as prefix:
                loaded, _ = pyxdf.load_xdf(prefix, on_chunk=on_chunk, dejitter_timestamps=False)
    except Problem:
        raise
    except Exception as error:  # pyxdf has no error type of its own.
        raise Invalid(f"{path.name} is a damaged XDF file: {type(error).__name__}: {error}") from None
    finally:
        logger.removeHandler(complaints)
        logger.propagate = propagates
    if failures:
        raise failures[0]
    if complaints.messages:
        if not options.allow_cut:
            raise Invalid(
                f"{path.name} is damaged: {complaints.messages[0]} --allow-cut reads the sound parts."
            )
        notes.append(f"{len(complaints.messages)} damaged part(s) were left out.")
    return loaded, numbers


def _numeric_stream(entry: Any, numbers: _Numbers, origin: float, notes: list[str]) -> Stream:
    name, rate_hz = _name(entry), _rate(entry)
    stamps = partial(numbers.corrected, entry["time_stamps"])
    if not _are_times(entry["time_stamps"]):
        raise Invalid(f"The stream {name} is damaged: its clock offsets are not times")
    start_s = float(entry["time_stamps"][0]) - origin
    if not rate_hz:
        timeline = timing.irregular(stamps, start_s)
    else:
        pace = timing.measure_pace(stamps) or timing.Pace(1 / rate_hz, math.inf, True, 0.0)
        timeline = timing.from_stamps(stamps, pace, rate_hz, start_s)
        if abs(pace.period_s * rate_hz - 1) > 0.02:
            notes.append(
                f"{name} states {rate_hz:g} Hz, and its time stamps show {1 / pace.period_s:.4g} Hz."
            )
    notes += [f"{name}: {note}" for note in timeline.notes]
    blocks = partial(timeline.blocks, numbers.values)
    return Stream(name, rate_hz, numbers.values.rows, _channels(entry), blocks, timeline.clock)


def _codes(stream: Stream) -> Iterator[Marker]:
    for block in stream.blocks():
        codes = block.values[:, 0]
        rows = np.flatnonzero(codes) if stream.rate_hz else np.arange(len(codes))
        for time_s, code in zip(
            stream.time_at(block.index + rows).tolist(), codes[rows].tolist(), strict=True
        ):
            yield Marker(round(time_s, 9), f"{code:.15g}")


def _channels(entry: Any) -> tuple[Channel, ...]:
    listed = _child(_child(entry["info"], "desc"), "channels")
    described = listed.get("channel", []) if isinstance(listed, dict) else []
    count = int(_text(entry["info"], "channel_count"))
    described = [*described, *[None] * count][:count]
    return tuple(
        Channel(_text(channel, "label") or _text(channel, "name") or f"ch{number}", _text(channel, "unit"))
        for number, channel in enumerate(described, 1)
    )


def _name(entry: Any) -> str:
    return _text(entry["info"], "name")


def _rate(entry: Any) -> float:
    rate_hz = float(_text(entry["info"], "nominal_srate"))
    if 0 < rate_hz < LOWEST_RATE_HZ or HIGHEST_RATE_HZ < rate_hz < math.inf:
        raise Invalid(f"The stream {_name(entry)} is damaged: it states a rate of {rate_hz:g} Hz")
    return rate_hz if 0 < rate_hz < math.inf else 0.0


def _are_times(stamps: Floats) -> bool:
    return bool((np.abs(stamps) < _LATEST_STAMP_S).all())


def _child(node: Any, key: str) -> Any:
    return node[key][0] if isinstance(node, dict) and node.get(key) else None


def _text(node: Any, key: str) -> str:
    child = _child(node, key)
    return child.strip() if isinstance(child, str) else ""
