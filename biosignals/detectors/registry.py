"""Detectors by name. Each is imported on first use, because scipy takes a second to load."""

import importlib
from collections.abc import Mapping, Sequence
from typing import Any

from biosignals.detectors.base import Detector
from schemas.errors import invalid, one_of, validate

_CLASSES = {
    "level": "level:Level",
    "filter": "filtered:Filtered",
    "beats": "beats:Beats",
    "emg": "emg:Emg",
    "band_power": "spectral:BandPower",
    "spectrum": "spectral:Spectrum",
    "blinks": "blinks:Blinks",
    "winks": "blinks:Winks",
    "eye_moves": "eye_moves:EyeMoves",
    "assr": "assr:Assr",
    "evoked": "evoked:Evoked",
    "spikes": "spikes:Spikes",
    "time_features": "time_features:TimeFeatures",
    "motion": "motion:Motion",
}


def detector_names() -> list[str]:
    return list(_CLASSES)


def detector_class(name: str) -> type[Detector[Any]]:
    if name not in _CLASSES:
        raise invalid("detector", name, one_of(_CLASSES))
    module, attribute = _CLASSES[name].split(":")
    found: type[Detector[Any]] = getattr(importlib.import_module(f"biosignals.detectors.{module}"), attribute)
    return found


def make_detector(
    name: str, settings: Mapping[str, Any], rate_hz: float, units: Sequence[str]
) -> Detector[Any]:
    """Build a detector for channels in `units`, or raise `Invalid`."""
    kind = detector_class(name)
    fewest, most = kind.channel_range
    if not fewest <= len(units) <= most:
        wanted = str(fewest) if fewest == most else f"{fewest} to {most}"
        raise invalid("channel", None, f"{name} takes {wanted} channel(s), and was given {len(units)}")
    if rate_hz <= 0 and name != "level":
        raise invalid("detector", name, "needs a stream with a regular rate; only level takes this one")
    return kind(validate(kind.Settings, settings, "settings"), rate_hz, units)
