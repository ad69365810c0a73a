"""The BIDS export: a data set with one session, which all subjects share."""

import re
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import timedelta
from importlib.metadata import version

from biosignals.exports import bids_sidecars as sidecars
from biosignals.exports.csv import columns_of, event_files, timed_rows
from biosignals.exports.edf import fitted_parts, is_regular
from biosignals.exports.edf_file import EdfFile
from biosignals.exports.events import Event
from biosignals.exports.grid import Grid
from biosignals.exports.numbers import number_rows
from biosignals.exports.parts import Part
from biosignals.exports.source import Source
from biosignals.exports.survey import Survey
from biosignals.exports.text import (
    FLATTENED,
    File,
    Names,
    ascii_only,
    json_file,
    json_line,
    one_line,
    tsv_table,
)
from biosignals.recording.csv import as_text, value_formats
from schemas.streams import BIOPOTENTIAL_STREAMS

#: For whatever is not part of the standard. Validators do not look inside.
EXTRAS = "sourcedata/bodybus/"
_OLDEST_YEARS = 89
_NOT_A_NUMBER = re.compile(rb"nan|-?inf")


def files(source: Source) -> Iterator[File]:
    parts, survey = fitted_parts(source, is_biopotential)
    labels, details = _subject_labels(source, parts), source.subjects()
    description = {"Name": source.recording.manifest.get("label") or source.recording.name}
    made_by = {"GeneratedBy": [{"Name": "bodybus", "Version": version("bodybus")}]}
    yield "dataset_description.json", json_file(description | sidecars.DATASET | made_by)
    yield "README", [sidecars.README.encode()]
    rows = []
    for subject, label in labels.items():
        known = dict(details.get(subject or "", {}))
        if known.get("age_years", 0) > _OLDEST_YEARS:
            known["age_years"] = _OLDEST_YEARS
            source.note(f"participants.tsv gives {subject} the age {_OLDEST_YEARS}, at which BIDS caps ages.")
        rows.append(
            [f"sub-{label}", *map(known.get, ("age_years", "sex", "resting_bpm", "max_bpm")), subject]
        )
    yield "participants.tsv", tsv_table(["participant_id", *sidecars.PARTICIPANTS], rows)
    yield "participants.json", json_file(sidecars.PARTICIPANTS)
    yield f"task-{_label(source.recording.name)}_events.json", json_file(sidecars.EVENTS)
    for subject, label in labels.items():
        own = [part for part in parts if part.track.subject == subject]
        yield from _Session(source, subject, label, survey).files(own)
    yield from ((EXTRAS + name, content) for name, content in event_files(source))


def is_biopotential(part: Part) -> bool:
    types = {channel.type for channel in part.stream.channels}
    named = part.track.stream in BIOPOTENTIAL_STREAMS
    return is_regular(part) and (named or not types.isdisjoint(("eeg", "ecg", "emg", "eog")))


class _Session:
    """One subject's folder."""

    def __init__(self, source: Source, subject: str | None, label: str, survey: Survey) -> None:
        self._source, self._subject, self._survey = source, subject, survey
        session = f"ses-{source.recording.started_at:%Y%m%dT%H%M%S}"
        self._folder, self._stem = f"sub-{label}/{session}/", f"sub-{label}_{session}"
        self._task = f"{self._stem}_task-{_label(source.recording.name)}"
        self._scans: list[tuple[str, str]] = []

    def files(self, parts: list[Part]) -> Iterator[File]:
        names = Names(joint="n")
        for part in parts:
            label = names.take("".join(_label(word) for word in part.words))
            write = (
                self._edf if is_biopotential(part) else self._physio if is_regular(part) else self._irregular
            )
            for name, content in write(part, label):
                yield self._folder + name, content
        yield f"{self._folder}beh/{self._task}_events.tsv", self._events(self._common_events())
        if self._scans:
            yield f"{self._folder}{self._stem}_scans.tsv", tsv_table(("filename", "acq_time"), self._scans)

    def _edf(self, part: Part, label: str) -> Iterator[File]:
        types = Counter(channel.type for channel in part.stream.channels)
        datatype = "emg" if types["emg"] and not types["eeg"] else "eeg"
        file, stem = EdfFile(self._source, part, self._survey), f"{datatype}/{self._task}_acq-{label}"
        self._scan(f"{stem}_{datatype}{file.suffix}", part)
        yield f"{stem}_{datatype}{file.suffix}", file.pieces()
        yield (
            f"{stem}_{datatype}.json",
            json_file(sidecars.biopotential(file, datatype, self._source.recording.name)),
        )
        yield (
            f"{stem}_channels.tsv",
            tsv_table(("name", "type", "units", "description"), sidecars.channel_rows(file)),
        )
        yield f"{stem}_events.tsv", self._events(file.events)
        self._source.note(
            "A recording does not know the electrodes' reference and placement, or the mains frequency: "
            "complete them in each _eeg.json and _emg.json."
        )

    def _physio(self, part: Part, label: str) -> Iterator[File]:
        grid, stem = Grid(part), f"beh/{self._task}_recording-{label}_physio"
        grid.note_wander(self._source, grid.rate_hz)
        columns = _columns(part)
        timing = {"SamplingFrequency": grid.rate_hz, "StartTime": round(part.start_s, 9)}
        yield f"{stem}.tsv.gz", _gzipped(self._physio_rows(grid))
        described = sidecars.table(part, columns, self._source.recording.name)
        yield f"{stem}.json", json_file({**timing, "PhysioType": "generic", "Columns": columns, **described})

    def _physio_rows(self, grid: Grid) -> Iterator[bytes]:
        blank = ("\t".join(["n/a"] * len(grid.part.stream.channels)) + "\n").encode()
        for batch in grid.filled(self._source.batches(grid.part), grid.length):
            if isinstance(batch, int):
                yield blank * batch
            else:
                stream = batch.segment.stream
                text = number_rows(stream.physical(batch.counts), value_formats(stream), "\t")
                yield _NOT_A_NUMBER.sub(b"n/a", text)

    def _irregular(self, part: Part, label: str) -> Iterator[File]:
        columns, stem = _columns(part), f"beh/{self._task}_acq-{label}_beh"

        def rows() -> Iterator[bytes]:
            yield from tsv_table(["time_s", "index", *columns])
            yield from (_NOT_A_NUMBER.sub(b"n/a", text) for text in timed_rows(self._source, part, "\t"))

        yield f"{stem}.tsv", rows()
        described = sidecars.table(part, columns, self._source.recording.name)
        yield f"{stem}.json", json_file(sidecars.TIMED_COLUMNS | described)

    def _common_events(self) -> list[tuple[Event, float]]:
        def is_own(event: Event) -> bool:
            return event.subject == self._subject or (event.subject is None and event.type != "gap")

        events = [event for event in self._source.events if event.type != "phase" and is_own(event)]
        events = sorted(self._source.phases(self._subject) + events, key=lambda event: event.time_s)
        return [(event, event.time_s) for event in events]

    def _events(self, events: Iterable[tuple[Event, float | None]]) -> Iterator[bytes]:
        rows = []
        for event, common_s in events:
            if one_line(event.label) != event.label:
                self._source.note(FLATTENED)
            origin = "/".join(filter(None, [event.device, event.stream]))
            times = (round(event.time_s, 6), round(event.duration_s, 6))
            details = json_line(event.details) if event.details else None
            rows.append((*times, event.label, event.type, common_s and round(common_s, 6), origin, details))
        return tsv_table(["onset", "duration", *sidecars.EVENTS], rows)

    def _scan(self, name: str, part: Part) -> None:
        began = self._source.recording.started_at + timedelta(seconds=max(0.0, part.start_s))
        self._scans.append((name, began.isoformat(timespec="microseconds")))


def _subject_labels(source: Source, parts: list[Part]) -> dict[str | None, str]:
    names = Names(joint="n")
    # A pseudonym that is a legal label keeps it, whatever the others turn into.
    subjects = sorted(source.subjects(), key=lambda subject: subject != _label(subject))
    labels: dict[str | None, str] = {subject: names.take(_label(subject)) for subject in subjects}
    for subject in subjects:
        if labels[subject] != subject:
            source.note(
                f"{subject} is sub-{labels[subject]}, since a BIDS label has only letters and digits."
            )
    unworn = dict.fromkeys(part.track.device for part in parts if not part.track.subject)
    if unworn or not labels:
        labels[None] = names.take("unassigned")
        held = f"what nobody wore: {', '.join(unworn)}" if unworn else "the events"
        source.note(f"BIDS files everything under a subject, so sub-{labels[None]} holds {held}.")
    return dict(sorted(labels.items(), key=lambda item: item[1]))


def _label(text: str) -> str:
    return re.sub("[^A-Za-z0-9]", "", ascii_only(text))[:40] or "x"


def _columns(part: Part) -> list[str]:
    """Each is also a key of the sidecar, where the standard's own keys must not be taken."""
    names = Names(*sidecars.RESERVED_KEYS)
    return [names.take(as_text(one_line(name).replace('"', "'").strip() or "_")) for name in columns_of(part)]


def _gzipped(pieces: Iterable[bytes]) -> Iterator[bytes]:
    compressor = zlib.compressobj(1, wbits=31)
    yield from map(compressor.compress, pieces)
    yield compressor.flush()
