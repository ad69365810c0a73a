"""A recording, read in order and in flat memory, whatever order its frames came in."""

import glob
import itertools
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from biosignals.clock.refit import Arrivals, Curve, Floats, Offsets
from biosignals.recording.entries import Entry, Owner
from biosignals.recording.ledger import OPEN_ENDED_NS, Account, Ledger
from biosignals.recording.scan import Chunk, Scanner
from schemas.base import Json
from schemas.errors import Invalid, Unknown
from schemas.streams import Block, Stream

SUFFIX = ".mcap"
_BOOKKEEPING = ("start", "stop", "settled", "duplicate")


def parts_of(path: Path) -> list[Path]:
    """A recording's own file, and those that gateway workers wrote beside it."""
    return [path, *sorted(path.parent.glob(f"{glob.escape(path.stem)}.*{SUFFIX}"))]


@dataclass
class Segment:
    """One run of a stream's sample clock, under one set of settings. It may hold gaps."""

    stream: Stream
    #: Indices as `Samples` gives them, and the times of the first and last samples.
    first_index: int = 2**62
    end_index: int = 0
    start_s: float = 0.0
    last_s: float = 0.0
    true_rate_hz: float = 0.0
    rate_error_ppm: float | None = None
    error_ms: float = 0.0
    #: Arrival times that were left out of the fit.
    outliers: int = 0
    _times: Callable[[Floats], Floats] = field(default=np.asarray, repr=False)

    def times_s(self, indices: NDArray[Any]) -> Floats:
        """Of any indices of a regular stream, lost ones too, in seconds from the recording's start."""
        return self._times(indices.astype(np.float64))


@dataclass(frozen=True, slots=True)
class Samples:
    """Consecutive samples. `segment.stream.physical(counts)` gives their values."""

    index: int
    times_s: Floats
    counts: NDArray[Any]
    segment: Segment


@dataclass
class _Run:
    """Blocks that follow each other both in one file and in their stream."""

    path: Path
    start: int
    end: int
    chunks: "array[int]" = field(default_factory=lambda: array("q"))


@dataclass
class Track:
    """One stream of one device, for as long as one subject wore it."""

    device: str
    stream: str
    subject: str | None
    samples: int
    segments: list[Segment]
    #: Each with `start`, `end`, `count`, `place`, `estimated` and `time_s`.
    gaps: list[Json]
    _accounts: list[Account] = field(repr=False)

    @property
    def name(self) -> str:
        return f"{self.device}/{self.stream}"


_AccountKey = tuple[Owner, str, str]


class Recording:
    """Opening one reads it through once. Times are seconds from its start, refitted over the whole."""

    def __init__(self, path: Path, progress: Callable[[int], None] = lambda read_bytes: None) -> None:
        self.path = path
        #: The `start` event: `id`, `name`, `subjects` and `started_at`.
        self.manifest: Json = {}
        #: In order of time. Each has `type`, `time_s`, `device` and `subject`; the last two may be None.
        self.events: list[Json] = []
        self.damage: list[Json] = []
        self.finished = True
        self._ledger = Ledger(0)
        self._last_ns = 0
        self._runs: defaultdict[_AccountKey, dict[tuple[Path, int], _Run]] = defaultdict(dict)
        self._segments: defaultdict[_AccountKey, dict[int, list[Segment]]] = defaultdict(dict)
        self._arrivals: dict[tuple[str, str, str, int], tuple[Arrivals, str, int]] = {}
        self._offsets: defaultdict[str, Offsets] = defaultdict(Offsets)
        self._bases: dict[str, int] = {}
        try:
            self._scan(progress)
        except OSError as error:
            raise Unknown(f"{path} cannot be read: {error.strerror}") from None

    @property
    def id(self) -> str:
        return str(self.manifest.get("id", self.path.stem))

    @property
    def name(self) -> str:
        return str(self.manifest.get("name", self.id))

    @property
    def started_at(self) -> datetime:
        """With the time zone in which it was made."""
        if "started_at" in self.manifest:
            return datetime.fromisoformat(self.manifest["started_at"])
        return datetime.fromtimestamp(self._ledger.start_ns / 1e9, UTC)

    @property
    def duration_s(self) -> float:
        stop_ns = self._ledger.stop_ns
        return max(0.0, self._seconds(self._last_ns if stop_ns == OPEN_ENDED_NS else stop_ns))

    def integrity(self) -> Json:
        """The recorder's report, with the refitted clock of each segment and any damage to the file."""
        report = self._ledger.report(damaged=bool(self.damage))
        for track in self.tracks:
            report["streams"][track.name].setdefault("segments", []).extend(
                {"rate_hz": segment.stream.rate_hz}
                | {key: value for key, value in vars(segment).items() if key not in ("stream", "_times")}
                for segment in track.segments
            )
        return {**report, "finished": self.finished, "damage": self.damage}

    @cached_property
    def tracks(self) -> list[Track]:
        """By device and stream; those of one stream are in order of time."""
        tracks = []
        for (device, stream), accounts in self._ledger.streams().items():
            losses = list(self._ledger.losses(accounts, damaged=bool(self.damage)))
            for owner, same_owner in itertools.groupby(accounts, lambda account: account.owner):
                owned = list(same_owner)
                segments = [segment for account in owned for segment in self._fit(account)]
                gaps = [self._ledger.describe(loss) for account, loss in losses if account.owner == owner]
                if samples := sum(account.received.count for account in owned):
                    tracks.append(
                        Track(device, stream, owner.subject or None, samples, segments, gaps, owned)
                    )
        return tracks

    def read(self, track: Track) -> Iterator[Samples]:
        """In order of index, each sample once. A lost sample is a jump in the index."""
        for account in track._accounts:
            key, done = (account.owner, account.stream, account.numbering), 0
            for run in sorted(self._runs[key].values(), key=lambda run: run.start):
                for block in self._blocks(key, run):
                    low, high = block.positions_between(self._ledger.start_ns, self._ledger.stop_ns)
                    low = max(low, done - block.index)
                    if low < high:
                        done = block.index + high
                        yield self._samples(self._segment(key, block), block, low, high, account.shift)

    def _samples(self, segment: Segment, block: Block, low: int, high: int, shift: int) -> Samples:
        first = block.index + low + shift
        if block.offsets_s is None:
            times_s = segment.times_s(np.arange(first, first + high - low))
        else:
            times_s = self._seconds(block.time_ns) + np.array(block.offsets_s[low:high], np.float64)
        return Samples(first, times_s, block.counts[low:high], segment)

    def _blocks(self, key: _AccountKey, run: _Run) -> Iterator[Block]:
        expected = run.start
        with run.path.open("rb") as file:
            scanner = Scanner(file, run.path)
            for offset in run.chunks:
                if (chunk := scanner.chunk_at(offset)) is None:
                    raise Invalid(f"{run.path} changed while it was being read")
                for entry in chunk.entries():
                    block = entry.block
                    if block is None or (entry.owner, block.name, entry.numbering) != key:
                        continue
                    if expected == _start_of(block) < run.end:
                        expected = block.end
                        yield block

    def _seconds(self, time_ns: int) -> float:
        return (time_ns - self._ledger.start_ns) / 1e9

    def _scan(self, progress: Callable[[int], None]) -> None:
        paths, done = parts_of(self.path), 0
        self._find_start()
        for path in paths:
            with path.open("rb") as file:
                scanner, last_ns, reported = Scanner(file, path), self._ledger.start_ns, 0
                for chunk in scanner.chunks():
                    reported += self._note_damage(
                        scanner.damage[reported:], path, last_ns, chunk.messages[0][1]
                    )
                    self._add_chunk(path, chunk)
                    last_ns = chunk.messages[-1][1]
                    progress(done + chunk.offset + chunk.length)
                self._note_damage(scanner.damage[reported:], path, last_ns, last_ns)
                self.finished &= scanner.finished or path != self.path
                done += scanner.size
        self.events.sort(key=lambda event: event["time_s"])

    def _find_start(self) -> None:
        with self.path.open("rb") as file:
            chunk = next(Scanner(file, self.path).chunks(), None)
        if chunk is None:
            raise Invalid(f"{self.path} holds no whole chunk of a bodybus recording")
        start_ns = next(iter(chunk.channels.values())).metadata.get("start_ns", "")
        if not start_ns.isdecimal():
            raise Invalid(f"{self.path} is an MCAP file, but not a bodybus recording")
        self._ledger.start_ns = int(start_ns)

    def _note_damage(self, spans: list[tuple[int, int]], path: Path, from_ns: int, to_ns: int) -> int:
        times = {"from_s": self._seconds(min(from_ns, to_ns)), "to_s": self._seconds(max(from_ns, to_ns))}
        self.damage += [
            {"file": path.name, "from_byte": start, "to_byte": end, **times} for start, end in spans
        ]
        return len(spans)

    def _add_chunk(self, path: Path, chunk: Chunk) -> None:
        for entry in chunk.entries():
            if self._ledger.has(entry):
                continue
            self._ledger.add(entry)
            if entry.block:
                self._add_block(path, chunk.offset, entry, entry.block)
            else:
                self._add_event(entry)

    def _add_event(self, entry: Entry) -> None:
        frame = entry.frame
        event = entry.event or {
            "type": "ack" if frame.ack else "command",
            "time_ns": entry.received_ns,
            "command": frame.command.value,
            "id": frame.id,
            "argument": frame.argument,
        }
        if event["type"] in ("start", "stop") and not entry.epoch:
            self.manifest = event["manifest"]
        if event["type"] not in _BOOKKEEPING:
            where = {"device": entry.owner.device or None, "subject": entry.owner.subject or None}
            self.events.append({**event, **where, "time_s": self._seconds(event["time_ns"])})
            self._last_ns = max(self._last_ns, entry.received_ns)

    def _add_block(self, path: Path, offset: int, entry: Entry, block: Block) -> None:
        key, start = (entry.owner, block.name, entry.numbering), _start_of(block)
        runs = self._runs[key]
        if (path, block.end) in runs:
            return
        run = runs.pop((path, start), None) or _Run(path, start, start)
        run.end, runs[path, block.end] = block.end, run
        if not run.chunks or run.chunks[-1] != offset:
            run.chunks.append(offset)
        self._last_ns = max(self._last_ns, block.last_ns)
        low, high = block.positions_between(self._ledger.start_ns, self._ledger.stop_ns)
        if low < high:
            segment = self._segment(key, block)
            if block.index + low < segment.first_index:
                segment.first_index, segment.start_s = block.index + low, self._seconds(block.time_at(low))
            if block.index + high > segment.end_index:
                segment.end_index, segment.last_s = block.index + high, self._seconds(block.time_at(high - 1))
        if block.stream.rate_hz:
            self._add_arrival(entry, block)

    def _add_arrival(self, entry: Entry, block: Block) -> None:
        key = (entry.owner.device, block.name, entry.numbering, block.segment)
        if key not in self._arrivals:
            self._arrivals[key] = (Arrivals(block.stream.rate_hz), block.clock, block.latency_ns)
        # Each clock is counted from a point near the start, because a float cannot hold ns since 1970.
        base_ns = self._bases.setdefault(block.clock, self._ledger.start_ns - block.offset_ns)
        local_s = (block.arrived_ns - base_ns) / 1e9
        self._arrivals[key][0].add(block.arrived_index, local_s)
        offset_s = self._seconds(base_ns + block.offset_ns)
        self._offsets[block.clock].add(local_s, offset_s, block.offset_error_ns / 1e9)

    def _segment(self, key: _AccountKey, block: Block) -> Segment:
        alike = self._segments[key].setdefault(block.segment, [])
        for segment in alike:
            if segment.stream is block.stream or segment.stream == block.stream:
                return segment
        alike.append(Segment(block.stream))
        return alike[-1]

    def _fit(self, account: Account) -> list[Segment]:
        key, segments = (account.owner, account.stream, account.numbering), []
        for number, alike in self._segments[key].items():
            for segment in alike:
                segment.first_index += account.shift
                segment.end_index += account.shift
                if segment.stream.rate_hz:
                    arrivals, clock, latency_ns = self._arrivals[account.owner.device, *key[1:], number]
                    _time(segment, arrivals.fit(), self._offsets[clock], latency_ns / 1e9, account.shift)
                segments.append(segment)
        return sorted(segments, key=lambda segment: segment.first_index)


def _time(segment: Segment, curve: Curve, offsets: Offsets, latency_s: float, shift: int) -> None:
    def times(indices: Floats) -> Floats:
        local_s = curve(indices - shift)
        return local_s + offsets(local_s) - latency_s

    segment._times = times
    first, last = segment.first_index, segment.end_index - 1
    segment.start_s, segment.last_s, after_s = times(np.array([first, last, last + 1], np.float64)).tolist()
    segment.true_rate_hz = (last + 1 - first) / (after_s - segment.start_s)
    segment.rate_error_ppm, segment.outliers = curve.rate_error_ppm, curve.outliers
    segment.error_ms = (curve.error_s + offsets.error_s) * 1000


def _start_of(block: Block) -> int:
    return block.index - (block.gap.count if block.gap else 0)
