"""The figures of a phase, and their spread across subjects."""

import statistics
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from schemas.base import Json

#: The phase of a recording that has none.
WHOLE = "all"
BAND_NAMES = ("delta", "theta", "alpha", "beta", "gamma")


class Figure(NamedTuple):
    #: The kind of source that gives it.
    kind: str
    title: str
    unit: str
    decimals: int

    def text(self, value: float | None) -> str:
        if value is None:
            return "–"
        shown = round(100 * value if self.unit == "%" else value, self.decimals)
        return f"{shown + 0.0:.{self.decimals}f}"

    def spread_text(self, spread: Json | None) -> str:
        if not spread or spread["sd"] is None:
            return self.text(spread["mean"] if spread else None)
        return f"{self.text(spread['mean'])} ± {self.text(spread['sd'])}"


FIGURES = {
    "heart_mean_bpm": Figure("heart", "Mean rate", "bpm", 0),
    "heart_peak_bpm": Figure("heart", "Peak", "bpm", 0),
    "heart_recovery_bpm": Figure("heart", "60 s fall", "bpm", 0),
    "rmssd_ms": Figure("heart", "RMSSD", "ms", 0),
    "sdnn_ms": Figure("heart", "SDNN", "ms", 0),
    "emg_rms_uv": Figure("emg", "EMG", "µV", 0),
    "contractions": Figure("emg", "Contractions", "", 0),
    "emg_median_hz": Figure("emg", "Median", "Hz", 0),
    "fatigue_hz_per_min": Figure("emg", "Fatigue", "Hz/min", 1),
    **{f"{band}_uv2": Figure("eeg", band.title(), "µV²", 1) for band in BAND_NAMES},
    "activity_g": Figure("accel", "Activity", "g", 2),
    "cadence_per_min": Figure("accel", "Cadence", "/min", 0),
    "good_share": Figure("", "Good", "%", 0),
}


def no_figures() -> Json:
    return dict.fromkeys((*FIGURES, "zones_s"))


def rounded(figures: Mapping[str, object]) -> Json:
    def short(value: object) -> object:
        if isinstance(value, list):
            return [short(each) for each in value]
        return float(f"{value:.6g}") if isinstance(value, float) else value

    return {name: short(value) for name, value in figures.items()}


def spread(values: Iterable[float | None]) -> Json:
    """`sd` is the sample's. A subject with no value is not counted in `n`."""
    known = [value for value in values if value is not None]
    if not known:
        return {"mean": None, "sd": None, "min": None, "max": None, "n": 0}
    mean = statistics.fmean(known)
    squares = sum((value - mean) ** 2 for value in known)
    sd = (squares / (len(known) - 1)) ** 0.5 if len(known) > 1 else None
    return rounded({"mean": mean, "sd": sd, "min": min(known), "max": max(known), "n": len(known)})


def across_subjects(by_phase: Mapping[str, Sequence[Json]]) -> list[Json]:
    """Each subject counts once in a phase, however much data they have."""
    return [
        {"phase": phase, "figures": {name: spread(row[name] for row in rows) for name in FIGURES}}
        for phase, rows in by_phase.items()
    ]
