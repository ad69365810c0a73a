"""Markers, phases, stimulation and gaps, in one shape and on the common clock."""

import bisect
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from biosignals.recording.reader import Recording, Track
from schemas.base import Json

#: The recorded events that become an `Event`. The rest are exported as a log.
ANNOTATED = ("marker", "phase", "stimulation")
_OWN_KEYS = ("type", "time_s", "time_ns", "duration_s", "label", "subject", "device", "digest")


@dataclass(frozen=True, slots=True)
class Event:
    """`type` is marker, phase, stimulation, gap or damage. With no subject, it is for everybody."""

    time_s: float
    duration_s: float
    type: str
    label: str
    subject: str | None = None
    device: str | None = None
    stream: str | None = None
    details: Json = field(default_factory=dict)

    @property
    def end_s(self) -> float:
        return self.time_s + self.duration_s

    def clipped(self, start_s: float, end_s: float) -> "Event":
        start_s = max(start_s, self.time_s)
        return replace(self, time_s=start_s, duration_s=min(end_s, self.end_s) - start_s)


def events_of(recording: Recording) -> list[Event]:
    """In order of time. A phase for all lasts until the next for all; `phases_of` gives one subject's."""
    events = [_event(each) for each in recording.events if each["type"] in ("marker", "stimulation")]
    phases = recorded_phases(recording)
    for subject in dict.fromkeys(phase.subject for phase in phases):
        events += [
            each for each in phases_of(phases, subject, recording.duration_s) if each.subject == subject
        ]
    events += [gap for track in recording.tracks for gap in _gaps(track)]
    events += [
        Event(each["from_s"], each["to_s"] - each["from_s"], "damage", "damage", details=each)
        for each in recording.damage
    ]
    return sorted(events, key=lambda event: event.time_s)


def phases_of(recorded: list[Event], subject: str | None, end_s: float) -> list[Event]:
    """The phases that one subject went through, end to end. One that is at once replaced is left out."""
    phases = [phase for phase in recorded if phase.subject in (None, subject)]
    ends_s = [phase.time_s for phase in phases[1:]] + [end_s]
    return [
        replace(phase, duration_s=max(0.0, until_s - phase.time_s))
        for phase, until_s in zip(phases, ends_s, strict=False)
        if until_s > phase.time_s or phase is phases[-1]
    ]


def recorded_phases(recording: Recording) -> list[Event]:
    return [_event(each) for each in recording.events if each["type"] == "phase"]


def _event(recorded: Json) -> Event:
    details = {key: value for key, value in recorded.items() if key not in _OWN_KEYS and value is not None}
    time_s, duration_s, label = recorded["time_s"], recorded.get("duration_s"), recorded.get("label", "")
    if recorded["type"] == "stimulation":
        # Only what was delivered may be found by a search for "stimulation/".
        outcome = recorded.get("outcome")
        label = f"{'stimulation' if outcome == 'delivered' else outcome}/{recorded['device']}"
        duration_s = 0.0 if outcome == "refused" else duration_s
        if isinstance(began_ns := details.pop("began_ns", None), int):
            time_s += (began_ns - recorded["time_ns"]) / 1e9
    duration_s = max(0.0, duration_s) if isinstance(duration_s, float | int) else 0.0
    where = (recorded["subject"], recorded["device"], None)
    return Event(time_s, duration_s, recorded["type"], label, *where, details)


def _gaps(track: Track) -> Iterator[Event]:
    def gap(time_s: float, duration_s: float, details: Json) -> Event:
        return Event(time_s, duration_s, "gap", "gap", track.subject, track.device, track.stream, details)

    firsts = [segment.first_index for segment in track.segments]
    for lost in track.gaps:
        details = {key: value for key, value in lost.items() if key != "time_s"}
        segment = track.segments[max(0, bisect.bisect_right(firsts, lost["start"]) - 1)]
        if not segment.stream.rate_hz:
            yield gap(lost["time_s"], 0.0, details)
        elif segment.first_index <= lost["start"] <= segment.end_index:
            start_s, end_s = segment.times_s(np.array([lost["start"], lost["end"]])).tolist()
            yield gap(start_s, end_s - start_s, details)
        else:
            yield gap(lost["time_s"], lost["count"] / segment.true_rate_hz, details)
    for before, after in itertools.pairwise(track.segments):
        if before.stream.rate_hz and before.end_index == after.first_index:
            due_s = before.last_s + 1 / before.true_rate_hz
            if after.start_s - due_s > 1 / before.true_rate_hz:
                yield gap(due_s, after.start_s - due_s, {"place": "pause"})
