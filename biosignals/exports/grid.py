"""A part laid out at one fixed rate, for the formats that keep no time with each sample."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from biosignals.clock.refit import Floats
from biosignals.exports.events import Event
from biosignals.exports.parts import Part, true_rate_hz
from biosignals.exports.source import Source
from biosignals.recording.reader import Samples, Segment

_KNOT_EVERY_S = 5.0
_FILL_ROWS = 4096


class Grid:
    """No sample is resampled. Events are placed by the samples around them, however the clock wandered."""

    def __init__(self, part: Part) -> None:
        self.part = part
        nominal_hz, true_hz = part.stream.rate_hz, true_rate_hz(part.segments)
        span_s = part.segments[-1].last_s - part.start_s
        #: Nominal where that is never half a sample out, since round rates suit other programs.
        self.rate_hz = nominal_hz if abs(true_hz - nominal_hz) * span_s < 0.5 else true_hz
        self.length = 0
        self._shifts: dict[int, int] = {}
        before: Segment | None = None
        for segment in part.segments:
            self._place(segment, before)
            before = segment
        knots = np.concatenate([self._knots(segment) for segment in part.segments], axis=1)
        self._rows, times_s = knots[:, np.argsort(knots[0])]
        self._times_s = np.maximum.accumulate(times_s)

    def row_of(self, segment: Segment, index: int) -> int:
        return index + self._shifts[id(segment)]

    def row_at(self, time_s: float) -> float:
        inside_s = min(max(time_s, self._times_s[0]), self._times_s[-1])
        return float(np.interp(inside_s, self._times_s, self._rows) + (time_s - inside_s) * self.rate_hz)

    def note_wander(self, source: Source, rate_hz: float) -> None:
        off_s = float(np.abs(self._times_s - self.part.start_s - self._rows / rate_hz).max())
        if off_s * rate_hz > 1:
            source.note(
                f"{self.part.name}: one fixed rate puts its samples up to {off_s * 1000:.1f} ms from the "
                "common clock. XDF and CSV keep the time of each sample."
            )

    def events(self, source: Source, rate_hz: float) -> list[tuple[Event, float]]:
        """Those of its subject, timed from the first sample, each with its time on the common clock.

        A phase is cut to the samples. A marker outside them stays where it is.
        """
        part, subject = self.part, self.part.track.subject
        phases = (phase.clipped(part.start_s, self._times_s[-1]) for phase in source.phases(subject))
        events = [phase for phase in phases if phase.duration_s > 0] + [
            event
            for event in source.events
            if event.type in ("marker", "stimulation")
            and event.subject in (None, subject)
            and part.from_s <= event.time_s < part.until_s
        ]
        placed = []
        for event in events:
            first, last = self.row_at(event.time_s), self.row_at(event.end_s)
            # Readers drop what comes before the first sample, as a marker at 0 s nearly always does.
            first = 0.0 if -1 <= first < 0 else first
            duration_s = max(0.0, last - first) / rate_hz
            placed.append((replace(event, time_s=first / rate_hz, duration_s=duration_s), event.time_s))
        return placed

    def filled(self, batches: Iterable[Samples], length: int) -> Iterator[Samples | int]:
        """The batches, and between and after them how many rows are missing, a bounded number at a time."""
        done = 0
        for samples in batches:
            row = self.row_of(samples.segment, samples.index)
            yield from _missing(row - done)
            yield samples
            done = row + len(samples.counts)
        yield from _missing(length - done)

    def _place(self, segment: Segment, before: Segment | None) -> None:
        row = 0
        if before and segment.first_index < before.end_index:
            row = self.row_of(before, segment.first_index)
        elif before:
            by_time = round((segment.start_s - before.last_s) * self.rate_hz) - 1
            row = self.length + max(0, by_time)
        self._shifts[id(segment)] = row - segment.first_index
        self.length = max(self.length, self.row_of(segment, segment.end_index))

    def _knots(self, segment: Segment) -> Floats:
        count = 2 + math.ceil((segment.last_s - segment.start_s) / _KNOT_EVERY_S)
        # The last segment reaches to where its next sample would be.
        last = segment.end_index - (self.row_of(segment, segment.end_index) < self.length)
        indices = np.linspace(segment.first_index, last, count)
        return np.array([indices + self._shifts[id(segment)], segment.times_s(indices)])


def _missing(count: int) -> Iterator[int]:
    return (min(_FILL_ROWS, count - done) for done in range(0, count, _FILL_ROWS))
