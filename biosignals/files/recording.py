"""Our own recordings. A track becomes one stream for each rate and set of channels that it had."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from biosignals.files.model import Block, Channel, Clock, Floats, Marker, Options, SignalFile, Stream
from biosignals.recording.reader import Recording, Samples, Segment, Track, parts_of

_Shape = tuple[float, tuple[Channel, ...]]
_ANCHOR_EVERY_S = 10.0
_JOINED_SAMPLES = 4096


def read_recording(path: Path, options: Options) -> SignalFile:
    size = sum(part.stat().st_size for part in parts_of(path))
    recording = Recording(path, lambda done: options.progress(min(1.0, done / size)))
    streams: list[Stream] = []
    notes = [f"The file is damaged from {d['from_s']:.1f} to {d['to_s']:.1f} s." for d in recording.damage]
    if not recording.finished:
        notes.append("The recording is still running, or was cut. What it holds so far was read.")
    for track in sorted(recording.tracks, key=lambda track: track.stream != "exg"):
        for shape in dict.fromkeys(map(_shape, track.segments)):
            earlier = sum(stream.name.partition("#")[0] == track.name for stream in streams)
            name = f"{track.name}#{earlier + 1}" if earlier else track.name
            samples, clock = _survey(recording, track, shape)
            blocks = partial(_blocks, recording, track, shape)
            streams.append(
                Stream(name, shape[0], samples, shape[1], blocks, clock, subject=track.subject or "")
            )
        if lost := sum(gap["count"] or 0 for gap in track.gaps):
            notes.append(f"{track.name}: {lost} sample(s) are missing, in {len(track.gaps)} gap(s).")
    return SignalFile(path, "bodybus recording", tuple(streams), _markers(recording), tuple(notes))


def _shape(segment: Segment) -> _Shape:
    return segment.stream.rate_hz, tuple(Channel(c.label, c.unit) for c in segment.stream.channels)


def _placed(recording: Recording, track: Track, shape: _Shape) -> Iterator[tuple[int, Samples]]:
    """Indices from 0. Where the sample clock starts anew, the pause takes its length from the times."""
    wanted = {id(segment) for segment in track.segments if _shape(segment) == shape}
    end, previous = 0, None
    for samples in recording.read(track):
        if id(samples.segment) not in wanted:
            continue
        if previous and samples.segment is previous.segment:
            end += samples.index - previous.index - len(previous.counts)
        elif previous:
            end += max(0, round((samples.times_s[0] - previous.times_s[-1]) * shape[0]) - 1)
        yield end, samples
        end, previous = end + len(samples.counts), samples


def _survey(recording: Recording, track: Track, shape: _Shape) -> tuple[int, Clock]:
    """The number of samples and their clock. The usual track, of one segment, need not be read for them."""
    step = max(1, round(_ANCHOR_EVERY_S * shape[0]))
    if len(track.segments) == 1 and shape[0]:
        (segment,) = track.segments
        last = segment.end_index - 1 - segment.first_index
        known = np.append(np.arange(0, last, step, dtype=np.float64), last)
        return track.samples, Clock(known, segment.times_s(known + segment.first_index))
    count, anchors = 0, []
    tail: list[tuple[int, float]] = []
    previous = None
    for index, samples in _placed(recording, track, shape):
        count += len(samples.counts)
        if not shape[0]:
            anchors += list(enumerate(samples.times_s.tolist(), index))
            continue
        if samples.segment is not previous or index >= anchors[-1][0] + step:
            anchors += [*tail, (index, float(samples.times_s[0]))]
        tail, previous = [(index + len(samples.counts) - 1, float(samples.times_s[-1]))], samples.segment
    indices, times = np.array([*anchors, *tail] or [(0, 0.0)], dtype=np.float64).T
    return count, Clock(indices, np.maximum.accumulate(times))


def _blocks(recording: Recording, track: Track, shape: _Shape) -> Iterator[Block]:
    """The bus's blocks are a few samples long, and detectors are quicker on long ones."""
    held: list[Floats] = []
    start = end = 0
    for index, samples in _placed(recording, track, shape):
        if held and (index != end or end - start >= _JOINED_SAMPLES):
            yield Block(start, np.concatenate(held))
            held = []
        start, end = start if held else index, index + len(samples.counts)
        held.append(samples.segment.stream.physical(samples.counts))
    if held:
        yield Block(start, np.concatenate(held))


def _markers(recording: Recording) -> tuple[Marker, ...]:
    """Each subject's phase lasts until the next that is theirs or everyone's."""
    marks = [event for event in recording.events if event["type"] in ("marker", "phase")]
    phases = [event for event in marks if event["type"] == "phase"]
    markers = [
        Marker(e["time_s"], e["label"], 0.0, e["subject"] or "") for e in marks if e["type"] == "marker"
    ]
    is_shared = not any(phase["subject"] for phase in phases)
    for subject in [""] if is_shared else sorted({track.subject or "" for track in recording.tracks} - {""}):
        own = [phase for phase in phases if phase["subject"] in (None, subject)]
        ends = [*(phase["time_s"] for phase in own[1:]), recording.duration_s]
        markers += [
            Marker(phase["time_s"], phase["label"], max(0.0, end_s - phase["time_s"]), subject)
            for phase, end_s in zip(own, ends, strict=False)
        ]
    return tuple(sorted(markers))
