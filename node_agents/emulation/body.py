"""The person whom emulators measure, and what one device's electrodes pick up from them.

All times are `time.monotonic()`. Spans include their start and not their end.
"""

import zlib
from collections import deque
from collections.abc import Mapping, Sequence
from typing import cast, get_args
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from node_agents.emulation import physiology
from node_agents.emulation.base import Setup
from node_agents.emulation.noise import SLOW, TABLE_SIZE, WHITE, Floats, Places, chance
from node_agents.emulation.physiology import EVOKED_S, Brain, Eyes, Heart, Muscle, Side
from node_agents.emulation.replay import load_replay, resample
from node_agents.emulation.script import Script
from schemas.emulation import Signal, Stage

SINE_HZ, SINE_UV = 10.0, 100.0
_FORCE_PERIOD_S = 8.0
_LEVER_SLOT_S, _LEVER_HELD_S = 2.0, 0.5
_REMEMBERED_S = 30.0
_MOST_EVENTS = 4096
_AHEAD_S = 0.5
_MOST_VALUES_AHEAD = 1 << 14
# Devices that bring one script within this time were started together.
_TOGETHER_S = 5.0
_SIDES: Mapping[str, Side | None] = {"eog": None, "eog-left": "left", "eog-right": "right"}
_ON_THE_HEAD = ("eeg", *_SIDES)
_NOT_ELECTRODES = ("force", "lever", "clock")


class Body:
    """Its methods that end in `_between` give the truth that a detector should find."""

    def __init__(self, setup: Setup) -> None:
        self._seed = [setup.emulation.seed, zlib.crc32((setup.subject or setup.name).encode())]
        self.devices = {setup.name}
        self.clicks: deque[float] = deque(maxlen=_MOST_EVENTS)
        #: Start, end and microvolts.
        self.artefacts: deque[tuple[float, float, float]] = deque(maxlen=_MOST_EVENTS)
        #: Nothing that was heard or added lasts beyond this.
        self.disturbed_until_s = -np.inf
        self.follow(setup.emulation.script, setup.began_s)

    def follow(self, stages: Sequence[Stage], began_s: float) -> None:
        """Take up a script. With none, the person rests."""
        random = np.random.default_rng(self._seed)
        resting = Stage(for_s=1, heart_bpm=random.uniform(66, 74))
        self.began_s, self.script = began_s, Script(stages or [resting])
        self.heart, self.muscle = Heart(self.script, random), Muscle(self.script, random)
        self.brain, self.eyes = Brain(self.script, random), Eyes(self.script, random)
        self._skin_c = random.uniform(33, 34)
        self._places = random.integers(TABLE_SIZE, size=3)

    def heart_bpm(self, at_s: float) -> float:
        """The mean rate, without the variation from beat to beat."""
        return float(self.script.heart_bpm.at(np.array([at_s - self.began_s]))[0])

    def temperature_c(self, at_s: float) -> float:
        """Of the skin. It rises under sustained effort."""
        since = np.array([at_s - self.began_s])
        drift = 0.05 * SLOW.at(since / 20, self._places[:1])[0, 0]
        return float(self._skin_c + 1.5 * self.script.fatigue.at(since)[0] + drift)

    def acceleration(self, first_s: float, count: int, rate_hz: float) -> Floats:
        """Shaped (count, 3), in g: gravity along z, breathing, and movement at the cadence."""
        times_s = first_s - self.began_s + np.arange(count) / rate_hz
        effort, angle = self.muscle.cycle(times_s)
        x = 0.5 * effort * np.sin(angle) + 0.01 * self.heart.breath(times_s)
        y, z = 0.2 * effort * np.cos(angle), 1 + 0.3 * effort * np.sin(2 * angle)
        return np.stack([x, y, z], axis=1) + 0.004 * WHITE.at(times_s, self._places)

    def beats_between(self, from_s: float, to_s: float) -> Floats:
        """The times of the R waves."""
        # The span is cut on the caller's clock, so that rounding never gives a beat to two spans or to none.
        beats = self.heart.beats(from_s - self.began_s - 1e-3, to_s - self.began_s + 1e-3) + self.began_s
        return beats[(beats >= from_s) & (beats < to_s)]

    def contractions_between(self, from_s: float, to_s: float) -> Floats:
        """Shaped (contractions, 2): the start and end of each that starts within the span."""
        return self.muscle.contractions(from_s - self.began_s, to_s - self.began_s) + self.began_s

    def blinks_between(self, from_s: float, to_s: float) -> Floats:
        """The times of their peaks."""
        return self.eyes.blinks(from_s - self.began_s, to_s - self.began_s) + self.began_s

    def winks_between(self, from_s: float, to_s: float, side: Side) -> Floats:
        return self.eyes.winks(from_s - self.began_s, to_s - self.began_s, side) + self.began_s

    def presses_between(self, from_s: float, to_s: float) -> Floats:
        """The times at which the lever goes down."""
        slots = np.arange((from_s - self.began_s) // _LEVER_SLOT_S, (to_s - self.began_s) / _LEVER_SLOT_S)
        presses = self._press_in(slots) + self.began_s
        return presses[(presses >= from_s) & (presses < to_s)]

    def hear(self, at_s: float) -> None:
        """A click, which evokes a response in every EEG and EOG channel."""
        while self.clicks and self.clicks[0] < at_s - _REMEMBERED_S:
            self.clicks.popleft()
        self.clicks.append(at_s)
        self.disturbed_until_s = max(self.disturbed_until_s, at_s + EVOKED_S)

    def add_artefact(self, at_s: float, duration_s: float, microvolts: float) -> None:
        """A rectangular pulse on every electrode. One shorter than a sample shows by its area."""
        while self.artefacts and self.artefacts[0][1] < at_s - _REMEMBERED_S:
            self.artefacts.popleft()
        self.artefacts.append((at_s, at_s + duration_s, microvolts))
        self.disturbed_until_s = max(self.disturbed_until_s, at_s + duration_s)

    def signal(self, name: str, times_s: Floats, places: Places) -> Floats:
        """One kind of signal, at times since the script began. It broadcasts to (times, places)."""
        if name == "ecg":
            return self.heart.ecg(times_s, places)
        if name == "emg":
            return self.muscle.emg(times_s, places)
        if name == "eeg":
            return self.brain.eeg(times_s, places)
        if name in _SIDES:
            return self.brain.eeg(times_s, places) + self.eyes.eog(times_s, _SIDES[name])[:, None]
        if name == "spikes":
            return physiology.spikes(times_s, places)
        if name == "force":
            return 0.5 - 0.5 * np.cos(2 * np.pi * times_s[:, None] / _FORCE_PERIOD_S)
        if name == "lever":
            since = times_s - self._press_in(times_s // _LEVER_SLOT_S)
            return ((since >= 0) & (since < _LEVER_HELD_S)).astype(np.float64)[:, None]
        if name == "sine":
            return SINE_UV * np.sin(2 * np.pi * SINE_HZ * times_s[:, None])
        return np.zeros((1, 1))

    def _press_in(self, slots: Floats) -> Floats:
        return slots * _LEVER_SLOT_S + 0.5 + 0.6 * chance(slots, int(self._places[0]))


class Source:
    """The channels of one device. `signals` names what each carries; a replayed one is "replay"."""

    def __init__(self, setup: Setup, signals: Sequence[Signal]) -> None:
        replay = load_replay(setup.emulation)
        self._recording = replay.microvolts[:, : len(signals)] if replay else np.empty((0, 0))
        self._recording_hz = replay.rate_hz if replay else 0.0
        self._replay_began_s: float | None = None
        replayed = self._recording.shape[1]
        self.signals: tuple[str, ...] = ("replay",) * replayed + tuple(signals[replayed:])
        self.body = _body_for(setup)
        seed = [setup.emulation.seed, zlib.crc32(f"{setup.subject}/{setup.name}".encode())]
        # Evenly spaced, so that no two channels carry the same noise at nearly the same time.
        spacing = TABLE_SIZE // max(len(signals), 1) - 1
        self._places = np.random.default_rng(seed).integers(TABLE_SIZE) + spacing * np.arange(len(signals))
        names = np.array(self.signals)
        self._columns = {name: np.flatnonzero(names == name) for name in dict.fromkeys(self.signals)}
        self._on_the_head = np.isin(names, _ON_THE_HEAD)
        self._electrodes = ~np.isin(names, _NOT_ELECTRODES)
        self._ahead = np.empty((0, len(signals)))
        self._ahead_first_s, self._ahead_hz, self._ahead_script = 0.0, 0.0, self.body.script

    def read(self, first_s: float, count: int, rate_hz: float) -> Floats:
        """Shaped (count, channels), in µV; `force` and `lever` go from 0 to 1. The array is the caller's."""
        if count <= 0:
            return np.empty((0, len(self.signals)))
        values = self._steady(first_s, count, rate_hz)
        if "clock" in self._columns:
            values[:, self._columns["clock"]] = ((first_s + np.arange(count) / rate_hz) % 10 * 1000)[:, None]
        if first_s - 1 / rate_hz < self.body.disturbed_until_s:
            self._disturb(values, first_s, rate_hz)
        return values

    def spikes_between(
        self, from_s: float, to_s: float, channel: int = 1
    ) -> tuple[Floats, NDArray[np.int64]]:
        """The times of the troughs on a `spikes` channel, and the unit of each: 1 or 2."""
        began_s, place = self.body.began_s, int(self._places[channel - 1])
        troughs, units = physiology.spike_times(from_s - began_s, to_s - began_s, place)
        return troughs + began_s, units

    def _steady(self, first_s: float, count: int, rate_hz: float) -> Floats:
        """A device reads on from where it stopped, so computing ahead spreads numpy's cost for each call."""
        position = (first_s - self._ahead_first_s) * rate_hz
        row = round(position)
        unchanged = rate_hz == self._ahead_hz and self.body.script is self._ahead_script
        reads_on = unchanged and abs(position - row) < 1e-3 and 0 <= row <= len(self._ahead)
        if not reads_on or row + count > len(self._ahead):
            ahead = min(int(_AHEAD_S * rate_hz), _MOST_VALUES_AHEAD // len(self.signals)) if reads_on else 0
            self._ahead, row = self._compute(first_s, max(count, ahead), rate_hz), 0
            self._ahead_first_s, self._ahead_hz, self._ahead_script = first_s, rate_hz, self.body.script
        return self._ahead[row : row + count].copy()

    def _compute(self, first_s: float, count: int, rate_hz: float) -> Floats:
        values = np.empty((count, len(self.signals)))
        offsets_s = np.arange(count) / rate_hz
        times_s = first_s - self.body.began_s + offsets_s
        for name, columns in self._columns.items():
            if name != "replay":
                values[:, columns] = self.body.signal(name, times_s, self._places[columns])
                continue
            if self._replay_began_s is None:
                self._replay_began_s = first_s
            positions = (first_s - self._replay_began_s + offsets_s) * self._recording_hz
            values[:, columns] = resample(self._recording, positions, self._recording_hz / rate_hz)
        return values

    def _disturb(self, values: Floats, first_s: float, rate_hz: float) -> None:
        times_s = first_s + np.arange(len(values)) / rate_hz
        last_s, step_s = float(times_s[-1]), 1 / rate_hz
        for click_s in self.body.clicks:
            if first_s - EVOKED_S < click_s <= last_s:
                values += physiology.evoked_response(times_s - click_s)[:, None] * self._on_the_head
        for start_s, end_s, microvolts in self.body.artefacts:
            if start_s < last_s and end_s > first_s - step_s:
                # A sample is the mean over the interval that it ends.
                overlap_s = np.minimum(times_s, end_s) - np.maximum(times_s - step_s, start_s)
                values += (microvolts * rate_hz * np.maximum(overlap_s, 0))[:, None] * self._electrodes


_bodies: WeakValueDictionary[str, Body] = WeakValueDictionary()


def _body_for(setup: Setup) -> Body:
    if setup.subject is None:
        return Body(setup)
    body, script = _bodies.get(setup.subject), setup.emulation.script
    # A subject's only device, made anew, must not inherit the script that it had before.
    if body is None or (body.devices == {setup.name} and body.began_s != setup.began_s):
        body = _bodies[setup.subject] = Body(setup)
    elif script and (script != body.script.stages or abs(setup.began_s - body.began_s) > _TOGETHER_S):
        body.follow(script, setup.began_s)
    body.devices.add(setup.name)
    return body


def restart_scripts(at_s: float) -> None:
    """Every subject in this process starts their script again, as when a protocol begins."""
    for body in list(_bodies.values()):
        body.follow(body.script.stages, at_s)


def make_source(setup: Setup, channels: int, default: Sequence[Signal] = ("eeg",)) -> Source:
    """Each channel carries the first there is of: the replay, its `signals` entry, its type, its default.

    The last default repeats.
    """
    signals = list(setup.emulation.signals or ())[:channels]
    for position in range(len(signals), channels):
        signals.append(_typed(setup, position + 1) or default[min(position, len(default) - 1)])
    return Source(setup, signals)


def _typed(setup: Setup, channel: int) -> Signal | None:
    table = setup.config.get("channels")
    entry = table.get(str(channel), table.get(channel)) if isinstance(table, Mapping) else None
    name = entry.get("type") if isinstance(entry, Mapping) else None
    return cast(Signal, name) if name in get_args(Signal) else None
