"""What an outlet sends, made from what the hub tells. No I/O."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from biosignals.loops.features import Reading
from gateway.live.samples import choose_columns, runs
from schemas.base import Json
from schemas.outlets import OutletSpec
from schemas.streams import Block, Stream

#: XDF's spellings, which LSL's readers know.
_UNITS = {"uV": "microvolts", "mV": "millivolts", "V": "volts"}
_BIOPOTENTIALS = ("eeg", "ecg", "emg", "eog")


@dataclass(frozen=True)
class Layout:
    """All that LSL fixes when an outlet opens."""

    type: str
    rate_hz: float
    #: Each one's label, unit and type.
    channels: tuple[tuple[str, str, str], ...]
    is_text: bool = False


@dataclass(frozen=True)
class Chunk:
    layout: Layout
    values: NDArray[np.float64] | list[list[str]]
    #: On the gateway's clock: each row is `offsets_s` after `time_ns`.
    time_ns: int
    offsets_s: NDArray[np.float64]


def stream_layout(spec: OutletSpec, stream: Stream) -> Layout:
    chosen = [stream.channels[at] for at in choose_columns(spec.channels, stream.labels, str(spec.stream))]
    types = [each.type.upper() if each.type in _BIOPOTENTIALS else each.type for each in chosen]
    # Many programs look only for the type EEG, and LSL has none for a mixture.
    shared = types[0] if len(set(types)) == 1 and types[0] != "misc" else None
    default = shared or ("EEG" if str(spec.stream).endswith("/exg") else "misc")
    channels = tuple(
        (each.label, _UNITS.get(each.unit, each.unit), kind) for each, kind in zip(chosen, types, strict=True)
    )
    return Layout(spec.type or default, stream.rate_hz, channels)


def feature_layout(spec: OutletSpec, unit: str, extras: Sequence[str]) -> Layout:
    channels = ((str(spec.feature), _UNITS.get(unit, unit), "misc"), *((name, "", "misc") for name in extras))
    return Layout(spec.type or "Feature", 0.0, channels)


def marker_layout(spec: OutletSpec) -> Layout:
    return Layout(spec.type or "Markers", 0.0, (("marker", "", "Marker"),), is_text=True)


def stream_chunks(spec: OutletSpec, blocks: Sequence[Block]) -> Iterator[Chunk]:
    for run in runs(blocks):
        stream, first_ns = run[0].stream, run[0].time_ns
        columns = choose_columns(spec.channels, stream.labels, str(spec.stream))
        values = stream.physical(np.concatenate([block.counts for block in run]))[:, columns]
        offsets_s = [(block.time_ns - first_ns) / 1e9 + _offsets_s(block) for block in run]
        yield Chunk(stream_layout(spec, stream), values, first_ns, np.concatenate(offsets_s))


def value_chunks(layout: Layout, readings: Sequence[Reading]) -> Iterator[Chunk]:
    for reading in (each for each in readings if len(each.output.values)):
        output, first_ns = reading.output, reading.block.time_ns
        values = np.full((len(output.values), len(layout.channels)), np.nan)
        values[:, 0] = output.values
        for column, (name, _, _) in enumerate(layout.channels[1:], 1):
            if count := len(series := output.extras.get(name, ())):
                values[-count:, column] = series
        offsets_ns = [reading.time_ns(position) - first_ns for position in output.positions.tolist()]
        yield Chunk(layout, values, first_ns, np.array(offsets_ns) / 1e9)


def marker_chunk(layout: Layout, label: str, time_ns: int) -> Chunk:
    return Chunk(layout, [[label]], time_ns, np.zeros(1))


def marker_of(event: Json, subject: str | None) -> tuple[str, int] | None:
    """Its text and time, where the event is one that an outlet of markers sends."""
    if event.get("resent") or (subject and event.get("subject") not in (None, subject)):
        return None
    if event["type"] == "stimulation" and event.get("outcome") == "delivered":
        return f"stimulation/{event['device']}", event.get("began_ns") or event["time_ns"]
    if event["type"] in ("marker", "phase"):
        return f"{'phase/' * (event['type'] == 'phase')}{event['label']}", event["time_ns"]
    return None


def _offsets_s(block: Block) -> NDArray[Any]:
    return (
        np.arange(len(block)) / block.true_rate_hz if block.offsets_s is None else np.array(block.offsets_s)
    )
