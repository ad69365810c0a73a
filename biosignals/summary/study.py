"""A recording's summary. Subjects are measured one at a time, so memory does not grow with their number."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from statistics import fmean

import numpy as np

from biosignals.recording.reader import Recording, Track
from biosignals.summary.figures import FIGURES, across_subjects, no_figures, rounded
from biosignals.summary.heart import maximum_bpm
from biosignals.summary.measure import Measure
from biosignals.summary.playback import Playback
from biosignals.summary.sources import KINDS, STRAP_TYPES, Source, sources_of
from biosignals.summary.spans import Blanking, Phases
from schemas.base import Json
from schemas.errors import validate
from schemas.rules import FeatureSpec
from schemas.streams import BIOPOTENTIAL_STREAMS, Stream
from schemas.subjects import SubjectSpec

#: The first heart source gives a phase's figures, unless it has less than this share of the best one's data.
_NEARLY_AS_GOOD = 0.9
_COUNTED = ("good_s", "bad_s", "blanked_s", "missing_s")


@dataclass
class Wearer:
    """A subject; or a device that nobody wore."""

    subject: str | None
    device: str | None
    phases: Phases
    max_bpm: float | None
    measures: dict[str, Measure] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.subject or f"({self.device})"

    def ranked(self) -> list[Measure]:
        """Within each kind, features come first, and straps last."""

        def rank(measure: Measure) -> tuple[int, bool, bool]:
            source = measure.source
            return KINDS.index(source.kind), not source.chosen, source.method in STRAP_TYPES

        return sorted(self.measures.values(), key=rank)

    def result(self, duration_s: float) -> Json:
        phases = [self._phase(label) for label in self.phases.by_label]
        outside_s = duration_s - sum(span.end_s - span.start_s for span in self.phases.spans)
        who = {"subject": self.subject} | ({} if self.subject else {"device": self.device})
        return who | {
            "max_bpm": self.max_bpm,
            "outside_phases_s": round(outside_s, 3) + 0.0,
            "phases": phases,
        }

    def _phase(self, label: str) -> Json:
        sources = [result for measure in self.ranked() if (result := measure.result(label))]
        duration_s = sum(span.end_s - span.start_s for span in self.phases.by_label[label])
        head = {"phase": label, "duration_s": round(duration_s, 3)}
        return head | rounded(_headline(sources)) | {"sources": [rounded(source) for source in sources]}


def _headline(sources: Sequence[Json]) -> Json:
    """One heart, the first muscle and accelerometer, and the mean of the EEG channels."""
    figures, by_kind = no_figures(), defaultdict(list)
    for source in sources:
        by_kind[source["kind"]].append(source)
    hearts = [source for source in by_kind["heart"] if source["heart_mean_bpm"]]
    most_s = max((source["good_s"] for source in hearts), default=0.0)
    hearts = [source for source in hearts if source["good_s"] >= _NEARLY_AS_GOOD * most_s]
    for first in (*hearts[:1], *by_kind["emg"][:1], *by_kind["accel"][:1]):
        figures |= {name: value for name, value in first.items() if name in figures}
    for name in (name for name, figure in FIGURES.items() if figure.kind == "eeg"):
        powers = [source[name] for source in by_kind["eeg"] if source.get(name) is not None]
        figures[name] = fmean(powers) if powers else None
    worn_s = sum(source[key] for source in sources for key in _COUNTED)
    figures["good_share"] = sum(source["good_s"] for source in sources) / worn_s if worn_s else None
    return figures | {"heart_source": hearts[0]["source"] if hearts else None}


class Summary:
    def __init__(self, recording: Recording) -> None:
        self.recording = recording
        self.notes: list[str] = []
        self._subjects: dict[str, SubjectSpec] = {}
        self._features: dict[str, FeatureSpec] = {}
        self._streaming: set[str] = set()
        self._marks = [event for event in recording.events if event["type"] in ("marker", "phase")]
        self._blanking = Blanking(recording.events)
        for event in recording.events:
            if event["type"] == "subject":
                self._subjects[event["spec"]["name"]] = validate(SubjectSpec, event["spec"])
            elif event["type"] == "feature":
                feature = validate(FeatureSpec, event["spec"])
                self._features[f"{feature.source}/{feature.name}"] = feature
            elif event["type"] == "device" and event.get("streams"):
                self._streaming.add(event["device"])

    def wearers(self) -> Iterator[Wearer]:
        """Each is measured when it is asked for."""
        recording = self.recording
        tracks: dict[tuple[str, str], list[Track]] = {(name, ""): [] for name in self._subjects}
        for track in recording.tracks:
            tracks.setdefault((track.subject or "", "" if track.subject else track.device), []).append(track)
        for subject, device in sorted(tracks, key=lambda key: not key[0]):
            phases = Phases(self._marks, subject or None, recording.duration_s)
            wearer = Wearer(subject or None, device or None, phases, maximum_bpm(self._subjects.get(subject)))
            for track in tracks[subject, device]:
                self._measure(wearer, track, tracks[subject, device])
            if tracks[subject, device] and not wearer.measures:
                advice = "give its channels a type (ecg, emg or eeg), or add a feature"
                self.notes.append(f"Nothing was measured for {wearer.name}: {advice}.")
            yield wearer

    def result(self, subjects: list[Json] | None = None) -> Json:
        """`subjects` are the wearers' results, where the caller has gone through them already."""
        recording = self.recording
        by_phase: defaultdict[str, list[Json]] = defaultdict(list)
        if subjects is None:
            subjects = [wearer.result(recording.duration_s) for wearer in self.wearers()]
        for subject in subjects:
            for phase in subject["phases"]:
                by_phase[phase["phase"]] += [phase] if subject["subject"] else []
        # Everybody's phases come first, in order, and then those that subjects had by themselves.
        marks = sorted(self._marks, key=lambda mark: mark["subject"] is not None)
        begun = dict.fromkeys(mark["label"] for mark in marks if mark["type"] == "phase")
        labels = [label for label in {**begun, **by_phase} if label in by_phase]
        integrity = recording.integrity()
        return {
            "id": recording.id,
            "name": recording.name,
            "label": recording.manifest.get("label"),
            "started_at": recording.started_at.isoformat(),
            "duration_s": round(recording.duration_s, 3),
            "complete": integrity["complete"] and not recording.damage,
            "phases": labels,
            "subjects": subjects,
            "group": across_subjects({label: by_phase[label] for label in labels}),
            "notes": list(dict.fromkeys([*self._file_notes(integrity), *self.notes])),
        }

    def _file_notes(self, integrity: Json) -> Iterator[str]:
        if integrity["owed_by"]:
            yield f"Samples may still come from {', '.join(integrity['owed_by'])}."
        elif not integrity["complete"]:
            yield "The recording is still running, or was cut. This is what it holds so far."
        for damage in self.recording.damage:
            yield f"The file is damaged from {damage['from_s']:.1f} to {damage['to_s']:.1f} s."
        if silent := self._streaming - {track.device for track in self.recording.tracks}:
            yield f"No samples came from {', '.join(sorted(silent))}."

    def _measure(self, wearer: Wearer, track: Track, worn: Sequence[Track]) -> None:
        features = [feature for feature in self._features.values() if feature.source == track.name]
        has_intervals = any(
            "rr" in segment.stream.layout["types"] and not segment.stream.rate_hz
            for each in worn
            if each.device == track.device
            for segment in each.segments
        )

        def plan(stream: Stream) -> list[Source]:
            sources = sources_of(track.name, stream, features, self.notes)
            # A strap's intervals say all that its rate does, and more.
            return [source for source in sources if not (has_intervals and source.method == "heart_rate")]

        def measure(source: Source) -> Measure:
            key = f"{source.kind} {source.name}"
            if key not in wearer.measures:
                wearer.measures[key] = Measure(
                    source, wearer.phases, self.recording.duration_s, wearer.max_bpm
                )
            wearer.measures[key].worn.add(self._worn(track))
            return wearer.measures[key]

        if any(plan(segment.stream) for segment in track.segments):
            reached = track.stream in BIOPOTENTIAL_STREAMS
            edges_s = self._blanking.of(track.subject, track.device) if reached else np.empty(0)
            marks = [mark for mark in self._marks if mark["subject"] in (None, track.subject)]
            Playback(plan, measure, edges_s, marks, self.notes).play(self.recording.read(track))

    def _worn(self, track: Track) -> tuple[float, float]:
        """From when its device passed to this subject, until it passed to the next."""
        same = [each for each in self.recording.tracks if each.name == track.name and each.segments]
        edges_s = [0.0, *(each.segments[0].start_s for each in same[1:]), self.recording.duration_s]
        at = next(at for at, each in enumerate(same) if each is track)
        return edges_s[at], edges_s[at + 1]
