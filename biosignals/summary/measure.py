"""All that one source gave: by phase, and second by second."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from statistics import fmean

import numpy as np
from numpy.typing import NDArray

from biosignals.detectors.base import Floats
from biosignals.summary.heart import HeartTally, is_plausible
from biosignals.summary.sources import STRAP_TYPES, Source
from biosignals.summary.spans import Phases, Span
from biosignals.summary.tallies import Tally, power_of
from schemas.base import Json

_RECOVERY_S = 60.0
#: The rates at the two ends of a recovery are means over this long, of which half must be good.
_RECOVERY_WINDOW_S = 5.0
_RATE = "heart_bpm"


class Grid:
    """A weighted mean for each second of the recording."""

    def __init__(self, duration_s: float) -> None:
        self.length = math.ceil(duration_s)
        self._sums: defaultdict[str, Floats] = defaultdict(lambda: np.zeros((2, self.length)))

    def add(self, name: str, times_s: Floats, values: Floats) -> None:
        known = np.isfinite(values) & (times_s >= 0) & (times_s < self.length)
        seconds, (sums, weights) = times_s[known].astype(np.intp), self._sums[name]
        np.add.at(sums, seconds, values[known] ** power_of(name))
        np.add.at(weights, seconds, 1.0)

    def add_span(self, name: str, from_s: float, to_s: float, value: float) -> None:
        for second in range(max(0, math.floor(from_s)), min(self.length, math.ceil(to_s))):
            weight = min(to_s, second + 1) - max(from_s, second)
            self._sums[name][:, second] += (weight * value, weight)

    def mean(self, name: str, from_s: float, to_s: float) -> float | None:
        """Of spans, over the whole seconds between two times."""
        seconds = slice(max(0, math.ceil(from_s)), max(0, math.floor(to_s)))
        total, weight = self._sums[name][:, seconds].sum(axis=1).tolist()
        return total / weight if weight >= (to_s - from_s) / 2 else None

    def columns(self) -> dict[str, Floats]:
        """NaN where there was nothing."""
        return {
            name: (sums / np.where(weights > 0, weights, np.nan)) ** (1 / power_of(name))
            for name, (sums, weights) in self._sums.items()
            if weights.any()
        }


class Measure:
    def __init__(self, source: Source, phases: Phases, duration_s: float, max_bpm: float | None) -> None:
        self.source, self.grid = source, Grid(duration_s)
        #: When the subject had its device.
        self.worn: set[tuple[float, float]] = set()
        #: Of a feature's value.
        self.unit = ""
        self._phases = phases
        self._hearts: defaultdict[str, HeartTally] = defaultdict(lambda: HeartTally(max_bpm))
        self._tallies: defaultdict[str, Tally] = defaultdict(lambda: Tally(source.kind))
        self._seconds: defaultdict[str, defaultdict[str, float]] = defaultdict(lambda: defaultdict(float))

    def count(self, times_s: Floats, step_s: float, masks: Mapping[str, NDArray[np.bool_]]) -> None:
        """Which samples were good, bad and blanked."""
        for label, part in self._phases.cut(times_s):
            for verdict, mask in masks.items():
                self._seconds[label][verdict] += step_s * int(np.count_nonzero(mask[part]))

    def add(self, times_s: Floats, series: Mapping[str, Floats], margin_s: float) -> None:
        """Each value comes from the samples within `margin_s` of it, which must all be of one phase."""
        for name, values in series.items():
            self.grid.add(name, times_s, values)
        for label, part in self._phases.cut(times_s, margin_s):
            self._tallies[label].add(times_s[part], {name: values[part] for name, values in series.items()})

    def add_events(self, times_s: Sequence[float]) -> None:
        labels = Counter(span.label for time_s in times_s for span in self._phases.between(time_s, time_s))
        for label, count in labels.items():
            self._tallies[label].events += count

    def add_interval(self, end_s: float, interval_s: float) -> None:
        if interval_s > 0 and (label := self._cover(end_s, interval_s, 60 / interval_s)):
            self._hearts[label].add_interval(end_s, interval_s)

    def add_rate(self, end_s: float, for_s: float, bpm: float) -> None:
        if label := self._cover(end_s, for_s, bpm):
            self._hearts[label].add_rate(bpm, for_s)

    def result(self, label: str) -> Json | None:
        """None where the subject did not have the device in this phase."""
        spans, source, seconds = self._phases.by_label[label], self.source, self._seconds[label]
        if not (worn_s := sum(span.overlap_s(*worn) for span in spans for worn in self.worn)):
            return None
        good_s, bad_s = seconds["good"], seconds["bad"]
        if source.method in STRAP_TYPES:
            good_s, bad_s = seconds["beating"], seconds["implausible"]
        elif source.kind == "heart":
            # A clean lead in which no beat can be trusted is not good data.
            good_s, bad_s = min(good_s, seconds["beating"]), bad_s + max(0.0, good_s - seconds["beating"])
        good_s = min(good_s, worn_s)
        times = {"good_s": good_s, "bad_s": bad_s, "blanked_s": seconds["blanked"]}
        times["missing_s"] = max(0.0, worn_s - sum(times.values()))
        if source.kind == "heart":
            figures = self._hearts[label].figures() | {"heart_recovery_bpm": self._recovery(spans)}
        else:
            figures = self._tallies[label].figures() | (
                {"unit": self.unit} if source.kind == "feature" else {}
            )
        times = {key: round(value, 3) for key, value in times.items()}
        return {"source": source.name, "kind": source.kind, "good_share": good_s / worn_s, **times, **figures}

    def _cover(self, end_s: float, for_s: float, bpm: float) -> str | None:
        """Count the time. Gives its phase, if the rate can be a heart's and the time lies in only one."""
        start_s, plausible = end_s - for_s, is_plausible(bpm)
        spans = self._phases.between(start_s, end_s)
        for span in spans:
            self._seconds[span.label]["beating" if plausible else "implausible"] += span.overlap_s(
                start_s, end_s
            )
        if not plausible:
            return None
        self.grid.add_span(_RATE, start_s, end_s, bpm)
        return next((span.label for span in spans if span.start_s <= start_s and end_s <= span.end_s), None)

    def _recovery(self, spans: Sequence[Span]) -> float | None:
        """The mean fall, over those spans that last long enough and come straight after a faster phase."""
        falls = []
        for span in spans:
            before = self._phases.between(span.start_s - 1e-6, span.start_s - 1e-6)
            if not before or span.end_s - span.start_s < _RECOVERY_S - 1e-3:
                continue
            until_s = min(span.start_s + _RECOVERY_S + _RECOVERY_WINDOW_S / 2, span.end_s)
            first = self.grid.mean(_RATE, span.start_s - _RECOVERY_WINDOW_S, span.start_s)
            last = self.grid.mean(_RATE, until_s - _RECOVERY_WINDOW_S, until_s)
            faster, slower = (
                self._hearts[each.label].figures()["heart_mean_bpm"] for each in (before[0], span)
            )
            if first and last and faster and slower and faster > slower:
                falls.append(first - last)
        return fmean(falls) if falls else None
