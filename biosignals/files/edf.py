"""EDF, EDF+ and BDF. edfio decodes a few records at a time, because it would load a whole BDF file."""

import math
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import edfio
import numpy as np

from biosignals.files.model import (
    BLOCK_VALUES,
    HIGHEST_RATE_HZ,
    Block,
    Channel,
    Marker,
    Options,
    SignalFile,
    Stream,
)
from biosignals.text import decode_label
from schemas.errors import Invalid

_FIXED_BYTES = 256
_HEADER_BYTES = slice(184, 192)
_VARIANT = slice(192, 197)
_RECORD_COUNT = slice(236, 244)
_ANNOTATION_LABELS = (b"EDF Annotations", b"BDF Annotations")
# A time-stamped annotation list: onset, optional duration, texts. edfio hides the records' own onsets.
_ANNOTATIONS = re.compile(rb"([+-]\d+(?:\.\d*)?)(?:\x15(\d+(?:\.\d*)?))?\x14([^\x00]*)")
_TRIGGER_BITS = 0xFFFF
_LONGEST_S = 1e11


@dataclass(frozen=True)
class _Layout:
    path: Path
    header: bytes
    is_bdf: bool
    records: int
    record_s: float
    record_bytes: int
    annotation_spans: tuple[tuple[int, int], ...]

    def chunks(self) -> Iterator[tuple[int, bytes]]:
        """Whole records, with the number of the first."""
        step = max(1, 2 * BLOCK_VALUES // self.record_bytes)
        with self.path.open("rb") as source:
            source.seek(len(self.header))
            for first in range(0, self.records, step):
                yield first, source.read(min(step, self.records - first) * self.record_bytes)

    def decode(self, records: bytes) -> Sequence[edfio.EdfSignal | edfio.BdfSignal]:
        header = bytearray(self.header)
        header[_RECORD_COUNT] = b"%-8d" % (len(records) // self.record_bytes)
        read = edfio.read_bdf if self.is_bdf else edfio.read_edf
        return read(bytes(header) + records, header_encoding="latin-1").signals


def is_edf(head: bytes) -> bool:
    return head.startswith(b"\xffBIOSEMI") or (
        head.startswith(b"0       ") and b"\n" not in head[:_FIXED_BYTES]
    )


def read_edf(path: Path, options: Options) -> SignalFile:
    notes: list[str] = []
    layout = _read_layout(path, options, notes)
    markers, breaks = _read_annotations(layout, options)
    try:
        signals = layout.decode(bytes(layout.record_bytes))
        notes += [f"{s.label} has no valid calibration: its values are counts." for s in signals if _raw(s)]
    except (ValueError, ArithmeticError) as error:
        raise Invalid(f"{path.name} has a damaged header: {error}") from None

    by_size: dict[int, list[int]] = {}
    for number, signal in enumerate(signals):
        if signal.samples_per_data_record:
            by_size.setdefault(signal.samples_per_data_record, []).append(number)
        if layout.is_bdf and signal.label == "Status":
            markers += _triggers(layout, number, signal.samples_per_data_record, breaks)
    streams = []
    for size, numbers in by_size.items():
        rate_hz = float(f"{size / layout.record_s:.12g}")
        streams.append(
            Stream(
                name="signals" if len(by_size) == 1 else f"{rate_hz:g}hz",
                rate_hz=rate_hz,
                samples=size * layout.records,
                channels=tuple(_channel(signals[number]) for number in numbers),
                blocks=partial(_blocks, layout, numbers, size, breaks),
            )
        )
    if len(breaks) > 1:
        notes.append(f"The recording pauses {len(breaks) - 1} time(s).")
    kind = ("BDF" if layout.is_bdf else "EDF") + ("+" if layout.annotation_spans else "")
    return SignalFile(path, kind, tuple(streams), tuple(sorted(markers)), tuple(notes))


def _read_layout(path: Path, options: Options, notes: list[str]) -> _Layout:
    size = path.stat().st_size

    def number(what: str, field: bytes, least: float = 0) -> float:
        try:
            value = float(field.strip(b"\0 ").replace(b",", b"."))
        except ValueError:
            value = math.nan
        if not least <= value < 10 ** len(field):
            shown = field.decode("latin-1").strip()
            raise Invalid(f"{path.name} has a damaged header: {what} is {shown!r}")
        return value

    with path.open("rb") as source:
        header = bytearray(source.read(_FIXED_BYTES))
        count = int(number("the number of signals", bytes(header[252:]), 1)) if size >= _FIXED_BYTES else 0
        header += source.read(_FIXED_BYTES * count)
    if len(header) < _FIXED_BYTES * (count + 1):
        raise Invalid(f"{path.name} is cut: it ends inside its header, after {size} bytes")
    # Some writers pad with zeros, or write the decimal commas of their locale in the ranges.
    header = header.replace(b"\0", b" ")
    ranges = slice(_FIXED_BYTES + 104 * count, _FIXED_BYTES + 136 * count)
    header[ranges] = header[ranges].replace(b",", b".")
    header[244:252] = header[244:252].replace(b",", b".")
    header[_HEADER_BYTES] = b"%-8d" % len(header)

    is_bdf = header[0] == 0xFF
    record_bytes, spans = 0, []
    for signal in range(count):
        at = _FIXED_BYTES + 216 * count + 8 * signal
        samples = int(number(f"the sample count of signal {signal + 1}", bytes(header[at : at + 8])))
        start, record_bytes = record_bytes, record_bytes + samples * (3 if is_bdf else 2)
        at = _FIXED_BYTES + 16 * signal
        if header[at : at + 16].strip() in _ANNOTATION_LABELS:
            header[at : at + 16] = _ANNOTATION_LABELS[is_bdf].ljust(16)
            spans.append((start, record_bytes))
    if not record_bytes:
        raise Invalid(f"{path.name} has a damaged header: its records hold no samples")

    stated = int(number("the number of records", bytes(header[_RECORD_COUNT]), -1))
    record_s = number("the length of a record", bytes(header[244:252]))
    if not record_s and len(spans) < count:
        raise Invalid(f"{path.name} has a damaged header: it has signals, and records that last 0 s")
    if 0 < record_s < 1 / HIGHEST_RATE_HZ:
        raise Invalid(f"{path.name} has a damaged header: its records last {record_s:g} s")
    records, extra = divmod(size - len(header), record_bytes)
    if not records:
        raise Invalid(f"{path.name} is cut: no whole record follows its header")
    if records < stated:
        cause = (
            f"its header promises {stated} records ({stated * record_s:g} s), "
            f"and it holds {records} ({records * record_s:g} s)"
        )
        notes.append(options.accept_cut(path, cause))
    elif stated <= 0:
        notes.append(f"The recorder did not close this file. Its {records} whole records were read.")
    elif records > stated:
        notes.append(f"The header counts {stated} records. All {records} in the file were read.")
    elif extra:
        notes.append(f"{extra} bytes after the last record were left out.")
    return _Layout(path, bytes(header), is_bdf, records, record_s, record_bytes, tuple(spans))


def _read_annotations(layout: _Layout, options: Options) -> tuple[list[Marker], dict[int, float]]:
    """The markers, and the start time of each record that does not follow on from the one before."""
    markers: list[Marker] = []
    breaks = {0: 0.0}
    if not layout.annotation_spans:
        return markers, breaks
    may_pause = layout.header[_VARIANT].endswith(b"+D")
    origin, expected = 0.0, 0.0
    for first, data in layout.chunks():
        options.progress(first / layout.records)
        for record, at in enumerate(range(0, len(data), layout.record_bytes), first):
            text = b"\0".join(data[at + start : at + stop] for start, stop in layout.annotation_spans)
            for place, (onset, duration, labels) in enumerate(_ANNOTATIONS.findall(text)):
                if max(abs(float(onset)), float(duration or 0)) > _LONGEST_S:
                    raise Invalid(
                        f"{layout.path.name} has a damaged time in the annotations of record {record + 1}"
                    )
                if place == 0 and labels[:1] in (b"", b"\x14"):
                    origin = float(onset) if record == 0 else origin
                    if may_pause and float(onset) - origin > expected + 1e-6:
                        expected = breaks[record] = float(onset) - origin
                markers += [
                    Marker(round(float(onset) - origin, 9), decode_label(label), float(duration or 0))
                    for label in labels.split(b"\x14")
                    if label
                ]
            expected += layout.record_s
    return markers, breaks


def _blocks(
    layout: _Layout, numbers: list[int], size: int, breaks: dict[int, float], *, digital: bool = False
) -> Iterator[Block]:
    index = 0
    for first, data in layout.chunks():
        decoded = layout.decode(data)
        signals = [decoded[number] for number in numbers]
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # Already among the notes.
            values = np.column_stack([s.digital if digital else s.data for s in signals]).astype(np.float64)
        count = len(values) // size
        starts = [record for record in range(count) if record == 0 or first + record in breaks]
        for start, stop in zip(starts, [*starts[1:], count], strict=True):
            if first + start in breaks:
                index = max(index, round(breaks[first + start] / layout.record_s * size))
            yield Block(index, values[start * size : stop * size])
            index += (stop - start) * size


def _triggers(layout: _Layout, number: int, size: int, breaks: dict[int, float]) -> Iterator[Marker]:
    """BioSemi keeps its trigger inputs in the low 16 bits of the Status channel."""
    if not size:
        return
    previous = None
    for block in _blocks(layout, [number], size, breaks, digital=True):
        codes = block.values[:, 0].astype(np.int64) & _TRIGGER_BITS
        changes = np.diff(codes, prepend=codes[0] if previous is None else previous)
        for row in np.flatnonzero((changes != 0) & (codes != 0)).tolist():
            yield Marker((block.index + row) * layout.record_s / size, str(codes[row]))
        previous = codes[-1]


def _raw(signal: edfio.EdfSignal | edfio.BdfSignal) -> bool:
    return signal.digital_min == signal.digital_max or signal.physical_min == signal.physical_max


def _channel(signal: edfio.EdfSignal | edfio.BdfSignal) -> Channel:
    label, unit = (decode_label(text.encode("latin-1")) for text in (signal.label, signal.physical_dimension))
    return Channel(label.strip(), "count" if _raw(signal) else unit.strip())
