"""Playing a recorded track through its detectors, a second at a time, without what is bad or blanked."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from biosignals.detectors.base import Floats, Output
from biosignals.detectors.registry import make_detector
from biosignals.detectors.windowed import Windowed
from biosignals.recording.reader import Samples, Segment
from biosignals.summary.contact import judge
from biosignals.summary.measure import Measure
from biosignals.summary.sources import STRAP_TYPES, Source
from biosignals.summary.spans import is_blanked
from biosignals.summary.tallies import series_of
from schemas.base import Json
from schemas.errors import Invalid
from schemas.streams import Stream

#: A strap's rate stands for the time since its last reading, if that was no longer ago than this.
_LONGEST_READING_S = 5.0
_HALF_ENVELOPE_S = 0.05
#: A contraction belongs to the phase that holds this moment after its onset, which the envelope smears.
_CONTRACTED_S = 0.15


@dataclass(frozen=True)
class _Window:
    """About a second of one segment. Lost samples are absent."""

    segment: Segment
    indices: NDArray[np.int64]
    times_s: Floats
    counts: NDArray[Any]

    def values(self, source: Source) -> Floats:
        return np.column_stack([self.segment.stream.column(self.counts, at) for at in source.columns])


def _windows(pieces: Iterator[Samples]) -> Iterator[_Window]:
    def parts() -> Iterator[tuple[tuple[int, int], Samples, slice]]:
        for samples in pieces:
            length, at = max(1, round(samples.segment.stream.rate_hz)), 0
            while at < len(samples.counts):
                second, into = divmod(samples.index + at - samples.segment.first_index, length)
                end = min(len(samples.counts), at + length - into)
                yield (id(samples.segment), second), samples, slice(at, end)
                at = end

    for _, group in itertools.groupby(parts(), lambda part: part[0]):
        cuts = [(samples, part) for _, samples, part in group]
        yield _Window(
            cuts[0][0].segment,
            np.concatenate([samples.index + np.arange(part.start, part.stop) for samples, part in cuts]),
            np.concatenate([samples.times_s[part] for samples, part in cuts]),
            np.concatenate([samples.counts[part] for samples, part in cuts]),
        )


class _Detecting:
    """One detector, for as long as its stream keeps its rate and its units."""

    def __init__(self, source: Source, stream: Stream, measure: Measure, marks: Sequence[Json]) -> None:
        self._source, self._measure = source, measure
        self._units = [stream.channels[column].unit for column in source.columns]
        self._detector = make_detector(source.method, source.settings, stream.rate_hz, self._units)
        self._margin_s = _HALF_ENVELOPE_S if source.kind == "emg" else 0.0
        if isinstance(self._detector, Windowed):
            self._margin_s = self._detector.delay_s
        measure.unit = self._detector.unit
        self._marks = list(reversed(marks)) if source.kind == "feature" else []
        self._segment: Segment | None = None
        #: The index of the detector's position 0, and the time of the last sample that it took.
        self._origin, self._last_s = 0, 0.0

    def feed(self, window: _Window, good: bool, blanked: NDArray[np.bool_]) -> None:
        values = window.values(self._source)
        usable = ~blanked & np.isfinite(values).all(axis=1) & good
        masks = {"good": usable, "blanked": blanked, "bad": ~usable & ~blanked}
        self._measure.count(window.times_s, 1 / window.segment.true_rate_hz, masks)
        kept = np.flatnonzero(usable)
        for run in np.split(kept, np.flatnonzero(np.diff(window.indices[kept]) > 1) + 1) if len(kept) else ():
            self._move_to(window.segment, int(window.indices[run[0]]), float(window.times_s[run[0]]))
            self._take(self._detector.process(values[run]))
            self._last_s = float(window.times_s[run[-1]])
            self._mark()

    def finish(self) -> None:
        self._take(self._detector.finish())

    def _move_to(self, segment: Segment, index: int, time_s: float) -> None:
        detector = self._detector
        if segment is self._segment:
            if missing := index - self._origin - detector.position:
                detector.skip(missing)
            return
        if self._segment:
            detector.skip(max(0, round((time_s - self._last_s) * detector.rate_hz) - 1))
        self._segment, self._origin = segment, index - detector.position

    def _mark(self) -> None:
        while self._marks and self._marks[-1]["time_s"] <= self._last_s:
            mark, detector = self._marks.pop(), self._detector
            position = detector.position - 1 - (self._last_s - mark["time_s"]) * detector.rate_hz
            detector.mark(position, mark["label"], mark.get("duration_s", 0.0))

    def _take(self, output: Output) -> None:
        if self._segment is None:
            return
        measure, kind, times = self._measure, self._source.kind, self._segment.times_s
        if kind != "heart" and output.events:
            counted = [event.position for event in output.events if event.label != "offset"]
            onsets_s = times(self._origin + np.array(counted))
            measure.add_events((onsets_s + (_CONTRACTED_S if kind == "emg" else 0)).tolist())
        if not len(output.positions):
            return
        times_s = times(self._origin + output.positions)
        if kind != "heart":
            measure.add(times_s, series_of(kind, output, self._units[0]), self._margin_s)
            return
        trusted = output.extras["good"] > 0
        for end_s, rr_ms in zip(
            times_s[trusted].tolist(), output.extras["rr_ms"][trusted].tolist(), strict=True
        ):
            measure.add_interval(end_s, rr_ms / 1000)


class _Copying:
    """Values that need no detector: a strap's, and those of a stream with no rate."""

    def __init__(self, source: Source, stream: Stream, measure: Measure) -> None:
        self._source, self._measure = source, measure
        measure.unit = stream.channels[source.columns[0]].unit
        self._last_s = -np.inf

    def feed(self, window: _Window, good: bool, blanked: NDArray[np.bool_]) -> None:
        measure, method, values = self._measure, self._source.method, window.values(self._source)[:, 0]
        for time_s, value in zip(window.times_s.tolist(), values.tolist(), strict=True):
            for_s, self._last_s = time_s - self._last_s, time_s
            if not np.isfinite(value):
                continue
            if method == "rr":
                measure.add_interval(time_s, value if measure.unit == "s" else value / 1000)
            elif method == "level":
                measure.add(np.array([time_s]), {"value": np.array([value])}, 0.0)
            if not 0 < for_s <= _LONGEST_READING_S:
                continue
            if method == "heart_rate":
                measure.add_rate(time_s, for_s, value)
            elif method == "level":
                measure.count(np.array([time_s]), for_s, {"good": np.array([True])})

    def finish(self) -> None:
        """Nothing is held back."""


@dataclass
class Playback:
    #: What to measure in a stream, and where each source's results go.
    plan: Callable[[Stream], list[Source]]
    measure: Callable[[Source], Measure]
    blanked_edges_s: Floats
    marks: Sequence[Json]
    notes: list[str]

    def play(self, pieces: Iterator[Samples]) -> None:
        for _, windows in itertools.groupby(_windows(pieces), lambda window: _shape(window.segment.stream)):
            first = next(windows)
            players = self._players(first.segment.stream)
            for window in itertools.chain([first], windows) if players else ():
                self._feed(window, players)
            for _, player in players:
                player.finish()

    def _players(self, stream: Stream) -> list[tuple[Source, _Detecting | _Copying]]:
        players: list[tuple[Source, _Detecting | _Copying]] = []
        for source in self.plan(stream):
            measure = self.measure(source)
            try:
                if source.method in STRAP_TYPES or (source.method == "level" and not stream.rate_hz):
                    players.append((source, _Copying(source, stream, measure)))
                else:
                    players.append((source, _Detecting(source, stream, measure, self.marks)))
            except Invalid as problem:
                self.notes.append(f"{source.name} could not be measured: {problem.detail}")
        return players

    def _feed(self, window: _Window, players: list[tuple[Source, _Detecting | _Copying]]) -> None:
        blanked, good = is_blanked(self.blanked_edges_s, window.times_s), set()
        judged = (source.probes for source, player in players if isinstance(player, _Detecting))
        if (probes := sorted(set(itertools.chain(*judged)))) and not blanked.all():
            verdicts = judge(window.segment.stream, window.indices[~blanked], window.counts[~blanked], probes)
            good = {probe for probe, verdict in zip(probes, verdicts, strict=True) if verdict == "good"}
        for source, player in players:
            player.feed(window, good.issuperset(source.probes), blanked)


def _shape(stream: Stream) -> object:
    """What a detector has learnt still holds after a change of gain."""
    layout = stream.layout
    return stream.rate_hz, layout["labels"], layout["units"], layout["types"]
