from datetime import datetime

import edfio
import mne
import numpy as np
import pytest

from tests.support.exports import (
    HOSTILE,
    annotations,
    awkward,
    exported,
    noise,
    one,
    read_json,
    read_raw,
    read_table,
)
from tests.support.recordings import SCALE, building, stream

SHORT = {"dtype": "int16", "scale": 0.1}


def microvolts(raw):
    return raw.get_data().T * 1e6


def test_f4_a_crowd_of_markers_and_a_very_late_one_all_come_back(tmp_path):
    times_s = [*np.linspace(0, 59.9, 350).round(3).tolist(), 250_000]
    with building(tmp_path / "r.mcap") as recording:
        recording.source("chest-1", "s01", stream(100, "ii", **SHORT)).play(np.zeros(6000), 500)
        for number, time_s in enumerate(times_s):
            recording.marker(time_s, f"marker {number}")
    folder, notes = exported(recording.path, "edf")
    by_edfio = [(each.text, each.onset) for each in edfio.read_edf(one(folder, "*.edf")).annotations]
    by_mne = [(each["description"], each["onset"]) for each in mne.read_annotations(one(folder, "*.edf"))]
    expected = [
        (f"marker {number}", pytest.approx(time_s, abs=1e-5)) for number, time_s in enumerate(times_s)
    ]
    assert by_edfio == expected
    assert by_mne == expected
    assert "1 annotation(s) lie outside its samples" in notes


@pytest.mark.parametrize("layout", [{"scale": 0.001}, {"dtype": "float32", "scale": 0.001}])
def test_f5_tiny_values_a_flat_channel_a_gap_and_padding(tmp_path, layout):
    counts = np.column_stack([np.linspace(1000, 2000, 999).round(), np.full(999, 1500)])
    with building(tmp_path / "r.mcap") as recording:
        chest = recording.source("chest-1", "s01", stream(100, "tiny", "flat", **layout))
        chest.play(counts[:400])
        chest.lose(30)
        chest.play(counts[400:])
    raw = read_raw(one(exported(recording.path, "edf")[0], "*.bdf"))
    assert (raw.info["sfreq"], raw.n_times) == (100, 1100)
    assert microvolts(raw)[np.r_[0:400, 430:1029]] == pytest.approx(counts / 1000, abs=1e-5)
    assert microvolts(raw)[400:430, 0] == pytest.approx(counts[399, 0] / 1000, abs=1e-5)
    assert annotations(raw) == [("BAD_gap", 4.0, 0.3), ("BAD_padding", 10.29, 0.71)]


def test_f6_the_header_is_ascii_and_unique_and_the_originals_are_beside_it(tmp_path):
    labels = ["Cânula", "left gastrocnemius medial", "left gastrocnemius lateral"]
    with building(tmp_path / "r.mcap") as recording:
        recording.source("leg-1", "s01", stream(100, *labels, unit="µV", **SHORT)).play(np.full((200, 3), 50))
        recording.marker(1, "開始")
    folder, notes = exported(recording.path, "edf")
    assert one(folder, "*.edf").read_bytes()[: 256 * 5].isascii()
    raw = read_raw(one(folder, "*.edf"))
    assert raw.ch_names == ["Canula", "left gastrocnemi", "left gastrocne-2"]
    assert microvolts(raw) == pytest.approx(5.0)
    assert annotations(raw) == [("開始", 1.0, 0.0)]
    channels = read_json(folder / "s01_leg-1_exg.json")["channels"]
    assert [(each["label"], each["unit"]) for each in channels] == [(label, "µV") for label in labels]
    assert [each["label_in_file"] for each in channels] == raw.ch_names
    assert '"Cânula" in "µV" is "Canula" in "uV"' in notes


def test_f7_the_start_reads_back_with_its_time_zone(tmp_path):
    with building(tmp_path / "r.mcap", started_at="2026-03-01T19:05:07.250000-03:30") as recording:
        chest = recording.source("chest-1", "s01", stream(100, "ii", **SHORT), start_s=0.004)
        chest.play(np.zeros(200))
        recording.marker(0, "go")
        recording.marker(1.004, "tap")
    folder, _ = exported(recording.path, "edf")
    edf, raw = edfio.read_edf(one(folder, "*.edf")), read_raw(one(folder, "*.edf"))
    assert edf.startdatetime == datetime(2026, 3, 1, 19, 5, 7, 254_000)
    assert edf.local_recording_identification.endswith("UTC-0330")
    assert f"{raw.info['meas_date']:%F %T}" == "2026-03-01 19:05:07"
    assert read_json(folder / "s01_chest-1_exg.json")["started_at"] == "2026-03-01T19:05:07.254000-03:30"
    assert annotations(raw) == [("go", 0, 0), ("tap", pytest.approx(1), 0)]


@pytest.mark.parametrize(
    ("suffix", "limit", "layout"),
    [
        ("bdf", 2**23 - 2, {}),
        ("bdf", 100, {}),
        ("bdf", 2**22, {"scale": 0.0123456789}),
        ("bdf", 2**20, {"scale": -3.3e-4, "offset": 1234.5678, "bits": None}),
        ("bdf", 2**20, {"bits": 12}),
        ("edf", 2**15 - 100, {"dtype": "int16", "scale": 3.0517578125}),
        ("edf", 200, {"bits": None, "scale": 1}),
    ],
)
def test_the_integers_are_the_counts_in_as_few_bits_as_they_need(tmp_path, suffix, limit, layout):
    counts, layout = noise(500, 2, limit), stream(250, "a", "b", **layout)
    with building(tmp_path / "r.mcap") as recording:
        recording.source("chest-1", "s01", layout).play(counts)
    folder, notes = exported(recording.path, "edf")
    path = folder / f"s01_chest-1_exg.{suffix}"
    signals = (edfio.read_bdf if suffix == "bdf" else edfio.read_edf)(path).signals
    assert np.array_equal(np.column_stack([signal.digital for signal in signals]), counts)
    assert microvolts(read_raw(path)) == pytest.approx(
        layout.physical(counts), abs=abs(layout.channels[0].scale) / 4
    )
    assert notes == ""


def test_a_railed_channel_keeps_its_counts_and_says_how_the_header_rounds(tmp_path):
    counts = [-(2**23), 2**23 - 1] * 50
    with building(tmp_path / "r.mcap") as recording:
        recording.source("chest-1", "s01", stream(100, "ii")).play(counts)
    folder, notes = exported(recording.path, "edf")
    assert edfio.read_bdf(one(folder, "*.bdf")).signals[0].digital.tolist() == counts
    assert "exact integers, but the header scales them up to 1 counts off" in notes


@pytest.mark.parametrize(("limit", "files"), [(2**20, 1), (2**23 - 2, 2)])
def test_a_change_of_gain_stays_in_one_file_if_24_bits_hold_it(tmp_path, limit, files):
    counts = noise(1000, 1, limit)
    with building(tmp_path / "r.mcap") as recording:
        chest = recording.source("chest-1", "s01", stream(250, "ii"))
        chest.play(counts[:500])
        chest.restart(stream(250, "ii", scale=SCALE * 4))
        chest.play(counts[500:])
    folder, notes = exported(recording.path, "edf")
    paths = sorted(folder.glob("*.bdf"))
    assert (len(paths), "part2" in notes) == (files, files == 2)
    values = np.concatenate([microvolts(read_raw(path)) for path in paths])
    assert np.array_equal(np.rint(values / np.repeat([[SCALE], [SCALE * 4]], 500, axis=0)), counts)


@pytest.mark.parametrize(
    ("values", "layout"),
    [
        ([-(2**31), 0, 2**31 - 1], {"bits": 32, "scale": 1}),
        ([1e-13, -3e-12, 2e-12], {"dtype": "float64", "scale": 1}),
        ([1.7e9, 1.7e9 + 0.5, 1.7e9 + 1], {"dtype": "float64", "scale": 1}),
        ([0, 0, 0], {"dtype": "float32", "scale": 1}),
    ],
)
def test_what_24_bits_cannot_hold_is_rounded_and_said(tmp_path, values, layout):
    with building(tmp_path / "r.mcap") as recording:
        recording.source("box-1", "s01", stream(3, "x", unit="T", **layout)).play(values)
    folder, notes = exported(recording.path, "edf")
    step = read_json(folder / "s01_box-1_exg.json")["channels"][0]["step"]
    assert read_raw(one(folder, "*.bdf")).get_data()[0] == pytest.approx(values, rel=0, abs=step * 0.51)
    assert step <= max(*np.abs(values), 1e-20 if any(values) else 1) * 2.5e-7
    assert "rounded to 24 bits" in notes


@pytest.mark.parametrize("rate_hz", [0.02, 0.5, 104.1667, 30_000])
def test_any_rate_is_stated_closely(tmp_path, rate_hz):
    with building(tmp_path / "r.mcap") as recording:
        recording.source("box-1", "s01", stream(rate_hz, "x", **SHORT)).play(np.arange(10))
    raw = read_raw(one(exported(recording.path, "edf")[0], "*.edf"))
    assert raw.info["sfreq"] == pytest.approx(rate_hz, rel=1e-6), "eight characters state a microsecond"
    assert microvolts(raw)[:10, 0] == pytest.approx(np.arange(10) / 10)


def test_a_pause_is_filled_and_a_long_one_begins_a_new_file(tmp_path):
    with building(tmp_path / "r.mcap") as recording:
        chest = recording.source("chest-1", "s01", stream(100, "ii", **SHORT))
        for start_s in (0, 3, 5000):
            chest.restart(start_s=start_s)
            chest.play(np.arange(100))
            recording.marker(start_s + 0.5, "half")
    folder, _ = exported(recording.path, "edf")
    first, second = (read_raw(path) for path in sorted(folder.glob("*.edf")))
    assert annotations(first) == [("half", 0.5, 0), ("BAD_gap", 1, 2), ("half", 3.5, 0)]
    assert microvolts(first)[350, 0] == pytest.approx(5)
    assert annotations(second) == [("half", 0.5, 0)]
    assert f"{second.info['meas_date']:%T}" == "20:28:27"


def test_markers_stay_on_their_samples_when_the_clock_wanders(tmp_path):
    with building(tmp_path / "r.mcap") as recording:
        chest = recording.source("chest-1", "s01", stream(100, "ii", **SHORT), true_rate_hz=100.5)
        chest.play(np.zeros(3000), 100)
        recording.marker(chest.time_s - 1 / 100.5, "last")
        chest.restart(true_rate_hz=99.5)
        chest.play(np.zeros(3000), 100)
    folder, notes = exported(recording.path, "edf")
    raw = read_raw(one(folder, "*.edf"))
    assert raw.annotations.onset[0] * raw.info["sfreq"] == pytest.approx(2999, abs=0.01)
    assert "from the common clock" in notes


def test_everything_awkward_comes_back(tmp_path):
    folder, notes = exported(awkward(tmp_path / "r.mcap"), "edf")
    assert sorted(path.name for path in folder.glob("*.?df")) == [
        "room-1_air.bdf",
        "s-01_arm-1_accel.edf",
        "s-01_arm-1_exg.edf",
        "s-01_head-1_exg.bdf",
        "s01_head-1_exg.bdf",
        "s01_head-1_exg_part2.bdf",
    ]
    head = read_raw(folder / "s01_head-1_exg.bdf")
    assert head.ch_names == ["Fz", "_=HYPERLINK('x')", "Fz-2", "EDF Annotation-2"]
    assert annotations(head) == [
        ("phase/rest", 0.5, 2.5),
        ('=HYPERLINK("x")<b>& ../é  開始', 1.5, 0),
        ("BAD_gap", 2, 0.4),
        ("cough", 2.8, pytest.approx(0.5)),
        ("phase/ride", 3, 1),
        ("stimulation/stim-1", 3.25, pytest.approx(0.2904)),
        ("refused/stim-1", 3.5, 0),
    ]
    assert annotations(read_raw(folder / "s01_head-1_exg_part2.bdf")) == [
        ("phase/ride", 0, 1),
        ("phase/sprint", 1, 1),
    ]
    assert [text for text, *_ in annotations(read_raw(folder / "s-01_head-1_exg.bdf"))] == [
        "phase/ride",
        "BAD_padding",
    ]
    assert annotations(read_raw(folder / "room-1_air.bdf"))[0] == ("BAD_not_a_number", 0.1, 0.2)
    assert [float(row["rr"]) for row in read_table(folder / "s01_strap-1_rr.csv")] == [1000, 1000, 500]
    assert "'" + HOSTILE in [row["label"] for row in read_table(folder / "events.csv")]
    assert (folder / "notes.txt").read_text(encoding="utf-8") == notes + "\n"
    assert all(
        word in notes for word in ("no regular rate", "BAD_gap", "BAD_not_a_number", "Control characters")
    )
