"""Units as files and devices spell them."""

from collections.abc import Sequence

import numpy as np

from biosignals.detectors.base import Floats
from schemas.errors import invalid

_MICROVOLTS = {"nv": 1e-3, "uv": 1.0, "mv": 1e3, "v": 1e6}
_WORDS = {
    "µ": "u",
    "\N{GREEK SMALL LETTER MU}": "u",
    "micro": "u",
    "milli": "m",
    "nano": "n",
    "volts": "v",
    "volt": "v",
}
_STANDARD_GRAVITY = 9.80665
_GRAVITIES = {"g": 1.0, "mg": 1e-3} | dict.fromkeys(("m/s²", "m/s^2", "m/s2"), 1 / _STANDARD_GRAVITY)


def _plain(unit: str) -> str:
    unit = unit.strip().lower()
    for word, short in _WORDS.items():
        unit = unit.replace(word, short)
    return unit


def microvolts_per(unit: str) -> float | None:
    """None for counts and other units with no calibration."""
    return _MICROVOLTS.get(_plain(unit))


def gravities_per(unit: str) -> float | None:
    return _GRAVITIES.get(_plain(unit))


def from_microvolts(microvolts: float, unit: str) -> float | None:
    scale = microvolts_per(unit)
    return None if scale is None else microvolts / scale


def to_first_unit(units: Sequence[str]) -> Floats:
    """The factor that brings each channel to the first one's unit."""
    if len({_plain(unit) for unit in units}) == 1:
        return np.ones(len(units))
    for per in (microvolts_per, gravities_per):
        scales = [scale for scale in map(per, units) if scale is not None]
        if len(scales) == len(units):
            return np.array([scale / scales[0] for scale in scales])
    raise invalid("channel", list(units), "the channels must measure the same quantity")
