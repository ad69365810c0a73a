"""Cutting a track where its shape changes, since a file has one rate and one set of channels."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from biosignals.recording.reader import Segment, Track
from schemas.base import Json
from schemas.streams import Stream

#: A format with no times of its own fills a pause. After a longer one than this, a new file begins.
LONGEST_PAUSE_S = 600.0


@dataclass(eq=False)
class Part:
    """Segments of one track, with one nominal rate and the same channels. Their gains may differ."""

    track: Track
    segments: list[Segment]
    #: From 1, among the parts of this subject, device and stream.
    number: int = 1
    #: Events in this span belong to it. The spans of a stream's parts cover all time.
    from_s: float = -math.inf
    until_s: float = math.inf

    @property
    def stream(self) -> Stream:
        return self.segments[0].stream

    @property
    def start_s(self) -> float:
        return self.segments[0].start_s

    @property
    def words(self) -> list[str]:
        """What names it among the parts of its subject."""
        return [self.track.device, self.track.stream, *([f"part{self.number}"] if self.number > 1 else [])]

    @property
    def name(self) -> str:
        return "_".join(filter(None, [self.track.subject, *self.words]))

    def describe(self) -> Json:
        track = self.track
        return {
            "subject": track.subject,
            "device": track.device,
            "stream": track.stream,
            "start_s": round(self.start_s, 9),
            "nominal_rate_hz": self.stream.rate_hz,
            "true_rate_hz": true_rate_hz(self.segments),
            "channels": [
                {"label": each.label, "unit": each.unit, "type": each.type} for each in self.stream.channels
            ],
            "segments": [
                {
                    "first_index": segment.first_index,
                    "end_index": segment.end_index,
                    "start_s": round(segment.start_s, 9),
                    "true_rate_hz": segment.true_rate_hz,
                    "scale": segment.stream.layout["scale"],
                    "offset": segment.stream.layout["offset"],
                }
                for segment in self.segments
            ],
        }


def true_rate_hz(segments: list[Segment]) -> float:
    if not segments[0].stream.rate_hz:
        return 0.0
    counts = [segment.end_index - segment.first_index for segment in segments]
    return sum(counts) / sum(count / each.true_rate_hz for count, each in zip(counts, segments, strict=True))


def parts_of_tracks(tracks: Iterable[Track]) -> list[Part]:
    return numbered(piece for track in tracks for piece in cut(Part(track, track.segments), _reshaped))


def cut(part: Part, between: Callable[[Segment, Segment], bool]) -> list[Part]:
    pieces = [Part(part.track, part.segments[:1])]
    for segment in part.segments[1:]:
        if between(pieces[-1].segments[-1], segment):
            pieces.append(Part(part.track, []))
        pieces[-1].segments.append(segment)
    return pieces


def numbered(parts: Iterable[Part]) -> list[Part]:
    """Set each one's number and span of events. Those of one stream must be in order of time."""
    done: list[Part] = []
    counts: Counter[tuple[str | None, str]] = Counter()
    for part in parts:
        counts[part.track.subject, part.track.name] += 1
        part.number = counts[part.track.subject, part.track.name]
        if done and done[-1].track.name == part.track.name:
            done[-1].until_s = part.from_s = part.start_s
        done.append(part)
    return done


def long_pause(before: Segment, after: Segment) -> bool:
    return bool(before.stream.rate_hz) and after.start_s - before.last_s > LONGEST_PAUSE_S


def rescaled(before: Segment, after: Segment) -> bool:
    return any(before.stream.layout[key] != after.stream.layout[key] for key in ("scale", "offset"))


def _reshaped(before: Segment, after: Segment) -> bool:
    keys = ("rate_hz", "labels", "units", "types")
    return any(before.stream.layout[key] != after.stream.layout[key] for key in keys)
