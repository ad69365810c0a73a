"""Synthetic recordings, written as the recorder writes them, with times that are known exactly.

with building(tmp_path / "ride.mcap") as recording:
    chest = recording.source("chest-1", "s01", stream(250, "lead-ii"))
    chest.play(counts)
    chest.lose(100)
    chest.play(more_counts)
    recording.marker(1.3, "sprint")
"""

import contextlib
from collections import Counter

import numpy as np

from biosignals.recording.entries import FORMAT_VERSION, Owner, event_entry, parse_entry
from biosignals.recording.scan import Scanner
from biosignals.recording.writer import RecordingWriter
from schemas import topics
from schemas.frames import GATEWAY, Command, Frame
from schemas.streams import Block, Channel, Gap, Stream

START_NS = 1_772_359_507_000_000_000
STARTED_AT = "2026-03-01T19:05:07+09:00"
#: Microvolts a count, of an ADS1299 at gain 24.
SCALE = 4.5e6 / 24 / (2**23 - 1)
_FLUSH_BYTES = 4 << 20


def stream(rate_hz, *labels, unit="uV", type="eeg", scale=SCALE, offset=0.0, dtype="int32", bits=24):
    channels = [Channel(label=label, unit=unit, type=type, scale=scale, offset=offset) for label in labels]
    bits = {"int32": bits, "int16": 16}.get(dtype)
    return Stream(rate_hz=rate_hz, channels=channels, dtype=dtype, bits=bits)


def _ns(time_s):
    return START_NS + round(time_s * 1e9)


class Source:
    """One stream of one device, whose agent has a clock of its own. `time_s` is that of the next sample."""

    def __init__(self, builder, owner, name, layout, start_s, true_rate_hz):
        self._builder, self._owner, self._name = builder, owner, name
        self.index, self._segment, self._lost = 0, -1, None
        self.restart(layout, start_s, true_rate_hz)

    @property
    def time_s(self):
        return self._start_s + (self.index - self._first) / (self._rate_hz or np.inf)

    def restart(self, layout=None, start_s=None, true_rate_hz=None):
        """A new segment, as after a change of settings. By default it follows with no pause."""
        self._start_s = self.time_s if start_s is None else start_s
        self.layout = layout or self.layout
        self._rate_hz = true_rate_hz or self.layout.rate_hz
        self._first, self._segment = self.index, self._segment + 1

    def hand_over(self, subject):
        self._owner = Owner(self._owner.device, subject or "", _ns(self.time_s))
        self._builder.subject(subject)

    def lose(self, count, place="radio"):
        self.index += count
        self._lost = Gap(count, place)

    def play(self, counts, block=50):
        """Rows of counts; or one count a sample, for a single channel."""
        counts = np.asarray(counts).reshape(len(counts), -1)
        for at in range(0, len(counts), block):
            self._send(counts[at : at + block], self.time_s)

    def play_at(self, times_s, counts):
        """For an irregular stream."""
        for time_s, row in zip(times_s, counts, strict=True):
            self._send(np.reshape(row, (1, -1)), time_s, [0.0])

    def _send(self, counts, time_s, offsets_s=None):
        device = self._owner.device
        block = Block(self._name, self.layout, self.index, counts, self._segment, _ns(time_s))
        block.true_rate_hz, block.clock, block.offsets_s = self._rate_hz, f"clock-{device}", offsets_s
        block.arrived_index, block.arrived_ns = block.end - 1, block.last_ns
        block.gap, self._lost, self.index = self._lost, None, block.end
        self._builder.frames[device] += 1
        argument = {**block.argument(), "epoch": "e1"}
        frame = Frame(Command.DTX, device, GATEWAY, self._builder.frames[device], argument, block.data())
        topic = topics.device(device, "data")
        self._builder.add(parse_entry(topic, frame.encode(), block.last_ns, self._owner, frame))


class Builder:
    def __init__(self, path, name, subjects, started_at):
        self.path, self.frames = path, Counter()
        self.manifest = {"format": FORMAT_VERSION, "id": path.stem, "name": name, "label": None}
        self.manifest |= {"subjects": subjects, "started_at": started_at}
        self.writer = RecordingWriter(path, START_NS)
        self._waiting, self._bytes, self._last_ns, self._subjects = [], 0, START_NS, set()
        self.event("start", 0, manifest=self.manifest)
        self.flush()

    def subject(self, name, **details):
        if name and (details or name not in self._subjects):
            self._subjects.add(name)
            self.event("subject", 0, subject=name, spec={"name": name, **details})

    def source(self, device, subject, layout, name="exg", start_s=0.0, true_rate_hz=None):
        self.subject(subject)
        return Source(self, Owner(device, subject or ""), name, layout, start_s, true_rate_hz)

    def marker(self, time_s, label, subject=None, duration_s=0.0):
        self.event("marker", time_s, subject=subject, label=label, duration_s=duration_s)

    def phase(self, time_s, label, subject=None, cue=None):
        self.event("phase", time_s, subject=subject, label=label, cue=cue)

    def stimulation(self, time_s, device, subject, outcome="delivered", **fields):
        train = {"amplitude_ua": 100, "width_us": 200, "pulses": 30, "rate_hz": 100}
        fields = {"outcome": outcome, "rule": None, "train": train, "duration_s": 0.2904, **fields}
        self.event("stimulation", time_s, device, subject, **fields)

    def event(self, type, time_s, device=None, subject=None, **fields):
        self.add(event_entry({"type": type, **fields}, Owner(device or "", subject or ""), _ns(time_s)))

    def add(self, entry):
        self._waiting.append(entry)
        self._bytes += len(entry.payload)
        self._last_ns = max(self._last_ns, entry.received_ns)
        if self._bytes >= _FLUSH_BYTES:
            self.flush()

    def flush(self):
        """What was added so far goes in chunks of its own."""
        self.writer.append(self._waiting)
        self._waiting, self._bytes = [], 0

    def stop(self, duration_s=None):
        duration_s = duration_s or (self._last_ns - START_NS) / 1e9 + 1e-4
        self.event("stop", duration_s, manifest=self.manifest, owed=[], silent={})
        self.flush()
        self.writer.finish()


@contextlib.contextmanager
def building(path, name="ride", subjects=None, started_at=STARTED_AT, duration_s=None, finished=True):
    """Unless `duration_s` is given, it stops just after its last sample or event."""
    builder = Builder(path, name, subjects, started_at)
    try:
        yield builder
        if finished:
            builder.stop(duration_s)
        else:
            builder.flush()
    finally:
        builder.writer.close()


def plain_bytes(path):
    """A recording's bytes, and those of each of its chunks with the compression undone."""
    with path.open("rb") as file:
        return path.read_bytes() + b"".join(chunk.records for chunk in Scanner(file, path).chunks())
