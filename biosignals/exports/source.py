"""A recording as every format sees it: parts, events, samples in batches, and notes for the user."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np

from biosignals.exports.events import ANNOTATED, Event, events_of, phases_of, recorded_phases
from biosignals.exports.parts import Part
from biosignals.exports.text import json_line, one_line
from biosignals.recording.reader import Recording, Samples, Track
from schemas.base import Json
from schemas.errors import Conflict

_BATCH_VALUES = 1 << 17


class Source:
    def __init__(self, path: Path, scanned: Callable[[int], None], read: Callable[[int], None]) -> None:
        """`scanned` is told the bytes read so far on opening, and `read` the values in each batch."""
        self._path, self._read = path, read
        self._inode = _inode(path)
        self.recording = recording = Recording(path, scanned)
        self.events = events_of(recording)
        self._phases = recorded_phases(recording)
        self.notes: list[str] = []
        self._cursor: tuple[Track, Samples, Iterator[Samples]] | None = None
        self._note_faults()

    def note(self, text: str) -> None:
        if (line := one_line(text)) not in self.notes:
            self.notes.append(line)

    def note_cuts(self, parts: Iterable[Part], reasons: str) -> None:
        for part in parts:
            if part.number > 1:
                self.note(
                    f"{part.track.name} goes on as {part.name} at {part.start_s:.3f} s, after {reasons}."
                )

    def subjects(self) -> dict[str, Json]:
        """Their details, less the label: that is free text, which may say who they are."""
        named = [track.subject for track in self.recording.tracks] + [each.subject for each in self.events]
        subjects: dict[str, Json] = {name: {} for name in named if name}
        for event in self.recording.events:
            if event["type"] == "subject" and event["subject"]:
                spec = event.get("spec", {})
                subjects[event["subject"]] = {key: spec[key] for key in spec if key not in ("name", "label")}
        return dict(sorted(subjects.items()))

    def phases(self, subject: str | None) -> list[Event]:
        return phases_of(self._phases, subject, self.recording.duration_s)

    def describe(self) -> Json:
        recording = self.recording
        return {
            "id": recording.id,
            "name": recording.name,
            "label": recording.manifest.get("label"),
            "started_at": recording.started_at.isoformat(),
            "duration_s": recording.duration_s,
            "subjects": self.subjects(),
            "integrity": recording.integrity(),
        }

    def log(self) -> Iterator[tuple[float, str]]:
        """Settings, rules, firings, commands and whatever else was recorded, each as a line of JSON."""
        for event in self.recording.events:
            if event["type"] not in (*ANNOTATED, "subject"):
                yield event["time_s"], json_line(event)

    def log_file(self) -> Iterator[bytes]:
        return (f"{line}\n".encode() for _, line in self.log())

    def batches(self, part: Part) -> Iterator[Samples]:
        """Consecutive samples of one segment, enough at a time to be worth a numpy call."""
        waiting: list[Samples] = []
        count, most = 0, _BATCH_VALUES // len(part.stream.channels)
        for samples in self._samples(part):
            if waiting:
                follows = samples.segment is waiting[0].segment and samples.index == waiting[0].index + count
                if count >= most or not follows:
                    yield self._joined(waiting)
                    waiting, count = [], 0
            waiting.append(samples)
            count += len(samples.counts)
        if waiting:
            yield self._joined(waiting)
        if _inode(self._path) != self._inode:
            raise Conflict(f"{self._path} was replaced while it was being exported: export it again")

    def _samples(self, part: Part) -> Iterator[Samples]:
        """The parts of a track, taken in order, share one reading of it."""
        own = {id(segment) for segment in part.segments}
        end = max(segment.end_index for segment in part.segments)
        cursor, self._cursor = self._cursor, None
        if cursor and cursor[0] is part.track and cursor[1].index <= part.segments[0].first_index:
            ahead, rest = [cursor[1]], cursor[2]
        else:
            ahead, rest = [], self.recording.read(part.track)
        for samples in itertools.chain(ahead, rest):
            if id(samples.segment) in own:
                yield samples
            elif samples.index >= end:
                self._cursor = (part.track, samples, rest)
                return

    def _joined(self, run: list[Samples]) -> Samples:
        counts = np.concatenate([each.counts for each in run])
        self._read(counts.size)
        return Samples(run[0].index, np.concatenate([each.times_s for each in run]), counts, run[0].segment)

    def _note_faults(self) -> None:
        recording = self.recording
        if not recording.finished:
            self.note(
                "The recording is unfinished: it is still running, or was cut short. "
                f"This export holds its {recording.duration_s:.3f} s so far."
            )
        for each in recording.damage:
            self.note(
                f"{each['file']} is damaged from byte {each['from_byte']} to {each['to_byte']}. Samples and "
                f"events written there, from about {each['from_s']:.1f} to {each['to_s']:.1f} s, are missing."
            )
        if owing := recording.integrity()["owed_by"]:
            self.note(f"Samples may still come from {', '.join(owing)}. Export again once they have.")
        if not recording.tracks:
            self.note("The recording holds no samples.")


def _inode(path: Path) -> int | None:
    try:
        return path.stat().st_ino
    except OSError:
        return None
