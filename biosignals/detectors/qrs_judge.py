"""Whether a peak is a beat, given the beats before it.

A small network weighs ratios of size, likeness to recent beats, and timing. `tests/benchmarks/fit_beats.py`
fits it, and must be run again whenever a feature here or in `qrs_peaks` changes.
"""

import json
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from statistics import median

import numpy as np

from biosignals.detectors.base import Floats
from biosignals.detectors.qrs_peaks import Peak

WEIGHTS = Path(__file__).with_name("qrs_weights.json")
_RECENT = 9
_TEMPLATES = 4
_SAME_SHAPE = 0.35
_RIVAL_FEATURES = 8
_TRUSTED_ODDS = 2.0
_GOOD_CLUTTER, _GOOD_DISTANCE, _GOOD_DOUBT = 0.45, 0.5, 0.5

Layers = Sequence[tuple[Floats, Floats]]


@cache
def fitted_layers() -> Layers:
    return [
        (np.array(layer["weights"]), np.array(layer["biases"])) for layer in json.loads(WEIGHTS.read_text())
    ]


def log_odds(layers: Layers, features: Sequence[float]) -> float:
    values = np.array(features)
    for weights, biases in layers[:-1]:
        values = np.maximum(values @ weights + biases, 0.0)
    return float((values @ layers[-1][0] + layers[-1][1])[0])


@dataclass
class _Template:
    wave: Floats
    weight: float = 1.0


@dataclass(frozen=True)
class _Likeness:
    """To one template, at the best shift. `distance` is 0 for the same wave and 1 for an unrelated one."""

    template: _Template
    shift: int
    distance: float
    correlation: float


class BeatMemory:
    """Recent beats' sizes, shapes and intervals, and the features of a new peak against them."""

    def __init__(self) -> None:
        self._sizes: deque[tuple[float, float, float]] = deque(maxlen=_RECENT)
        self._typical: list[float] = []
        self._intervals: deque[float] = deque(maxlen=_RECENT)
        self._interval_s, self._irregularity = 0.8, 0.5
        self._templates: list[_Template] = []
        self.last_beat_s = -math.inf
        # The same, or that of a beat supposed in a gap.
        self._last_s = -math.inf
        self._trusted_s = -math.inf
        self._after_gap = True
        self._last_odds = self._mean_odds = 0.0
        self._passed_over = -8.0
        self._mean_distance = 0.5
        # About how many of the last ten beats' decisions were wrong, by the network's own odds.
        self._doubt = 0.0
        # The recent height of what was not a beat, as a share of a beat's.
        self._clutter = 0.3

    @property
    def trustworthy(self) -> bool:
        """Whether the last beat was clear, like those before it, and among few close calls."""
        clear = self._last_odds > _TRUSTED_ODDS and self._clutter < _GOOD_CLUTTER
        return clear and self._mean_distance <= _GOOD_DISTANCE and self._doubt < _GOOD_DOUBT

    def resume(self, time_s: float) -> None:
        """After a gap, suppose that the rhythm went on: its T waves did."""
        if self._intervals:
            self._last_s += (time_s - self._last_s) // self._interval_s * self._interval_s
        self._after_gap = True

    def features(self, peak: Peak, time_s: float, rivals: Sequence[tuple[Peak, float]] | None) -> list[float]:
        """`rivals` are the peaks just after it, or None while they are not yet known."""
        since = max(0.05, min(time_s - self._last_s, 4.0))
        alike = self._likenesses(peak)
        usual = alike[0] if alike else None
        best = min(alike, key=lambda likeness: likeness.distance, default=None)
        phase = min(time_s - self._trusted_s, 8.0) / self._interval_s
        return [
            *peak.context,
            _log(peak.sharp, peak.height),
            _log(peak.wide, peak.height),
            *self._against_typical(peak),
            _log(peak.height, self._sizes[-1][0]) if self._sizes else 0.0,
            _log(peak.height, min(size[0] for size in self._sizes)) if self._sizes else 0.0,
            *((math.sqrt(usual.distance), usual.correlation) if usual else (0.7, 0.7)),
            *((math.sqrt(best.distance), math.log1p(best.template.weight)) if best else (0.7, 0.0)),
            self._mean_distance,
            self._clutter,
            len(self._sizes) / _RECENT,
            math.log(since),
            math.exp(-since / 0.2),
            _log(since, self._interval_s),
            self._off_beat(since),
            math.cos(2 * math.pi * phase) / max(1.0, phase) ** 0.5,
            math.log(self._interval_s),
            _log(self._intervals[-1], self._interval_s) if self._intervals else 0.0,
            self._irregularity,
            self._last_odds,
            self._mean_odds,
            self._passed_over,
            self._after_gap,
            rivals is not None,
            *self._rival(peak, time_s, rivals or ()),
        ]

    def accept(self, peak: Peak, time_s: float, odds: float) -> None:
        if not self._after_gap and time_s - self._last_s < 3:
            self._intervals.append(time_s - self._last_s)
            self._interval_s = median(self._intervals)
            errors = [self._off_beat(interval) for interval in self._intervals]
            self._irregularity = (sum(errors) + 0.5 * (_RECENT - len(errors))) / _RECENT
        self._last_s, self._after_gap, self._passed_over = time_s, False, -8.0
        self.last_beat_s = time_s
        self._doubt = 0.9 * self._doubt + _chance_of_error(odds)
        self._last_odds = min(odds, 5.0)
        self._mean_odds += 0.2 * (self._last_odds - self._mean_odds)
        if odds > _TRUSTED_ODDS:
            self._trusted_s = time_s
        self._sizes.append((peak.height, peak.sharp, peak.wide))
        self._typical = [median(sizes) for sizes in zip(*self._sizes, strict=True)]
        self._learn_shape(peak)

    def reject(self, peak: Peak, odds: float) -> None:
        self._doubt += _chance_of_error(odds)
        self._passed_over = max(self._passed_over, odds)
        if self._typical:
            share = min(peak.height / self._typical[0], 2.0)
            self._clutter += (0.3 if share > self._clutter else 0.08) * (share - self._clutter)

    def _learn_shape(self, peak: Peak) -> None:
        self._clutter *= 0.93
        best = min(self._likenesses(peak), key=lambda likeness: likeness.distance, default=None)
        for template in self._templates:
            template.weight *= 0.95
        if best:
            self._mean_distance += 0.15 * (math.sqrt(best.distance) - self._mean_distance)
        if best and best.distance < _SAME_SHAPE:
            best.template.weight += 1
            best.template.wave += (peak.shapes[best.shift] - best.template.wave) / min(
                best.template.weight, 10
            )
        else:
            self._templates[_TEMPLATES - 1 :] = [_Template(peak.shapes[len(peak.shapes) // 2].copy())]
        self._templates.sort(key=lambda template: -template.weight)

    def _likenesses(self, peak: Peak) -> list[_Likeness]:
        if not self._templates:
            return []
        waves = np.array([template.wave for template in self._templates])
        products = peak.shapes @ waves.T
        own, theirs = np.square(peak.shapes).sum(axis=1), np.square(waves).sum(axis=1)
        found = []
        for column, shift in enumerate(products.argmax(axis=0).tolist()):
            product, a, b = float(products[shift, column]), float(own[shift]), float(theirs[column])
            distance = max(0.0, 1 - 2 * product / (a + b + 1e-300))
            found.append(
                _Likeness(self._templates[column], shift, distance, product / math.sqrt(a * b + 1e-300))
            )
        return found

    def _against_typical(self, peak: Peak) -> list[float]:
        sizes = (peak.height, peak.sharp, peak.wide)
        return [_log(*pair) for pair in zip(sizes, self._typical or sizes, strict=True)]

    def _off_beat(self, since_s: float) -> float:
        return min(abs(math.log(since_s / self._interval_s)), 0.7)

    def _rival(self, peak: Peak, time_s: float, rivals: Sequence[tuple[Peak, float]]) -> list[float]:
        if not rivals:
            return [0.0] * _RIVAL_FEATURES
        rival, rival_s = max(rivals, key=lambda pair: pair[0].sharp)
        alike = self._likenesses(rival)
        return [
            1.0,
            rival_s - time_s,
            _log(rival.height, peak.height),
            _log(rival.sharp, peak.sharp),
            self._against_typical(rival)[1],
            math.sqrt(alike[0].distance) if alike else 0.7,
            self._off_beat(min(rival_s - self._last_s, 4.0)),
            self._off_beat(rival_s - time_s),
        ]


def _chance_of_error(odds: float) -> float:
    return 1 / (1 + math.exp(min(abs(odds), 30.0)))


def _log(size: float, other: float) -> float:
    return max(-3.0, min(3.0, math.log((size + 1e-300) / (other + 1e-300))))
