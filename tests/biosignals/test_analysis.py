import json
import tracemalloc

import numpy as np
import pytest

from biosignals import analysis
from biosignals.analysis import analyze_stream, parse_settings
from biosignals.analysis_plot import make_figure
from biosignals.detectors.base import Event, Output
from biosignals.detectors.level import Level, LevelSettings
from biosignals.files import Block, Channel, Marker, SignalFile, Stream, spool
from biosignals.files.choosing import choose_channels, choose_stream
from schemas.errors import Invalid


def stream_of(*blocks, labels=("a",), name="exg", rate_hz=10.0):
    made = [Block(index, np.array(values, float).reshape(-1, len(labels))) for index, values in blocks]
    channels = tuple(Channel(label, "uV") for label in labels)
    return Stream(name, rate_hz, sum(len(block.values) for block in made), channels, lambda: iter(made))


def as_json(result):
    return json.loads("".join(result.json_pieces()), parse_constant=pytest.fail)


def test_gaps_and_missing_values_keep_later_samples_on_time():
    result = analyze_stream("level", stream_of((0, [1, np.nan, 3]), (10, [4])))
    assert as_json(result)["values"] == [
        {"time_s": 0.0, "value": 1.0},
        {"time_s": 0.2, "value": 3.0},
        {"time_s": 1.0, "value": 4.0},
    ]
    assert "1 sample(s) have no value" in result.notes[0]


class Witness(Level):
    extra_names = ("good",)

    def __init__(self):
        super().__init__(LevelSettings(), 10.0, ["uV"])
        self.marks = []

    def mark(self, position, label, duration_s=0.0):
        self.marks.append([position, self.position, label])

    def finish(self):
        values = np.array([np.nan])
        return Output(
            [Event(3, "end", {"size": np.float64("inf")})], np.array([3.0]), values, {"good": values}
        )

    def summary(self):
        return {"marks": self.marks, "mean": np.nan}


def test_markers_reach_the_detector_when_they_are_due_and_json_has_no_nan(monkeypatch):
    monkeypatch.setattr(analysis, "make_detector", lambda *_: Witness())
    markers = [Marker(0.55, "b"), Marker(0.2, "a"), Marker(99, "late")]
    result = analyze_stream("level", stream_of((0, range(10))), markers=markers)
    document = as_json(result)
    assert document["summary"] == {"marks": [[2, 2, "a"], [5.5, 5, "b"]], "mean": None}
    assert document["events"] == [{"time_s": 0.3, "label": "end", "size": None}]
    assert document["values"][-1] == {"time_s": 0.3, "value": None, "good": None}
    assert "1 of 3 markers lie outside" in result.notes[0]


def test_memory_does_not_grow_with_the_length_of_the_result(monkeypatch):
    monkeypatch.setattr(spool, "_MEMORY_BYTES", 1000)
    monkeypatch.setattr(analysis, "_JSON_ROWS", 200)

    def peak(blocks):
        def made():
            return (Block(200 * number, np.ones((200, 1))) for number in range(blocks))

        tracemalloc.start()
        try:
            result = analyze_stream("level", Stream("exg", 10.0, 200 * blocks, (Channel("a", "uV"),), made))
            assert sum(piece.count('"value"') for piece in result.json_pieces()) == 200 * blocks
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(5) * 1.5 > peak(100)


def test_settings_take_the_type_that_the_detector_wants():
    assert parse_settings("evoked", ["marker=2", "reject_uv=none", "low_hz=.5", "template=1,2.5"]) == {
        "marker": "2",
        "reject_uv": None,
        "low_hz": 0.5,
        "template": [1, 2.5],
    }
    with pytest.raises(Invalid, match="KEY=VALUE"):
        parse_settings("evoked", ["marker"])
    with pytest.raises(Invalid, match=r"lowhz=1.*low_hz"):
        parse_settings("evoked", ["lowhz=1"])


def test_markers_that_a_detector_needs_are_asked_for():
    stream = stream_of((0, range(10)), rate_hz=250.0)
    with pytest.raises(Invalid, match="--events"):
        analyze_stream("evoked", stream)
    with pytest.raises(Invalid, match='"taget": must be one of target'):
        analyze_stream("evoked", stream, settings={"marker": "taget"}, markers=[Marker(0, "target")])


def test_channels_are_found_by_label_by_site_and_by_number():
    stream = stream_of((0, range(4)), labels=("EEG Fp1-Ref", "Cz..", "ECG", "ecg"))
    assert choose_channels(stream, ["fp1", "CZ", "ecg", "3"]) == [0, 1, 3, 2]
    for wanted, cause in [("0", "from 1 to 4"), ("O1", "Cz"), ("Ecg", r"3 \(ECG\), 4 \(ecg\)")]:
        with pytest.raises(Invalid, match=cause):
            choose_channels(stream, [wanted])
    with pytest.raises(Invalid, match="twice"):
        choose_channels(stream, ["1", "fp1"])


def test_the_stream_is_the_one_that_has_the_channel(tmp_path):
    beats = stream_of((0, [1]), labels=("rr",), name="beats", rate_hz=0.0)
    eeg, slow = stream_of((0, [1])), stream_of((0, [1]), labels=("temp",), name="slow")
    opened = SignalFile(tmp_path / "a", "XDF", (beats, eeg, slow))
    assert choose_stream(opened, None) is eeg
    assert choose_stream(opened, None, ["temp"]) is slow
    assert choose_stream(opened, "1") is beats
    with pytest.raises(Invalid, match="one stream"):
        choose_stream(opened, None, ["a", "temp"])
    with pytest.raises(Invalid, match="no signal"):
        choose_stream(SignalFile(tmp_path / "a", "EDF+", ()), None)


def test_the_picture_keeps_a_single_peak_and_shows_a_gap():
    first = np.zeros(50_000)
    first[12_345] = 77
    result = analyze_stream("level", stream_of((0, first), (60_000, np.zeros(40_000)), rate_hz=1000.0))
    signal, _, close = make_figure(result, "title").axes
    times, trace = signal.lines[0].get_data()
    assert close.get_xlim() == (42.5, 47.5)
    assert np.nanmax(trace) == 77
    assert times[np.nanargmax(trace)] == pytest.approx(12.345, abs=0.1)
    assert np.isnan(trace).sum() == 1
