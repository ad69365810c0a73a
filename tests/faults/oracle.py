"""What reached a spool, against what a recording gives its user. It uses none of the product's code."""

import contextlib
import io
import os
import struct
import threading
import zlib
from collections import Counter
from dataclasses import dataclass

import msgpack
import numpy as np
from mcap.reader import make_reader

from tests.faults.numbered import MICROVOLTS_PER_COUNT, counts_of, numbers_in, times_in

#: A sample this near the start or the stop may fall on either side.
EDGE_S = 0.25


class SpoolKeeper:
    """Hard-links each spool file as it appears, so that freeing it loses nothing."""

    def __init__(self, spools, kept):
        self._spools, self._kept = spools, kept
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._watch)

    def __enter__(self):
        self._kept.mkdir()
        self._thread.start()
        return self

    def __exit__(self, *error):
        self._done.set()
        self._thread.join()

    def size(self, device):
        return sum(path.stat().st_size for path in self._files(device))

    def counts(self, board):
        """Every `exg` sample that was spooled whole, in the order of spooling."""
        frames = (frame for path in self._files(board.name) for frame in _frames(path.read_bytes()))
        data = b"".join(frame["data"] for frame in frames if frame["argument"].get("stream") == "exg")
        return np.frombuffer(data, "<i4").reshape(-1, board.channels)

    def _files(self, device):
        return sorted(self._kept.glob(f"{device}.*"))

    def _watch(self):
        while not self._done.wait(0.05):
            for path in self._spools.glob("*/*.spool"):
                with contextlib.suppress(FileExistsError, FileNotFoundError):
                    os.link(path, self._kept / f"{path.parent.name}.{path.stem}.{path.stat().st_ino}")


def _frames(data):
    at = 0
    while at + 8 <= len(data):
        length, crc = struct.unpack_from("<II", data, at)
        payload = data[at + 8 : at + 8 + length]
        if zlib.crc32(payload) != crc:
            return
        if at:
            yield msgpack.unpackb(payload)
        at += 8 + length


@dataclass
class Rows:
    """A stream's CSV. `times_s` are on `time.monotonic()`."""

    times_s: np.ndarray
    indices: np.ndarray
    counts: np.ndarray

    @classmethod
    def parse(cls, csv, start_s):
        table = np.loadtxt(io.BytesIO(csv), delimiter=",", skiprows=1, ndmin=2)
        counts = np.rint(table[:, 2:] / MICROVOLTS_PER_COUNT).astype(np.int32)
        return cls(start_s + table[:, 0], table[:, 1].astype(np.int64), counts)


@dataclass(frozen=True)
class Hole:
    """Between two rows: what the report says of it, and how many samples were truly taken in it."""

    places: frozenset
    estimated: bool
    reported: int
    true: int
    #: The row after it.
    row: int


def check_samples(rows, spooled, start_s, stop_s):
    """Every spooled sample is there once, in order and unchanged; and nothing else is."""
    numbers, taken_s = numbers_in(rows.counts), times_in(rows.counts)
    wrong = np.flatnonzero((rows.counts != counts_of(numbers, taken_s, rows.counts.shape[1])).any(axis=1))
    assert not len(wrong), f"{len(wrong)} rows are not what the board sent, from {rows.counts[wrong[0]]}"
    for what, values in (("number", numbers), ("index", rows.indices), ("time", rows.times_s)):
        back = np.flatnonzero(np.diff(values) <= 0)
        assert not len(back), f"the {what} repeats or goes back: {values[back[0] : back[0] + 2]}"
    assert start_s - EDGE_S < taken_s[0] and taken_s[-1] < stop_s + EDGE_S, "rows lie outside the recording"
    if spooled is not None:
        held, held_s = numbers_in(spooled), times_in(spooled)
        between = (held >= numbers[0]) & (held <= numbers[-1])
        owed = between | ((held_s > start_s + EDGE_S) & (held_s < stop_s - EDGE_S))
        missing = np.setdiff1d(held[owed], numbers)
        assert not len(missing), f"{len(missing)} spooled samples are missing, from number {missing[0]}"
        assert np.array_equal(rows.counts, spooled[between]), "the rows are not the spool's"


def check_gaps(rows, report):
    """Every other sample lies in a reported gap, which is exact unless it says that it is an estimate."""
    numbers, gaps = numbers_in(rows.counts), report["gaps"]
    assert (report["received"], report["pending"]) == (len(numbers), 0), report
    assert report["gap_count"] == len(gaps), "too many gaps for the report to list"
    assert report["lost"] == sum(gap["end"] - gap["start"] for gap in gaps)
    inner = [gap for gap in gaps if rows.indices[0] < gap["end"] and gap["start"] <= rows.indices[-1]]
    holes = []
    for before in np.flatnonzero((np.diff(numbers) > 1) | (np.diff(rows.indices) > 1)).tolist():
        start, end = rows.indices[before] + 1, rows.indices[before + 1]
        true = int(numbers[before + 1] - numbers[before] - 1)
        told = [gap for gap in inner if start <= gap["start"] and gap["end"] <= end]
        assert told, f"{true} samples before index {end} are in no reported gap"
        reported = sum(gap["end"] - gap["start"] for gap in told)
        assert reported == end - start, f"the indices from {start} to {end} are reported as {told}"
        estimated = any(gap["estimated"] for gap in told)
        assert estimated or reported == true, f"{true} samples are reported exactly, as {told}"
        holes.append(Hole(frozenset(gap["place"] for gap in told), estimated, reported, true, before + 1))
    listed = sum(gap["end"] - gap["start"] for gap in inner)
    assert listed == sum(hole.reported for hole in holes), "a reported gap covers samples that are there"
    return holes


def check_file(path):
    """MCAP's own reader takes the file, and no spooled frame is in it twice. Gives the markers' labels."""
    frames, labels = Counter(), []
    with path.open("rb") as file:
        for _, _, message in make_reader(file, validate_crcs=True).iter_messages():
            frame = msgpack.unpackb(message.data)
            header, argument = frame["header"], frame["argument"]
            if "epoch" in argument:
                frames[header["host"], argument["epoch"], header["id"]] += 1
            if argument.get("event", {}).get("type") == "marker":
                labels.append(argument["event"]["label"])
    assert frames and max(frames.values()) == 1, f"frames are in the file twice: {frames.most_common(3)}"
    return labels


def check_triggers(triggers_s, edges_s, within_s):
    """Each trigger has an edge of its own, shortly before it."""
    edges = iter(edges_s)
    for at_s in triggers_s:
        edge_s = next((edge_s for edge_s in edges if edge_s > at_s - within_s), np.inf)
        assert edge_s <= at_s, f"the trigger at {at_s:.3f} s has no edge of its own"
