"""One part as an EDF+ or BDF+ file. edfio's writer needs the whole signal in memory, so this one is ours."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from datetime import timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from biosignals.exports.calibration import calibrate, value_ranges
from biosignals.exports.events import Event
from biosignals.exports.grid import Grid
from biosignals.exports.parts import Part
from biosignals.exports.source import Source
from biosignals.exports.survey import LARGEST, Survey
from biosignals.exports.text import FLATTENED, Names, ascii_only, one_line
from schemas.base import Json

_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_RECORD_VALUES = 1 << 20
_CLOCK_BYTES = 24


class EdfFile:
    """A continuous file: a gap repeats the sample before it, under an annotation."""

    def __init__(self, source: Source, part: Part, survey: Survey) -> None:
        self._source, self.part, self._survey = source, part, survey
        self.grid = Grid(part)
        self._bits, self._calibrations = calibrate(part, survey)
        self._kind = "EDF" if self._bits == 16 else "BDF"
        self.suffix = f".{self._kind.lower()}"
        self._record_rows, self._record_us = _record_shape(self.grid.rate_hz, len(part.stream.channels))
        self.rate_hz = self._record_rows * 1e6 / self._record_us
        self._records = math.ceil(self.grid.length / self._record_rows)
        self.rows = self._records * self._record_rows
        self.started_at = source.recording.started_at + timedelta(seconds=max(0.0, part.start_s))
        names = Names("EDF Annotations", "BDF Annotations", width=16)
        self.labels = [names.take(_label(label)) for label in part.stream.labels]
        self.units = [ascii_only(channel.unit).strip()[:8] for channel in part.stream.channels]
        #: Timed from the first sample, each with its time on the common clock if it has one.
        self.events = sorted(
            [*self.grid.events(source, self.rate_hz), *((event, None) for event in self._bad_spans())],
            key=lambda placed: placed[0].time_s,
        )
        self._note_losses()

    def describe(self) -> Json:
        described = self.part.describe()
        for channel, label, fit in zip(described["channels"], self.labels, self._calibrations, strict=True):
            channel |= {"label_in_file": label, "step": fit.step, "offset": fit.offset}
        for entry, segment in zip(described["segments"], self.part.segments, strict=True):
            entry["first_row"] = self.grid.row_of(segment, segment.first_index)
        in_file = {"rate_in_file_hz": self.rate_hz, "rows_before_padding": self.grid.length}
        return {"started_at": self.started_at.isoformat(), **in_file, **described}

    def pieces(self) -> Iterator[bytes]:
        width = self._bits // 8
        waiting = deque(self._annotation(event) for event, _ in self.events)
        # Any record may carry any annotation, so an even share of room holds them however they cluster.
        room = _CLOCK_BYTES + sum(map(len, waiting)) // self._records + 1 + max(map(len, waiting), default=0)
        room += -room % width
        yield self._header(room // width)
        for number, record in enumerate(_in_records(self._integers(), self._record_rows)):
            start_us = self.started_at.microsecond + number * self._record_us
            text = bytearray(f"+{_seconds(start_us)}\x14\x14\0".encode())
            while waiting and len(text) + len(waiting[0]) <= room:
                text += waiting.popleft()
            by_channel = np.ascontiguousarray(record.T, "<i4").view(np.uint8).reshape(-1, 4)
            yield by_channel[:, :width].tobytes() + text.ljust(room, b"\0")

    def _integers(self) -> Iterator[NDArray[Any]]:
        steps = np.array([each.step for each in self._calibrations])
        offsets = np.array([each.offset for each in self._calibrations])
        least, most = np.array([each.digital for each in self._calibrations]).T
        last = np.zeros(len(steps), np.int32)
        for batch in self.grid.filled(self._source.batches(self.part), self.rows):
            if isinstance(batch, int):
                yield np.broadcast_to(last, (batch, len(last)))
                continue
            values = batch.segment.stream.physical(batch.counts)
            if batch.counts.dtype.kind == "f":
                values[~(np.abs(values) <= LARGEST)] = 0.0
            integers = np.clip(np.rint((values - offsets) / steps), least, most).astype(np.int32)
            last = integers[-1]
            yield integers

    def _bad_spans(self) -> Iterator[Event]:
        """MNE leaves out whatever lies under an annotation that begins with BAD."""

        def bad(kind: str, start: int, end: int) -> Event:
            return Event(start / self.rate_hz, (end - start) / self.rate_hz, kind, f"BAD_{kind}")

        held = []
        for segment in self.part.segments:
            found, shift = self._survey[segment], self.grid.row_of(segment, 0)
            held += [(start + shift, end + shift) for start, end in found.held]
            yield from (bad("not_a_number", start + shift, end + shift) for start, end in found.not_numbers)
        done = 0
        for start, end in sorted(held):
            if start > done:
                yield bad("gap", done, start)
            done = end
        if done < self.rows:
            yield bad("padding", done, self.rows)

    def _annotation(self, event: Event) -> bytes:
        onset_us = self.started_at.microsecond + round(event.time_s * 1e6)
        # Rounded down, so that none reaches past the last sample.
        duration_us = math.floor(event.end_s * 1e6 + 1e-3) - round(event.time_s * 1e6)
        duration = f"\x15{_seconds(duration_us)}" if event.duration_s and duration_us > 0 else ""
        text = one_line(f"phase/{event.label}" if event.type == "phase" else event.label) or " "
        return f"{'-' if onset_us < 0 else '+'}{_seconds(abs(onset_us))}{duration}\x14{text}\x14\0".encode()

    def _header(self, annotation_samples: int) -> bytes:
        at, track, count = self.started_at, self.part.track, len(self.labels) + 1
        sex = self._source.subjects().get(track.subject or "", {}).get("sex")
        patient = f"{_word(track.subject)} {'F' if sex == 'female' else 'M' if sex == 'male' else 'X'} X X"
        date = f"{at.day:02}-{_MONTHS[at.month - 1]}-{at.year}"
        recording = f"Startdate {date} X X {_word(track.device)[:40]} UTC{at:%z}"
        general = [
            *((patient, 80), (recording, 80), (f"{at:%d.%m.%y}", 8), (f"{at:%H.%M.%S}", 8)),
            *((256 * (count + 1), 8), (f"{self._kind}+C", 44), (self._records, 8)),
            *((_seconds(self._record_us), 8), (count, 4)),
        ]
        limit, channels = 2 ** (self._bits - 1), self.part.stream.channels
        signals: list[tuple[object, ...]] = [
            (label, ascii_only(channel.type), unit, *fit.physical, *fit.digital, "", self._record_rows, "")
            for label, channel, unit, fit in zip(
                self.labels, channels, self.units, self._calibrations, strict=True
            )
        ]
        signals.append(
            (f"{self._kind} Annotations", "", "", -1, 1, -limit, limit - 1, "", annotation_samples, "")
        )
        columns = zip(zip(*signals, strict=True), (16, 80, 8, 8, 8, 8, 8, 80, 8, 32), strict=True)
        fields = [*general, *((value, width) for column, width in columns for value in column)]
        text = "".join(str(value)[:width].ljust(width) for value, width in fields)
        return (b"0       " if self._bits == 16 else b"\xffBIOSEMI") + text.encode("ascii")

    def _note_losses(self) -> None:
        part, note = self.part, self._source.note
        self.grid.note_wander(self._source, self.rate_hz)
        ranges = value_ranges(part, self._survey)
        for at, (channel, fit) in enumerate(zip(part.stream.channels, self._calibrations, strict=True)):
            name, label, unit = f'{part.name}: "{channel.label}"', self.labels[at], self.units[at]
            if (label, unit) != (channel.label, channel.unit):
                note(f'{name} in "{channel.unit}" is "{label}" in "{unit}" in the ASCII header.')
            if not fit.counted:
                note(f"{name} is rounded to 24 bits, in steps of {fit.step:.3g} {channel.unit}".strip() + ".")
            elif (error := fit.error(*ranges[at]) / abs(fit.step)) > 0.25:
                note(f"{name} has exact integers, but the header scales them up to {error:.2g} counts off.")
        events = [event for event, _ in self.events]
        if any(event.type == "gap" for event in events):
            note(f"{part.name}: a gap repeats the sample before it, and is annotated BAD_gap.")
        if any(event.type == "not_a_number" for event in events):
            note(f"{part.name}: a value that is not a number is the nearest to 0, under BAD_not_a_number.")
        if outside := sum(not 0 <= event.time_s <= self.rows / self.rate_hz for event in events):
            note(
                f"{part.name}: {outside} annotation(s) lie outside its samples, where some readers drop them."
            )
        if any(one_line(event.label) != event.label for event in events):
            note(FLATTENED)


def _record_shape(rate_hz: float, channels: int) -> tuple[int, int]:
    """The samples in a record of about a second, and its microseconds, whose ratio is nearest the rate."""
    usual = max(1, min(round(rate_hz), _RECORD_VALUES // channels))
    rows = np.array([usual, *range(usual // 2 + 1, usual + min(usual, 2000) + 1)])
    exact_us = rows * 1e6 / rate_hz
    # Eight characters hold six decimals only below ten seconds.
    grain_us = 10.0 ** np.maximum(0, np.floor(np.log10(exact_us * 1.001)) - 6)
    stated_us = np.rint(exact_us / grain_us) * grain_us
    best = np.argmin(np.maximum(np.abs(stated_us / exact_us - 1), 1e-10))
    return int(rows[best]), int(stated_us[best])


def _in_records(batches: Iterable[NDArray[Any]], rows: int) -> Iterator[NDArray[Any]]:
    waiting: list[NDArray[Any]] = []
    count = 0
    for batch in batches:
        waiting.append(batch)
        count += len(batch)
        if count >= rows:
            joined, whole = np.concatenate(waiting), count - count % rows
            yield from np.split(joined[:whole], whole // rows)
            waiting, count = [joined[whole:]], count - whole


def _seconds(microseconds: int) -> str:
    return f"{microseconds // 10**6}.{microseconds % 10**6:06}".rstrip("0").rstrip(".")


def _label(text: str) -> str:
    """BIDS repeats it in a table, where it must match and must not read as a formula or as no value."""
    label = ascii_only(text).replace('"', "'").strip()
    return f"_{label}" if label[:1] in "=+-@" or label == "n/a" else label


def _word(text: str | None) -> str:
    return ascii_only(text or "X").replace(" ", "_")[:70]
