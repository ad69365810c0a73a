"""Run a live detector over a file. Results are spooled, so that memory stays flat however long it is."""

import json
import math
from collections import Counter, deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np

from biosignals.detectors.base import Detector, Floats, Output
from biosignals.detectors.marks import same_label
from biosignals.detectors.registry import detector_class, make_detector
from biosignals.files.choosing import choose_channels
from biosignals.files.model import Block, Channel, Marker, Progress, Stream, no_progress, split_at_jumps
from biosignals.files.spool import ByteSpool, Spool
from schemas.base import Json
from schemas.errors import Invalid, invalid, one_of

_PIECE_SAMPLES = 1 << 15
_JSON_ROWS = 8192
_TIME_DIGITS = 6
_NEED_MARKERS = ("evoked",)
_LABEL_SETTINGS = ("marker", "phase", "baseline")
_LISTED_LABELS = 20


@dataclass
class Analysis:
    """Each row of `values` is a time, a value, and then one entry per name in `extra_names`."""

    detector: str
    stream: Stream
    columns: list[int]
    markers: tuple[Marker, ...]
    unit: str
    delay_s: float
    extra_names: tuple[str, ...]
    values: Spool
    summary: Json = field(default_factory=dict)
    event_counts: Counter[str] = field(default_factory=Counter)
    span_s: tuple[float, float] = (0.0, 0.0)
    notes: list[str] = field(default_factory=list)
    _events: ByteSpool = field(default_factory=ByteSpool)

    @property
    def channels(self) -> list[Channel]:
        return [self.stream.channels[column] for column in self.columns]

    def events(self) -> Iterator[Json]:
        return map(json.loads, self._events.lines())

    def value_range(self) -> tuple[float, float, float] | None:
        """The least, the mean and the greatest value."""
        low, high, total, count = math.inf, -math.inf, 0.0, 0
        for _, chunk in self.values.chunks():
            known = chunk[np.isfinite(chunk[:, 1]), 1]
            low, high = float(known.min(initial=low)), float(known.max(initial=high))
            total, count = total + float(known.sum()), count + len(known)
        return (low, total / count, high) if count else None

    def add(self, output: Output) -> None:
        if output.events:
            times = self.stream.time_at([event.position for event in output.events]).tolist()
            lines = [
                _dumps({"time_s": round(time_s, _TIME_DIGITS), "label": event.label, **event.details}) + "\n"
                for time_s, event in zip(times, output.events, strict=True)
            ]
            self._events.append("".join(lines).encode())
            self.event_counts.update(event.label for event in output.events)
        if count := len(output.positions):
            extras = [output.extras.get(name, np.full(count, np.nan)) for name in self.extra_names]
            stamps = self.stream.time_at(output.positions).round(_TIME_DIGITS)
            self.values.append(np.column_stack([stamps, output.values, *extras]))

    def json_pieces(self, progress: Progress = no_progress) -> Iterator[str]:
        """The whole result as one JSON object, a piece at a time."""
        about = {
            "detector": self.detector,
            "stream": self.stream.name,
            "channels": [channel.label for channel in self.channels],
            "rate_hz": self.stream.rate_hz,
            "unit": self.unit,
            "delay_s": self.delay_s,
        }
        yield _dumps(about)[:-1] + ',\n"events": ['
        for number, line in enumerate(self._events.lines()):
            yield ("," if number else "") + "\n" + line.decode().rstrip()
        yield '],\n"values": ['
        template = "{" + ", ".join(f'"{name}": %s' for name in ("time_s", "value", *self.extra_names)) + "}"
        for first, chunk in self.values.chunks(_JSON_ROWS):
            progress(first / self.values.rows)
            rows = np.where(np.isfinite(chunk), chunk.astype(object), "null").tolist()
            yield ("," if first else "") + "\n" + ",\n".join(template % tuple(row) for row in rows)
        yield '],\n"summary": ' + _dumps(self.summary) + "}\n"


def parse_settings(name: str, pairs: Sequence[str]) -> Json:
    """A detector's settings from KEY=VALUE pairs. A value is read as JSON, unless the setting is text."""
    known = detector_class(name).Settings.model_json_schema().get("properties", {})
    settings: Json = {}
    for pair in pairs:
        key, sign, text = (part.strip() for part in pair.partition("="))
        if not (key and sign):
            raise invalid("--set", pair, "must be KEY=VALUE, such as low_hz=8")
        if key not in known:
            raise invalid("--set", pair, f"the key {one_of(known)}" if known else f"{name} has no settings")
        kinds = {option.get("type") for option in known[key].get("anyOf", [known[key]])}
        settings[key] = _setting(text, kinds)
    return settings


def _setting(text: str, kinds: set[str | None]) -> Any:
    if "null" in kinds and text.lower() in ("null", "none"):
        return None
    if kinds <= {"string", "null"}:
        return text
    if "array" in kinds and not text.startswith("["):
        text = f"[{text}]"
    try:
        return json.loads(text.lower() if "boolean" in kinds else text)
    except (ValueError, RecursionError):
        pass
    try:
        return float(text)  # JSON has no .5 or 5.
    except ValueError:
        return text


def analyze_stream(
    name: str,
    stream: Stream,
    *,
    channels: Sequence[str] = (),
    settings: Mapping[str, Any] | None = None,
    markers: Sequence[Marker] = (),
    progress: Progress = no_progress,
) -> Analysis:
    """With no `channels`, the detector gets the stream's first, or as many as it needs."""
    fewest = detector_class(name).channel_range[0]
    columns = choose_channels(stream, channels) or list(range(min(fewest, len(stream.channels))))
    detector = make_detector(name, settings or {}, stream.rate_hz, [stream.channels[n].unit for n in columns])
    own = (marker for marker in markers if marker.subject in ("", stream.subject))
    ordered = tuple(sorted(own, key=lambda marker: marker.time_s))
    _check_markers(name, settings or {}, ordered)
    extras = detector.extra_names
    result = Analysis(
        name, stream, columns, ordered, detector.unit, detector.delay_s, extras, Spool(2 + len(extras))
    )
    feed = _Feed(detector, result)
    done, used, first = 0, 0, None
    for block in stream.blocks():
        for piece in _finite_pieces(block, columns):
            feed.take(piece)
            first, used = piece.index if first is None else first, used + len(piece.values)
            progress((done + piece.index - block.index) / stream.samples)
        done += len(block.values)
    if first is None:
        raise Invalid(f"{', '.join(channel.label for channel in result.channels)}: every value is missing")
    result.add(detector.finish())
    result.summary = _plain(detector.summary())
    start_s, end_s = stream.time_at([first, detector.position - 1]).tolist()
    result.span_s = (start_s, end_s)
    result.notes = _notes(result, bool(channels), done - used)
    return result


def _check_markers(name: str, settings: Mapping[str, Any], markers: Sequence[Marker]) -> None:
    """A live detector waits for markers that may yet come. In a file, they are there or not."""
    labels = dict.fromkeys(marker.label for marker in markers)
    wanted = {key: settings[key] for key in _LABEL_SETTINGS if settings.get(key)}
    if not labels and (wanted or name in _NEED_MARKERS):
        raise Invalid(f"{name} needs markers here, and there are none. Give them with --events CSV.")
    for key, label in wanted.items():
        if same_label(label) not in map(same_label, labels):
            raise invalid(f"settings.{key}", label, one_of(islice(labels, _LISTED_LABELS)))


class _Feed:
    """Gives the detector each marker as its sample comes due, as a live stream would."""

    def __init__(self, detector: Detector[Any], result: Analysis) -> None:
        self._detector, self._result = detector, result
        starts = result.stream.position_at([marker.time_s for marker in result.markers]).round(6).tolist()
        self._waiting = deque(zip(starts, result.markers, strict=True))

    def take(self, block: Block) -> None:
        detector, end = self._detector, block.index + len(block.values)
        if block.index > detector.position:
            detector.skip(block.index - detector.position)
        while self._waiting and self._waiting[0][0] < end:
            position, marker = self._waiting.popleft()
            self._process(block, math.floor(position))
            detector.mark(position, marker.label, marker.duration_s)
        self._process(block, end)

    def _process(self, block: Block, until: int) -> None:
        if until > self._detector.position:
            samples: Floats = block.values[self._detector.position - block.index : until - block.index]
            self._result.add(self._detector.process(samples))


def _finite_pieces(block: Block, columns: list[int]) -> Iterator[Block]:
    for start in range(0, len(block.values), _PIECE_SAMPLES):
        values = block.values[start : start + _PIECE_SAMPLES, columns]
        rows = np.flatnonzero(np.isfinite(values).all(axis=1))
        yield from split_at_jumps(block.index + start + rows, values[rows])


def _notes(result: Analysis, channels_given: bool, missing: int) -> list[str]:
    notes = []
    labels = ", ".join(channel.label for channel in result.channels)
    if not channels_given and len(result.stream.channels) > len(result.columns):
        notes.append(f"Used {labels} of {len(result.stream.channels)} channels; --channel chooses others.")
    if not all(channel.unit for channel in result.channels):
        notes.append(f"The file states no unit for {labels}, so no limit in µV applies. Give it with --unit.")
    if missing:
        notes.append(f"{missing} sample(s) have no value, and were passed over as gaps.")
    start_s, end_s = result.span_s
    outside = sum(m.time_s + m.duration_s < start_s or m.time_s > end_s for m in result.markers)
    if outside:
        notes.append(
            f"{outside} of {len(result.markers)} markers lie outside the signal, which runs from "
            f"{start_s:g} to {end_s:g} s."
        )
    return notes


def _dumps(document: Json) -> str:
    return json.dumps(_plain(document), allow_nan=False)


def _plain(data: Any) -> Any:
    """JSON has no NaN, and knows no numpy."""
    if isinstance(data, np.ndarray | np.generic):
        data = data.tolist()
    if isinstance(data, dict):
        return {key: _plain(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_plain(value) for value in data]
    return None if isinstance(data, float) and not math.isfinite(data) else data
