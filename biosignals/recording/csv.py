"""One stream of a recording as CSV."""

import csv
import io
import math
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from biosignals.recording.reader import Recording, Samples
from schemas.errors import Unknown
from schemas.streams import Stream

_PIECE_BYTES = 1 << 18


def as_text(cell: str) -> str:
    """Keep a spreadsheet from running a user's text as a formula."""
    return f"'{cell}" if cell.lstrip()[:1] in ("=", "+", "-", "@") or cell[:1] in ("\t", "\r") else cell


def text_row(cells: Iterable[str]) -> str:
    row = io.StringIO()
    csv.writer(row).writerow(map(as_text, cells))
    return row.getvalue().removesuffix("\r\n") + "\n"


def value_formats(stream: Stream) -> list[str]:
    """With digits enough to recover each count."""
    if stream.dtype.startswith("float"):
        return ["%.9g" if stream.dtype == "float32" else "%r"] * len(stream.channels)
    steps = (abs(channel.scale) or 1.0 for channel in stream.channels)
    return [f"%.{min(max(math.ceil(3 - math.log10(step)), 1), 30)}f" for step in steps]


def stream_csv(path: Path | str, device: str, stream: str) -> Iterator[bytes]:
    """`time_s,index,<labels>`. A channel that the stream had for only a while is blank elsewhere."""
    recording = Recording(Path(path))
    tracks = [track for track in recording.tracks if (track.device, track.stream) == (device, stream)]
    if not tracks:
        held = ", ".join(dict.fromkeys(track.name for track in recording.tracks)) or "no samples yet"
        raise Unknown(f"recording {recording.id} has no stream {device}/{stream}; it has {held}")
    layouts = (segment.stream for track in tracks for segment in track.segments)
    columns = list(dict.fromkeys(column for layout in layouts for column in _columns(layout)))
    pieces = [text_row(["time_s", "index", *(label for label, _ in columns)])]
    size = 0
    for track in tracks:
        for samples in recording.read(track):
            pieces.append(_rows(samples, columns))
            size += len(pieces[-1])
            if size >= _PIECE_BYTES:
                yield "".join(pieces).encode()
                pieces, size = [], 0
    yield "".join(pieces).encode()


def _columns(stream: Stream) -> list[tuple[str, int]]:
    """Each label, with how many before it are the same."""
    return [(label, stream.labels[:at].count(label)) for at, label in enumerate(stream.labels)]


def _rows(samples: Samples, columns: list[tuple[str, int]]) -> str:
    stream, count = samples.segment.stream, len(samples.counts)
    places, formats = {column: at for at, column in enumerate(_columns(stream))}, value_formats(stream)
    row = (
        ",".join(["%.6f", "%d", *(formats[places[each]] if each in places else "" for each in columns)])
        + "\n"
    )
    values = stream.physical(samples.counts)[:, [places[each] for each in columns if each in places]]
    table = np.column_stack([samples.times_s, np.arange(samples.index, samples.index + count), values])
    return (row * count) % tuple(table.ravel().tolist())
