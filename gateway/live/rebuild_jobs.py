"""Reconstructing compressed streams, in a child process: a recording's, or live rows from standard input."""

import os
import struct
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from biosignals.recording.csv import text_row
from biosignals.recording.reader import Recording
from gateway.live.compressed import SAMPLES_PER_ROW, Compression
from schemas.errors import Unknown

#: Measurements for each input, and how many such sets follow, as float64.
REQUEST = struct.Struct("<II")


def _samples(sets: NDArray[np.float64]) -> NDArray[np.float64]:
    """(sets, measurements) to (sets, 512). A set that is not all numbers gives NaN."""
    from biosignals.compressed import reconstruct

    unknown = np.full(SAMPLES_PER_ROW, np.nan)
    return np.array([reconstruct(each, len(each)) if np.isfinite(each).all() else unknown for each in sets])


def reconstructed_csv(path: str, device: str, stream: str) -> Iterator[bytes]:
    """`time_s,index,<inputs>`. An input that was sampled for only a while is blank elsewhere."""
    recording, source = Recording(Path(path)), f"{device}/{stream}"
    tracks = [track for track in recording.tracks if (track.device, track.stream) == (device, stream)]
    if not tracks:
        held = ", ".join(dict.fromkeys(track.name for track in recording.tracks)) or "no samples yet"
        raise Unknown(f"recording {recording.id} has no stream {source}; it has {held}")
    layouts = [Compression.of(segment.stream, source) for track in tracks for segment in track.segments]
    columns = list(dict.fromkeys(column for layout in layouts for column in enumerate(layout.labels)))
    yield text_row(["time_s", "index", *(label for _, label in columns)]).encode()
    places = np.arange(SAMPLES_PER_ROW)
    for samples in (samples for track in tracks for samples in recording.read(track)):
        segment = samples.segment
        layout = Compression.of(segment.stream, source)
        present = [column for column in columns if column in enumerate(layout.labels)]
        row = ",".join(["%.6f", "%d", *("%.7g" if column in present else "" for column in columns)]) + "\n"
        before_s = (places[::-1] / SAMPLES_PER_ROW) / (segment.true_rate_hz or segment.stream.rate_hz)
        for at, measured in enumerate(segment.stream.physical(samples.counts)):
            values = _samples(measured.reshape(-1, layout.measurements))[[place for place, _ in present]]
            indices = (samples.index + at) * SAMPLES_PER_ROW + places
            table = np.column_stack([samples.times_s[at] - before_s, indices, *values])
            yield ((row * SAMPLES_PER_ROW) % tuple(table.ravel().tolist())).encode()


def serve() -> None:
    if hasattr(os, "nice"):
        os.nice(10)
    while head := sys.stdin.buffer.read(REQUEST.size):
        measurements, count = REQUEST.unpack(head)
        sets = np.frombuffer(sys.stdin.buffer.read(8 * measurements * count)).reshape(count, measurements)
        sys.stdout.buffer.write(_samples(sets).tobytes())
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    serve()
