"""The CSV export: a table for each stream, with a row a sample, and tables of channels, events and phases."""

from collections.abc import Iterator

import numpy as np

from biosignals.exports.numbers import number_rows
from biosignals.exports.parts import Part, parts_of_tracks
from biosignals.exports.source import Source
from biosignals.exports.text import File, Names, csv_table, file_stem, json_file, json_line
from biosignals.recording.csv import value_formats

_CHANNEL_COLUMNS = (
    *("file", "column", "subject", "device", "stream", "label", "unit", "type"),
    *("first_index", "end_index", "nominal_rate_hz", "true_rate_hz", "scale", "offset"),
)
_EVENT_COLUMNS = ("time_s", "duration_s", "type", "label", "subject", "device", "stream", "details")


def files(source: Source) -> Iterator[File]:
    parts = parts_of_tracks(source.recording.tracks)
    source.note_cuts(parts, "a change of rate, channels or wearer")
    names = Names("channels", "events", "phases")
    named = {f"{names.take(file_stem(part.name))}.csv": part for part in parts}
    for name, part in named.items():
        yield name, sample_rows(source, part)
    rows = (row for name, part in named.items() for row in _channel_rows(name, part))
    yield "channels.csv", csv_table(_CHANNEL_COLUMNS, rows)
    yield from event_files(source)


def event_files(source: Source) -> Iterator[File]:
    """What goes with the samples of every format that is a set of files."""
    events = (
        (
            *(round(each.time_s, 6), round(each.duration_s, 6), each.type, each.label),
            *(each.subject, each.device, each.stream, json_line(each.details) if each.details else None),
        )
        for each in source.events
    )
    yield "events.csv", csv_table(_EVENT_COLUMNS, events)
    phases = (
        (subject, phase.label, round(phase.time_s, 6), round(phase.end_s, 6))
        for subject in source.subjects() or [None]
        for phase in source.phases(subject)
    )
    yield "phases.csv", csv_table(("subject", "phase", "start_s", "end_s"), phases)
    yield "recording.json", json_file(source.describe())
    yield "log.jsonl", source.log_file()


def columns_of(part: Part) -> list[str]:
    """The labels, numbered where they repeat."""
    names = Names("time_s", "index")
    return [names.take(label) if label.strip() else names.take("channel") for label in part.stream.labels]


def sample_rows(source: Source, part: Part) -> Iterator[bytes]:
    yield from csv_table(["time_s", "index", *columns_of(part)])
    yield from timed_rows(source, part, ",")


def timed_rows(source: Source, part: Part, delimiter: str) -> Iterator[bytes]:
    for samples in source.batches(part):
        stream, count = samples.segment.stream, len(samples.counts)
        indices = np.arange(samples.index, samples.index + count)
        table = np.column_stack([samples.times_s, indices, stream.physical(samples.counts)])
        yield number_rows(table, ["%.6f", "%.0f", *value_formats(stream)], delimiter)


def _channel_rows(name: str, part: Part) -> Iterator[tuple[object, ...]]:
    track, columns = part.track, columns_of(part)
    for segment in part.segments:
        for column, channel in zip(columns, segment.stream.channels, strict=True):
            yield (
                *(name, column, track.subject, track.device, track.stream),
                *(channel.label, channel.unit, channel.type, segment.first_index, segment.end_index),
                *(segment.stream.rate_hz, segment.true_rate_hz, channel.scale, channel.offset),
            )
