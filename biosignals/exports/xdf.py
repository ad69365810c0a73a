"""The XDF export: one file, in which every sample and event carries its time on the common clock."""

import dataclasses
import struct
from collections import defaultdict
from collections.abc import Iterator, Mapping
from enum import IntEnum
from typing import Any
from xml.sax.saxutils import escape

import numpy as np

from biosignals.exports.parts import Part, parts_of_tracks
from biosignals.exports.source import Source
from biosignals.exports.text import File, file_stem, json_line, one_line
from schemas.base import Json
from schemas.streams import Stream

_BOUNDARY = bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4")
_TEXTS_A_CHUNK = 1000
_UNITS = {"uV": "microvolts", "µV": "microvolts", "\u03bcV": "microvolts", "mV": "millivolts", "V": "volts"}
_MARKER_STREAMS = {"marker": "markers", "phase": "phases", "gap": "gaps", "damage": "gaps"}

Texts = list[tuple[float, str]]


class _Tag(IntEnum):
    FILE_HEADER = 1
    STREAM_HEADER = 2
    SAMPLES = 3
    CLOCK_OFFSET = 4
    BOUNDARY = 5
    STREAM_FOOTER = 6


def files(source: Source) -> Iterator[File]:
    yield f"{file_stem(source.recording.id)}.xdf", pieces(source)


def pieces(source: Source) -> Iterator[bytes]:
    parts, texts = parts_of_tracks(source.recording.tracks), _text_streams(source)
    source.note_cuts(parts, "a change of rate, channels or wearer")
    if any(one_line(label) != label for part in parts for label in part.stream.labels):
        source.note("Control characters in channel labels are spaces. desc/bodybus has the originals.")
    header = {
        "version": "1.0",
        "datetime": source.recording.started_at.isoformat(),
        "notes": {"note": source.notes},
        "bodybus": json_line(source.describe()),
    }
    yield b"XDF:" + _chunk(_Tag.FILE_HEADER, _document(header))
    headers = [_part_header(part) for part in parts] + [_text_header(*key) for key in texts]
    for number, stream in enumerate(headers, 1):
        common = {
            "source_id": f"bodybus/{stream['name']}",
            "created_at": 0,
            "session_id": source.recording.id,
        }
        yield _chunk(_Tag.STREAM_HEADER, _document(stream | common), number)
        # Times are on the common clock already, but readers expect offsets to fit a line to.
        for time_s in (0.0, source.recording.duration_s + 1):
            yield _chunk(_Tag.CLOCK_OFFSET, struct.pack("<dd", time_s, 0.0), number)
    for number, part in enumerate(parts, 1):
        yield from _sample_chunks(source, part, number)
    for number, rows in enumerate(texts.values(), len(parts) + 1):
        yield from _text_chunks(rows, number)


def _text_streams(source: Source) -> dict[tuple[str, str], Texts]:
    """By name and type. Labels alone go where programs look for markers, and the details apart."""
    streams: defaultdict[tuple[str, str], Texts] = defaultdict(list)
    for event in source.events:
        name = "/".join(filter(None, [event.subject, _MARKER_STREAMS.get(event.type, event.type)]))
        label = f"gap/{event.device}/{event.stream}" if event.type == "gap" else event.label
        streams[name, "Markers"].append((event.time_s, label))
        streams["details", "JSON"].append((event.time_s, json_line(dataclasses.asdict(event))))
    if log := list(source.log()):
        streams["log", "JSON"] = log
    return dict(sorted(streams.items(), key=lambda item: (item[0][1] == "JSON", item[0][0] != "markers")))


def _part_header(part: Part) -> Json:
    stream, described = part.stream, part.describe()
    types = {channel.type.upper() for channel in stream.channels}
    channels = [
        {"label": each.label, "unit": _UNITS.get(each.unit, each.unit), "type": each.type.upper()}
        for each in stream.channels
    ]
    return {
        "name": "/".join(filter(None, [part.track.subject, *part.words])),
        "type": types.pop() if len(types) == 1 else "ExG" if part.track.stream == "exg" else "MISC",
        "channel_count": len(channels),
        "nominal_srate": stream.rate_hz,
        "channel_format": "float32" if _is_single(part) else "double64",
        "desc": {
            "channels": {"channel": channels},
            # Otherwise readers fit one line through the times, and smear each short gap over the stream.
            "synchronization": {"can_drop_samples": "true"},
            **{key: described[key] for key in ("subject", "device", "stream", "true_rate_hz")},
            "bodybus": json_line(described),
        },
    }


def _text_header(name: str, kind: str) -> Json:
    header = {"name": name, "type": kind, "channel_count": 1, "nominal_srate": 0, "channel_format": "string"}
    return {**header, "desc": {"channels": {"channel": {"label": name}}}}


def _is_single(part: Part) -> bool:
    return all(_fits_single(segment.stream) for segment in part.segments)


def _fits_single(stream: Stream) -> bool:
    """Whether a 32-bit float is near enough to give back each count."""
    if any(stream.layout["offset"]) or stream.dtype == "float64":
        return False
    if stream.dtype == "float32":
        return set(stream.layout["scale"]) == {1.0}
    return stream.dtype == "int16" or (stream.bits or 32) <= 24


def _sample_chunks(source: Source, part: Part, number: int) -> Iterator[bytes]:
    values = ("values", "<f4" if _is_single(part) else "<f8", (len(part.stream.channels),))
    layout = np.dtype([("time_bytes", "u1"), ("time_s", "<f8"), values])
    count, first_s, last_s = 0, 0.0, 0.0
    for samples in source.batches(part):
        rows = np.empty(len(samples.counts), layout)
        rows["time_bytes"], rows["time_s"] = 8, samples.times_s
        rows["values"] = samples.segment.stream.physical(samples.counts)
        yield _chunk(_Tag.SAMPLES, _length(len(rows)) + rows.tobytes(), number) + _chunk(
            _Tag.BOUNDARY, _BOUNDARY
        )
        first_s, last_s = first_s if count else float(samples.times_s[0]), float(samples.times_s[-1])
        count += len(rows)
    yield _footer(number, count, first_s, last_s)


def _text_chunks(rows: Texts, number: int) -> Iterator[bytes]:
    for at in range(0, len(rows), _TEXTS_A_CHUNK):
        some = [(time_s, text.encode()) for time_s, text in rows[at : at + _TEXTS_A_CHUNK]]
        packed = b"".join(struct.pack("<Bd", 8, time_s) + _length(len(text)) + text for time_s, text in some)
        yield _chunk(_Tag.SAMPLES, _length(len(some)) + packed, number)
    yield _footer(number, len(rows), rows[0][0], rows[-1][0])


def _footer(number: int, count: int, first_s: float, last_s: float) -> bytes:
    footer = {"first_timestamp": first_s, "last_timestamp": last_s, "sample_count": count}
    return _chunk(_Tag.STREAM_FOOTER, _document(footer), number)


def _chunk(tag: _Tag, content: bytes, stream: int | None = None) -> bytes:
    head = struct.pack("<H", tag) + (b"" if stream is None else struct.pack("<I", stream))
    return _length(len(head) + len(content)) + head + content


def _length(count: int) -> bytes:
    return struct.pack("<BB", 1, count) if count < 256 else struct.pack("<BI", 4, count)


def _document(info: Json) -> bytes:
    return ('<?xml version="1.0"?>' + _element("info", info)).encode()


def _element(tag: str, value: Any) -> str:
    """A list is the element, repeated."""
    if isinstance(value, list):
        return "".join(_element(tag, item) for item in value)
    if isinstance(value, Mapping):
        return f"<{tag}>{''.join(_element(*child) for child in value.items())}</{tag}>"
    return "" if value is None else f"<{tag}>{escape(one_line(str(value)))}</{tag}>"
