"""One person's organs: when things happen, and the microvolts that they make.

Everything is a function of the time since the script began. `times_s` always rises, and `places` holds one
number for each electrode, which sets its own noise. Signals are shaped (times, places).
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from node_agents.emulation.noise import BRAIN, MUSCLE, NEURAL, SLOW, TABLE_SIZE, WHITE, Floats, Places, chance
from node_agents.emulation.script import Script

Side = Literal["left", "right"]

_TURN = 2 * np.pi
_BEAT_WINDOW_S = 8.0
_BEAT_GRID_S = np.linspace(0, _BEAT_WINDOW_S, 401)
# P, Q, R, S and T: seconds from R, width, microvolts, and whether the wave shortens with the beat.
_WAVES = (
    (-0.17, 0.022, 130, True),
    (-0.028, 0.008, -110, False),
    (0.0, 0.010, 1100, False),
    (0.029, 0.009, -240, False),
    (0.27, 0.048, 290, True),
)
_CONTRACTED_SHARE = 0.4
_CONTRACTION_DELAY_S = 0.05
_CONTRACTION_RAMP_S = 0.03
_FULL_EFFORT_UV = 600.0
_FULL_FATIGUE_SLOWING = 0.4
_BLINK_SLOT_S = 4.0
_BLINK_S, _WINK_S = 0.32, 0.45
_ASSR_UV = 2.0
_SPIKE_SLOT_S = 0.02
_SPIKE_MARGIN_S = 0.003
# The share of slots in which unit 1 fires (12 Hz), and in which either does (20 Hz).
_SPIKE_SHARES = (0.24, 0.4)
EVOKED_S = 0.45


def _bell(times_s: Floats, at_s: float, width_s: float) -> Floats:
    return np.exp(-0.5 * ((times_s - at_s) / width_s) ** 2)


def _spread(places: Places, low: float) -> Floats:
    """How strongly each electrode picks a source up, from `low` to 1."""
    return low + (1 - low) * chance(places, 0)


def _slots(from_s: float, to_s: float, slot_s: float) -> NDArray[np.int64]:
    return np.arange(math.floor(from_s / slot_s), math.floor(to_s / slot_s) + 1)


def evoked_response(since_s: Floats) -> Floats:
    """P1, N1 and P2 after a click."""
    waves = 2 * _bell(since_s, 0.05, 0.012) - 8 * _bell(since_s, 0.1, 0.018) + 6 * _bell(since_s, 0.18, 0.03)
    return np.where(since_s >= 0, waves, 0.0)


class Heart:
    def __init__(self, script: Script, random: np.random.Generator) -> None:
        self._script = script
        self._sizes = random.uniform(0.85, 1.15, len(_WAVES))
        self._breath_hz = random.uniform(0.2, 0.3)
        self._phases = random.uniform(0, _TURN, 3)
        self._place = random.integers(TABLE_SIZE, size=1)
        self._window = lru_cache(maxsize=8)(self._find_beats)

    def breath(self, times_s: Floats) -> Floats:
        values: Floats = np.sin(_TURN * self._breath_hz * times_s + self._phases[0])
        return values

    def beats(self, from_s: float, to_s: float) -> Floats:
        windows = [self._window(number) for number in _slots(from_s, to_s, _BEAT_WINDOW_S).tolist()]
        beats = np.concatenate([np.empty(0), *windows])
        return beats[(beats >= from_s) & (beats < to_s)]

    def ecg(self, times_s: Floats, places: Places) -> Floats:
        trace = np.zeros(len(times_s))
        beats = self.beats(times_s[0] - 0.8, times_s[-1] + 0.4)
        # Bazett's rule: the QT interval goes with the root of the beat's length.
        stretches = np.sqrt(np.minimum(60 / self._script.heart_bpm.at(beats), 1.5))
        for beat_s, stretch in zip(beats.tolist(), stretches.tolist(), strict=True):
            first, end = times_s.searchsorted((beat_s - 0.3 * stretch, beat_s + 0.55 * stretch))
            if first < end:
                at, width, size, shortens = _WAVE_COLUMNS
                scale = np.where(shortens, stretch, 1.0)
                distance = (times_s[first:end, None] - beat_s - at * scale) / (width * scale)
                trace[first:end] += np.exp(-0.5 * distance**2) @ (size * self._sizes)
        breath = self.breath(times_s)
        trace = trace * (1 + 0.04 * breath) + 40 * breath + 25 * SLOW.at(times_s, self._place)[:, 0]
        leads: Floats = trace[:, None] * _spread(places, 0.8) + 6 * WHITE.at(times_s, places)
        return leads

    def _find_beats(self, window: int) -> Floats:
        """A beat falls wherever the integral of the rate passes a whole number."""
        times_s = window * _BEAT_WINDOW_S + _BEAT_GRID_S
        # Breathing, the baroreflex and chance move the beats, and move them less as the rate rises.
        sway = 0.018 * self.breath(times_s) + 0.03 * np.sin(_TURN * 0.1 * times_s + self._phases[1])
        sway += 0.008 * SLOW.at(times_s, self._place + 999)[:, 0]
        count = self._script.heart_bpm.integral(times_s) / 60 + sway + self._phases[2] / _TURN
        return np.interp(np.arange(math.ceil(count[0]), math.ceil(count[-1])), count, times_s)


_WAVE_COLUMNS = np.array(_WAVES, float).T


class Muscle:
    def __init__(self, script: Script, random: np.random.Generator) -> None:
        self._script = script
        self._speed, self._size = random.uniform(0.92, 1.08, 2)

    def contractions(self, from_s: float, to_s: float) -> Floats:
        """The start and end of each contraction that starts within the span."""
        script, found = self._script, [np.empty((0, 2))]
        for stage in np.flatnonzero(
            (script.effort > 0) & (script.ends_s > from_s) & (script.starts_s < to_s)
        ):
            first_s, period_s = script.starts_s[stage] + _CONTRACTION_DELAY_S, script.period_s[stage]
            low, high = max(from_s, first_s), min(to_s, script.ends_s[stage])
            starts = first_s + period_s * _slots(low - first_s, high - first_s, period_s)
            starts = starts[(starts >= low) & (starts < high)]
            ends = np.minimum(starts + _CONTRACTED_SHARE * period_s, script.ends_s[stage])
            found.append(np.stack([starts, ends], axis=1))
        return np.concatenate(found)

    def cycle(self, times_s: Floats) -> tuple[Floats, Floats]:
        """The effort, and the angle of the limb's cycle."""
        script, stage = self._script, self._script.stage_at(times_s)
        return script.effort[stage], _TURN * (times_s - script.starts_s[stage]) / script.period_s[stage]

    def emg(self, times_s: Floats, places: Places) -> Floats:
        script, stage = self._script, self._script.stage_at(times_s)
        since = times_s - script.starts_s[stage] - _CONTRACTION_DELAY_S
        into = since % script.period_s[stage]
        left = np.minimum(_CONTRACTED_SHARE * script.period_s[stage] - into, script.ends_s[stage] - times_s)
        shape = np.clip(np.minimum(into, left) / _CONTRACTION_RAMP_S, 0, 1) * (since >= 0)
        envelope = 5 + _FULL_EFFORT_UV * self._size * script.effort[stage] * shape
        # Tired fibres conduct more slowly, which compresses the whole spectrum.
        slowed_s = self._speed * (times_s - _FULL_FATIGUE_SLOWING * script.fatigue.integral(times_s))
        bursts: Floats = MUSCLE.at(slowed_s, places) * envelope[:, None] * _spread(places, 0.8)
        return bursts


class Brain:
    def __init__(self, script: Script, random: np.random.Generator) -> None:
        self._script = script
        self.alpha_hz = float(random.uniform(9.5, 10.7))
        self._alpha_uv = random.uniform(22, 30)
        self._places = random.integers(TABLE_SIZE, size=3)

    def eeg(self, times_s: Floats, places: Places) -> Floats:
        script, stage = self._script, self._script.stage_at(times_s)
        waxing, wandering = SLOW.at(times_s, self._places[:2]).T
        size = (2 + self._alpha_uv * script.alpha.at(times_s)) * (1 + 0.15 * waxing)
        shared = size * np.sin(_TURN * self.alpha_hz * times_s + wandering)
        shared += 5 * BRAIN.at(times_s, self._places[2:])[:, 0]
        shared += _ASSR_UV * np.sin(_TURN * script.tone_hz[stage] * (times_s - script.starts_s[stage]))
        signals: Floats = shared[:, None] * _spread(places, 0.75)
        signals += 7 * BRAIN.at(times_s, places) + 0.7 * WHITE.at(times_s, places)
        return signals


class Eyes:
    """Every four seconds hold one blink; two in three of them also hold a wink, left and right by turns."""

    def __init__(self, script: Script, random: np.random.Generator) -> None:
        self._script = script
        self._size_uv = random.uniform(220, 300)
        self._place = int(random.integers(TABLE_SIZE))

    def blinks(self, from_s: float, to_s: float) -> Floats:
        slots = _slots(from_s, to_s, _BLINK_SLOT_S)
        return self._while_open(slots * _BLINK_SLOT_S + 0.5 + 1.4 * chance(slots, self._place), from_s, to_s)

    def winks(self, from_s: float, to_s: float, side: Side) -> Floats:
        slots = _slots(from_s, to_s, _BLINK_SLOT_S)
        slots = slots[slots % 3 == (side == "right")]
        peaks = slots * _BLINK_SLOT_S + 3 + 0.4 * chance(slots, self._place + 999)
        return self._while_open(peaks, from_s, to_s)

    def eog(self, times_s: Floats, side: Side | None) -> Floats:
        """The eyelids alone, as one trace. A wink reaches the other side weakly."""
        span = times_s[0] - _WINK_S, times_s[-1] + _WINK_S
        movements = [(self.blinks(*span), _BLINK_S, 1.0)]
        if side:
            sides: Sequence[Side] = ("left", "right")
            movements += [(self.winks(*span, eye), _WINK_S, 1.0 if eye == side else 0.1) for eye in sides]
        trace = np.zeros(len(times_s))
        for peaks, duration_s, size in movements:
            for peak_s in peaks:
                first, end = times_s.searchsorted((peak_s - 0.35 * duration_s, peak_s + 0.65 * duration_s))
                since = (times_s[first:end] - peak_s) / duration_s
                # A lid closes faster than it opens.
                angle = np.pi / 2 * since / np.where(since < 0, 0.35, 0.65)
                trace[first:end] += size * self._size_uv * np.cos(angle) ** 2
        return trace

    def _while_open(self, peaks: Floats, from_s: float, to_s: float) -> Floats:
        is_open = ~self._script.eyes_closed[self._script.stage_at(peaks)]
        peaks_s: Floats = peaks[is_open & (peaks >= from_s) & (peaks < to_s)]
        return peaks_s


def _firing(slots: NDArray[np.int64], places: Places) -> tuple[Floats, NDArray[np.int64]]:
    """Each slot holds at most one spike: its trough's time, and its unit or 0."""
    draw = chance(slots[:, None], places)
    units = np.where(draw < _SPIKE_SHARES[0], 1, np.where(draw < _SPIKE_SHARES[1], 2, 0))
    within_s = chance(slots[:, None], places + TABLE_SIZE // 2) * (_SPIKE_SLOT_S - 2 * _SPIKE_MARGIN_S)
    return slots[:, None] * _SPIKE_SLOT_S + _SPIKE_MARGIN_S + within_s, units


def spike_times(from_s: float, to_s: float, place: int) -> tuple[Floats, NDArray[np.int64]]:
    troughs, units = _firing(_slots(from_s, to_s, _SPIKE_SLOT_S), np.array([place]))
    wanted = (units > 0) & (troughs >= from_s) & (troughs < to_s)
    return troughs[wanted], units[wanted]


def spikes(times_s: Floats, places: Places) -> Floats:
    """A large narrow unit and a small broad one, in 8 µV rms of noise."""
    slots = _slots(times_s[0], times_s[-1], _SPIKE_SLOT_S)
    troughs, units = _firing(slots, places)
    row = np.floor(times_s / _SPIKE_SLOT_S).astype(np.int64) - slots[0]
    since, unit = times_s[:, None] - troughs[row], units[row]
    signals = 8 * NEURAL.at(times_s, places).astype(np.float64)
    near = np.abs(since) < _SPIKE_MARGIN_S
    for number, trough_uv, width_s, rebound_uv in ((1, 170, 0.00013, 55), (2, 95, 0.00021, 45)):
        within = near & (unit == number)
        signals[within] += rebound_uv * _bell(since[within], 3.5 * width_s, 1.6 * width_s)
        signals[within] -= trough_uv * _bell(since[within], 0, width_s)
    return signals
