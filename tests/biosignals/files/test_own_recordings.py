import numpy as np
import pytest

from biosignals.analysis import analyze_stream
from biosignals.files import Channel, open_file, read_for_replay
from biosignals.recording.csv import stream_csv
from biosignals.recording.entries import Owner, event_entry, parse_entry
from biosignals.recording.writer import RecordingWriter
from schemas import streams
from schemas.frames import GATEWAY, Command, Frame
from tests.support.signal_files import open_text, spans_of, values_of

START_NS = 1_700_000_000 * 10**9
OWNER = Owner("chest", "s01")


def at(seconds):
    return START_NS + round(seconds * 1e9)


def samples(index, time_s, *, name="exg", rate_hz=100, segment=0, count=50):
    layout = streams.Stream(rate_hz=rate_hz, channels=(streams.Channel(label="II", scale=0.5),))
    counts = np.arange(index, index + count)[:, None]
    block = streams.Block(name, layout, index, counts, segment, at(time_s), true_rate_hz=rate_hz)
    block.arrived_index = block.end - 1
    frame = Frame(Command.DTX, "chest", GATEWAY, index, block.argument(), block.data())
    return parse_entry("bodybus/device/chest/data", frame.encode(), block.last_ns, OWNER)


def event(kind, label, time_s, subject=""):
    return event_entry({"type": kind, "label": label}, Owner(subject=subject), at(time_s))


def record(folder, *entries, finish=True):
    writer = RecordingWriter(folder / "run.mcap", START_NS)
    writer.append(entries)
    if finish:
        writer.finish()
    writer.close()
    return folder / "run.mcap"


def test_a_recording_and_its_csv_give_the_same_values_times_and_gaps(tmp_path):
    path = record(
        tmp_path, samples(0, 0, name="acc"), samples(1000, 0.25), samples(1100, 1.25), samples(1150, 1.75)
    )
    recorded = open_file(path).streams[0]
    exported = open_text(tmp_path, b"".join(stream_csv(path, "chest", "exg"))).streams[0]
    assert (recorded.name, recorded.channels) == ("chest/exg", (Channel("II", "uV"),))
    for stream in (recorded, exported):
        assert (stream.rate_hz, stream.samples, spans_of(stream)) == (100, 150, [(0, 50), (100, 100)])
        assert values_of(stream)[[0, 50], 0].tolist() == [500, 550]
        assert stream.time_at([0, 199]) == pytest.approx([0.25, 2.24], abs=1e-5)
    assert read_for_replay(path).microvolts.shape == (200, 1)


def test_a_pause_is_a_gap_and_a_new_rate_is_a_new_stream(tmp_path):
    path = record(tmp_path, samples(0, 0), samples(50, 3, segment=1), samples(100, 4, segment=2, rate_hz=200))
    slow, fast = open_file(path).streams
    assert (slow.samples, spans_of(slow)) == (100, [(0, 50), (300, 50)])
    assert slow.time_at(300) == pytest.approx(3)
    assert (fast.name, fast.rate_hz, fast.samples) == ("chest/exg#2", 200, 50)
    assert fast.time_at(0) == pytest.approx(4)


def test_a_phase_lasts_until_the_next_and_another_subjects_marker_is_left_out(tmp_path):
    marks = [event("phase", "rest", 1), event("marker", "other", 2, "s02"), event("phase", "task", 3, "s01")]
    opened = open_file(record(tmp_path, samples(0, 0, count=501), *marks, event("phase", "end", 4)))
    used = analyze_stream("level", opened.streams[0], markers=opened.markers).markers
    assert [(m.time_s, m.label, m.duration_s) for m in used] == [
        (1, "rest", 2),
        (3, "task", 1),
        (4, "end", 1),
    ]


def test_an_unfinished_recording_is_read_with_a_note(tmp_path):
    opened = open_file(record(tmp_path, samples(0, 0), finish=False))
    assert opened.streams[0].samples == 50 and "was cut" in opened.notes[0]
