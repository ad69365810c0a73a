"""Live figures. They are summed as readings arrive, so that asking for them costs little."""

from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from biosignals.detectors.base import Floats
from biosignals.detectors.hopped import join
from biosignals.loops.features import Reading, columns_of
from biosignals.summary.contact import DETECTOR_TYPES, judge_blocks
from biosignals.summary.figures import WHOLE, across_subjects, no_figures, rounded, spread
from biosignals.summary.heart import HeartTally, is_plausible, maximum_bpm, zone_of
from biosignals.summary.tallies import Tally, series_of
from gateway.core import Gateway
from gateway.devices.device import Device
from schemas.base import Json
from schemas.protocols import BREAKS
from schemas.streams import Block

#: An older heart rate is not shown.
_FRESH_NS = 5_000_000_000
#: Readings wait this long, until the samples that they came from can be judged.
_JUDGED_NS = 1_000_000_000
_MOST_WAITING = 4096


@dataclass(frozen=True)
class _Place:
    recording: str
    phase: str
    since_ns: int


@dataclass
class _Phase:
    """By source, in the order in which they were first heard."""

    hearts: dict[str, HeartTally] = field(default_factory=dict)
    others: dict[str, Tally] = field(default_factory=dict)


@dataclass
class _Subject:
    #: By whether it is a strap's, and by source: the time and the rate.
    rates: dict[tuple[bool, str], tuple[int, float]] = field(default_factory=dict)
    #: By recording and label, so that a phase goes on after a pause, and its repeats add up.
    phases: defaultdict[tuple[str, str], _Phase] = field(default_factory=lambda: defaultdict(_Phase))
    #: By feature.
    waiting: dict[str, deque[Reading]] = field(default_factory=dict)


class Aggregate:
    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway
        self._subjects: defaultdict[str, _Subject] = defaultdict(_Subject)
        gateway.hub.readings.connect(self._on_reading)
        gateway.hub.blocks.connect(self._on_block)
        gateway.recordings.phases_changed.connect(self._forget)
        gateway.registry.handed_over.connect(self._on_handover)
        gateway.hub.events.connect(self._on_event)

    def view(self, names: Sequence[str] | None) -> Json:
        now_ns = self._gateway.clock.now_ns()
        rows = [self._row(name, now_ns) for name in names or self._gateway.registry.subjects]
        by_phase = defaultdict(list)
        for row in rows:
            if row["phase"] and row["phase"] not in BREAKS:
                by_phase[row["phase"]].append(row["figures"])
        group = {"heart_bpm": spread(row["heart_bpm"] for row in rows), "phases": across_subjects(by_phase)}
        return {"subjects": rows, "group": group}

    def _row(self, name: str, now_ns: int) -> Json:
        subject, place, max_bpm = self._subjects[name], self._place(name), self._max_bpm(name)
        fresh = (
            (source, bpm)
            for (_, source), (time_ns, bpm) in sorted(subject.rates.items())
            if now_ns - time_ns < _FRESH_NS
        )
        source, bpm = next(fresh, (None, None))
        figures = no_figures()
        if place and (phase := subject.phases.get((place.recording, place.phase))):
            for _, tally in sorted(phase.others.items(), reverse=True):
                figures |= tally.figures()
            if phase.hearts:
                figures |= max(phase.hearts.values(), key=lambda heart: heart.covered_s).figures()
        return {
            "subject": name,
            "heart_bpm": bpm and round(bpm, 1),
            "heart_source": source,
            "zone": zone_of(bpm, max_bpm) if bpm and max_bpm else None,
            "recording": place and place.recording,
            "phase": place and place.phase,
            "phase_s": place and round((now_ns - place.since_ns) / 1e9, 3),
            "figures": rounded(figures),
        }

    def _place(self, subject: str) -> _Place | None:
        recordings = self._gateway.recordings
        if phase := recordings.phase_of(subject):
            return _Place(phase["recording"], phase["label"], phase["time_ns"])
        covering = (session for session in reversed(recordings.running) if session.covers(subject))
        return next((_Place(session.id, WHOLE, session.start_ns) for session in covering), None)

    def _phase(self, subject: str, from_ns: float) -> _Phase | None:
        """The present phase, if something that began at this time counts towards it."""
        place = self._place(subject)
        if place is None or place.phase in BREAKS or from_ns < place.since_ns:
            return None
        return self._subjects[subject].phases[place.recording, place.phase]

    def _heart(self, subject: str, source: str, end_ns: int, for_s: float) -> HeartTally | None:
        if (phase := self._phase(subject, end_ns - for_s * 1e9)) is None:
            return None
        if source not in phase.hearts:
            phase.hearts[source] = HeartTally(self._max_bpm(subject))
        return phase.hearts[source]

    def _max_bpm(self, subject: str) -> float | None:
        return maximum_bpm(self._gateway.registry.subjects.get(subject))

    def _on_block(self, name: str, block: Block) -> None:
        if block.stream.rate_hz or (device := self._gateway.registry.devices.get(name)) is None:
            return
        if device.subject and device.status.get("contact") is not False:
            for column, channel in enumerate(block.stream.channels):
                if channel.type in ("heart_rate", "rr"):
                    values = block.stream.column(block.counts, column).tolist()
                    for at, value in enumerate(values):
                        self._on_strap(device, device.subject, channel.type, block.time_at(at), value)

    def _on_strap(self, device: Device, subject: str, kind: str, time_ns: int, value: float) -> None:
        rates = self._subjects[subject].rates
        if kind == "rr":
            plausible = value > 0 and is_plausible(60_000 / value)
            if plausible and (heart := self._heart(subject, f"{device.name}/rr", time_ns, value / 1000)):
                heart.add_interval(time_ns / 1e9, value / 1000)
        elif is_plausible(value):
            before_ns, _ = rates.get((True, device.name), (0, 0.0))
            rates[True, device.name], for_s = (time_ns, value), (time_ns - before_ns) / 1e9
            has_intervals = (tally := device.tallies.get("rr")) and tally.received
            counts = not has_intervals and 0 < time_ns - before_ns < _FRESH_NS
            if counts and (heart := self._heart(subject, device.name, time_ns, for_s)):
                heart.add_rate(value, for_s)

    def _on_reading(self, reading: Reading) -> None:
        spec, device = reading.spec, self._gateway.registry.devices.get(reading.spec.device)
        if spec.detector not in DETECTOR_TYPES or device is None or device.subject is None:
            return
        if not (len(reading.output.values) or reading.output.events):
            return
        if spec.detector == "beats":
            self._on_beats(device.subject, reading)
        elif self._gateway.recordings.running:
            waiting = self._subjects[device.subject].waiting.setdefault(
                spec.name, deque(maxlen=_MOST_WAITING)
            )
            if waiting and (waiting[0].origin, waiting[0].spec) != (reading.origin, spec):
                waiting.clear()
            waiting.append(reading)
            if reading.block.last_ns - waiting[0].block.time_ns >= _JUDGED_NS or reading.delay_s >= 1:
                self._take(device, device.subject, list(waiting))
                waiting.clear()

    def _on_beats(self, subject: str, reading: Reading) -> None:
        output, name = reading.output, reading.spec.name
        for at, position in enumerate(output.positions.tolist()):
            time_ns, interval_s = reading.time_ns(position), float(output.extras["rr_ms"][at]) / 1000
            if output.extras["good"][at] and is_plausible(60 / interval_s):
                self._subjects[subject].rates[False, name] = (time_ns, float(output.values[at]))
                if heart := self._heart(subject, name, time_ns, interval_s):
                    heart.add_interval(time_ns / 1e9, interval_s)

    def _take(self, device: Device, subject: str, readings: list[Reading]) -> None:
        first, last = readings[0], readings[-1]
        spec, stream, kind = last.spec, last.block.stream, DETECTOR_TYPES[last.spec.detector]
        output, columns = join([reading.output for reading in readings]), columns_of(spec, stream)
        phase = self._phase(subject, first.block.time_ns - 2 * last.delay_s * 1e9 * (kind != "emg"))
        if phase is None:
            return
        judged = (
            device.recent if spec.stream == "exg" and device.recent else [each.block for each in readings]
        )
        if judged[-1].stream is not stream or set(judge_blocks(judged, [(at, kind) for at in columns])) != {
            "good"
        }:
            return
        if spec.detector == "band_power" and not spec.settings.keys() & {"low_hz", "high_hz"}:
            output = replace(output, extras={spec.settings.get("band", "alpha"): output.values})
        tally = phase.others.setdefault(spec.name, Tally(kind))
        times_s: Floats = np.add(last.time_ns(0) / 1e9, output.positions / last.block.true_rate_hz)
        tally.add(times_s, series_of(kind, output, stream.channels[columns[0]].unit))
        tally.events += sum(event.label == "onset" for event in output.events)

    def _on_handover(self, device: Device) -> None:
        if len(device.owners) > 1 and (subject := self._subjects.get(device.owners[-2].subject)):
            subject.rates.clear()
            subject.waiting.clear()

    def _on_event(self, event: Json) -> None:
        if event["type"] == "withdrawal":
            self._subjects.pop(event["subject"], None)

    def _forget(self) -> None:
        running = {session.id for session in self._gateway.recordings.running}
        for name, subject in list(self._subjects.items()):
            if name not in self._gateway.registry.subjects:
                del self._subjects[name]
            for key in [key for key in subject.phases if key[0] not in running]:
                del subject.phases[key]
