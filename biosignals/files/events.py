"""Markers from a table: onset_s,duration_s,label, a BIDS events file, or just times and labels."""

import math
import re
from pathlib import Path

from biosignals.files import cells
from biosignals.files.edf import is_edf, read_edf
from biosignals.files.model import Marker, Options
from biosignals.files.opening import read_head
from biosignals.files.table import Row, Table
from biosignals.files.units import SECONDS, split_unit
from biosignals.text import is_text, read_lines
from schemas.errors import Invalid

_ONSET = ("onset", "time", "start", "latency", "t")
_DURATION = ("duration", "length")
_END = ("end", "stop", "offset")
_LABEL = (
    "label",
    "trial_type",
    "description",
    "marker",
    "event",
    "annotation",
    "name",
    "type",
    "value",
    "code",
)
_DEFAULT_LABEL = "event"


def read_events(
    path: str | Path, *, encoding: str | None = None, decimal: str | None = None
) -> tuple[tuple[Marker, ...], tuple[str, ...]]:
    """The markers in order of time, and notes on how they were read."""
    path = Path(path).expanduser()
    head = read_head(path)
    if is_edf(head):  # Sleep scorers keep their stages in a file of annotations alone.
        scored = read_edf(path, Options())
        return scored.markers, scored.notes
    if not is_text(head):
        raise Invalid(
            f"{path.name} is not text. --events takes a CSV with the columns onset_s,duration_s,label"
        )
    notes: list[str] = []
    with path.open("rb") as source:
        lines = list(read_lines(source, path.name, notes.append, encoding=encoding))
    filled = [line for line in lines if line.strip()]
    if len(filled) == 1 and _stem(re.split("[,;\t]", filled[0])[0]) in _ONSET:
        return (), (f"{path.name} lists no markers.",)
    table = Table(iter(lines), path.name, decimal)
    onset, duration, end, label = _columns(table)
    rows = [
        Row(row.line, row.cells + [""] * (table.width - len(row.cells)))
        for row in table.rows()
        if [*map(cells.clean, row.cells)] != table.header
    ]
    for row in rows:
        if "".join(row.cells[table.width :]).strip():
            raise table.error(row, table.width, f"lies beyond the table's {table.width} columns")
    onsets = _seconds(table, rows, onset)
    lengths = [0.0] * len(rows) if duration is None else _seconds(table, rows, duration)
    if duration is None and end is not None:
        lengths = [stop - start for start, stop in zip(onsets, _seconds(table, rows, end), strict=True)]
    markers = []
    for row, start, length in zip(rows, onsets, lengths, strict=True):
        if not abs(start) < 1e12:
            raise table.error(row, onset, "is not a time in seconds")
        if length < 0 or length > 1e12:
            raise table.error(row, duration or end or 0, "must give a duration of 0 s or more")
        text = "" if label is None else cells.clean(row.cells[label])
        markers.append(Marker(start, text or _DEFAULT_LABEL, 0.0 if math.isnan(length) else length))
    return tuple(sorted(markers)), tuple(f"{path.name}: {note}" for note in notes)


def _columns(table: Table) -> tuple[int, int | None, int | None, int | None]:
    if not table.header:
        return 0, 1 if table.width > 2 else None, None, min(table.width - 1, 2) or None
    stems = [_stem(title) for title in table.header]
    onset, duration, end, label = (
        next((stems.index(name) for name in names if name in stems), None)
        for names in (_ONSET, _DURATION, _END, _LABEL)
    )
    if onset is None:
        raise Invalid(
            f"{table.name} has no column onset_s (seconds from the file's start). "
            f"Its columns are {', '.join(table.header)}"
        )
    if label is None:
        others = [
            n for n in range(table.width) if n not in (onset, duration, end) and not table.is_numeric(n)
        ]
        label = others[0] if others else None
    return onset, duration, end, label


def _stem(title: str) -> str:
    label, _ = split_unit(cells.clean(title).lower())
    return re.sub(r"(_time)?(_(s|sec|seconds|ms))?$", "", re.sub(r"[ -]", "_", label), count=1)


def _seconds(table: Table, rows: list[Row], column: int) -> list[float]:
    if table.is_clock(column):
        return list(table.clock_times(rows, column).tolist())
    titles = [split_unit(title)[1] for title in table.header[column : column + 1]]
    unit = "".join(titles) or "".join(table.units_row[column : column + 1]) or "s"
    if unit.lower() not in SECONDS:
        raise Invalid(f"{table.name}: column {table.header[column]} must be in s or ms")
    return list((table.numbers(rows, column) * SECONDS[unit.lower()]).tolist())
