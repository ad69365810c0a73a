"""A file's first signal, whole and in microvolts, for an emulator to play."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from biosignals.files.model import Floats, Stream
from biosignals.files.opening import open_file
from biosignals.files.units import microvolts_per
from schemas.errors import Invalid, TooLarge

_MOST_VALUES = 1 << 28
_LONGEST_GAP_S = 10.0


@dataclass(frozen=True)
class Replay:
    """`microvolts` is finite, and shaped (samples, channels). `notes` are those of the file."""

    rate_hz: float
    labels: tuple[str, ...]
    microvolts: Floats
    notes: tuple[str, ...] = ()


def read_for_replay(path: str | Path, *, rate_hz: float | None = None, unit: str | None = None) -> Replay:
    """The voltage channels of the first regular stream that has any.

    `unit` stands in where the file gives none, or only counts. A missing value holds the one before it.
    """
    opened = open_file(path, rate_hz=rate_hz, unit=unit)
    name = opened.path.name
    regular = [stream for stream in opened.streams if stream.is_signal and stream.rate_hz]
    if not regular:
        raise Invalid(f"{name} holds no signal with a regular rate, so there is nothing to replay")
    for stream in regular:
        scales = {n: scale for n, c in enumerate(stream.channels) if (scale := microvolts_per(c.unit))}
        if scales:
            if stream.samples * len(scales) > _MOST_VALUES:
                raise TooLarge(
                    f"{name} has {stream.samples * len(scales)} values, and a replay holds at most "
                    f"{_MOST_VALUES}. Replay an excerpt."
                )
            labels = tuple(stream.channels[number].label for number in scales)
            return Replay(stream.rate_hz, labels, _load(stream, scales), opened.notes)
    stated = regular[0].channels[0].unit
    raise Invalid(
        f"{name} gives its values in {stated or 'no unit'}, and a replay needs a voltage. "
        "Say what one step is with `unit` (--unit): nV, uV, mV or V."
    )


def _load(stream: Stream, scales: dict[int, float]) -> Floats:
    parts, expected = [], None
    longest_gap = round(_LONGEST_GAP_S * stream.rate_hz)
    for block in stream.blocks():
        if expected is not None and block.index > expected:
            parts.append(np.full((min(block.index - expected, longest_gap), len(scales)), np.nan))
        parts.append(block.values[:, list(scales)] * list(scales.values()))
        expected = block.index + len(block.values)
    values = np.concatenate(parts)
    for column in values.T:
        known = np.isfinite(column)
        if not known.any():
            column[:] = 0.0
        elif not known.all():
            column[:] = column[known][np.maximum(np.cumsum(known) - 1, 0)]
    return values
