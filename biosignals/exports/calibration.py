"""Fitting a channel to EDF's integers, and to the eight characters that state each end of its range."""

import decimal
from dataclasses import dataclass

import numpy as np

from biosignals.exports.parts import Part
from biosignals.exports.survey import Survey
from schemas.streams import Stream

_WIDTH = 8
_CANDIDATES = 4096
_CLOSE_COUNTS = 0.001


@dataclass(frozen=True)
class Calibration:
    """A value is stored as (value − `offset`) / `step`, rounded."""

    step: float
    offset: float
    digital: tuple[int, int]
    physical: tuple[str, str]
    #: Whether `step` is the device's own, so that the integers are counts.
    counted: bool

    def error(self, low: float, high: float) -> float:
        """The most that the header's short numbers move a value between these two."""
        (least, most), (bottom, top) = self.digital, map(float, self.physical)
        stored = (np.array([low, high]) - self.offset) / self.step
        return float(np.abs(bottom + (stored - least) * (top - bottom) / (most - least) - [low, high]).max())


def calibrate(part: Part, survey: Survey) -> tuple[int, list[Calibration]]:
    """16 bits where the converter and the counts allow, and else 24."""
    streams = [segment.stream for segment in part.segments]
    ranges = list(enumerate(value_ranges(part, survey)))
    if all((stream.bits or 16) <= 16 for stream in streams):
        narrow = [_counted(streams, at, low, high, 16) for at, (low, high) in ranges]
        if all(narrow):
            return 16, list(filter(None, narrow))
    return 24, [_counted(streams, at, low, high, 24) or _stretched(low, high) for at, (low, high) in ranges]


def value_ranges(part: Part, survey: Survey) -> list[tuple[float, float]]:
    lows = np.min([survey[segment].low for segment in part.segments], axis=0).tolist()
    highs = np.max([survey[segment].high for segment in part.segments], axis=0).tolist()
    return [(low, high) if low <= high else (0.0, 0.0) for low, high in zip(lows, highs, strict=True)]


def _counted(streams: list[Stream], at: int, low: float, high: float, bits: int) -> Calibration | None:
    """In counts of the highest gain, from which those of any lower gain come back by rounding."""
    finest = min((stream.channels[at] for stream in streams), key=lambda channel: abs(channel.scale))
    step, offset, limit = finest.scale, finest.offset, 2 ** (bits - 1)
    if not step or any(stream.dtype.startswith("float") for stream in streams):
        return None
    least, most = sorted(np.rint([(low - offset) / step, (high - offset) / step]).tolist())
    if least < -limit or most >= limit:
        return None
    digital = (
        _end(min(int(least), -1), -limit, step, offset),
        _end(max(int(most), 1), limit - 1, step, offset),
    )
    bottom, top = (_short(count * step + offset, decimal.ROUND_HALF_EVEN) for count in digital)
    return Calibration(step, offset, digital, (bottom, top), True) if float(bottom) != float(top) else None


def _end(needed: int, limit: int, step: float, offset: float) -> int:
    """The count, as near the limit as may be, whose value eight characters state most nearly."""
    inward = 1 if limit < 0 else -1
    near = np.arange(min(_CANDIDATES, abs(limit - needed) + 1)) * inward
    spread = np.linspace(limit, needed, _CANDIDATES).astype(np.int64)
    counts = np.concatenate([limit + near, spread, needed - near])
    values = counts * step + offset
    whole_digits = np.floor(np.log10(np.maximum(np.abs(values), 1))) + 1 + (values < 0)
    places = 10.0 ** np.where(
        whole_digits > _WIDTH, 4 - whole_digits, np.maximum(_WIDTH - 1 - whole_digits, 0)
    )
    errors = np.abs(np.rint(values * places) / places - values) / abs(step)
    return int(counts[np.argmin(np.maximum(errors, _CLOSE_COUNTS))])


def _stretched(low: float, high: float) -> Calibration:
    """The channel's own range, over all 24 bits."""
    margin = (abs(low) or 1.0) if high - low < 1e-90 else 0.0
    bottom, top = _short(low - margin, decimal.ROUND_FLOOR), _short(high + margin, decimal.ROUND_CEILING)
    step = (float(top) - float(bottom)) / (2**24 - 1)
    return Calibration(step, float(bottom) + 2**23 * step, (-(2**23), 2**23 - 1), (bottom, top), False)


def _short(value: float, rounding: str) -> str:
    """With as many digits as fit, and an exponent only where that gives more."""
    for digits in range(_WIDTH, 0, -1):
        number = decimal.Context(digits, rounding).create_decimal(repr(value)).normalize()
        for text in (f"{number:f}", f"{number:E}"):
            if len(text) <= _WIDTH:
                return text
    raise AssertionError("one digit and an exponent always fit")
