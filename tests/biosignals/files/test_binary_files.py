import gzip
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from biosignals.files import Channel, Marker, edf, open_file, read_for_replay, wfdb_record
from biosignals.files.describe import describe
from schemas.errors import Invalid, Problem, Unknown
from tests.support.signal_files import spans_of, table, values_of, wave, write_edf, xdf_bytes

VALUES = wave(1000, 2)


@pytest.mark.parametrize(("name", "step"), [("a.edf", 200 / 2**16), ("a.bdf", 200 / 2**24)])
def test_edf_and_bdf_are_read_in_pieces(name, step, tmp_path, monkeypatch):
    monkeypatch.setattr(edf, "BLOCK_VALUES", 1000)
    opened = open_file(write_edf(tmp_path / name, VALUES, 100, annotations=[(7.5, 2, "開始")]))
    assert len(list(opened.streams[0].blocks())) > 2
    assert spans_of(opened.streams[0]) == [(0, 1000)]
    assert np.abs(values_of(opened.streams[0]) - VALUES).max() < step
    assert opened.markers == (Marker(7.5, "開始", 2),)


def test_a_pause_in_edf_plus_d_is_a_jump_in_the_index(tmp_path):
    path = write_edf(tmp_path / "a.edf", VALUES[:300], 100, annotations=[(0.5, None, "go")])
    path.write_bytes(path.read_bytes().replace(b"EDF+C", b"EDF+D").replace(b"+2\x14\x14", b"+7\x14\x14"))
    assert spans_of(open_file(path).streams[0]) == [(0, 200), (700, 100)]


def test_a_micro_sign_in_an_edf_header_survives(tmp_path):
    path = write_edf(tmp_path / "a.edf", VALUES[:, :1], 100)
    path.write_bytes(path.read_bytes().replace(b"uV      ", b"\xb5V      "))
    assert open_file(path).streams[0].channels == (Channel("EEG C1", "µV"),)


def test_a_cut_edf_says_how_much_is_missing(tmp_path):
    path = write_edf(tmp_path / "a.edf", VALUES, 100)
    whole = path.read_bytes()
    path.write_bytes(whole[:-500])
    with pytest.raises(Invalid, match=r"cut: .* 10 records .* holds 8 .*--allow-cut"):
        open_file(path)
    assert open_file(path, allow_cut=True).streams[0].samples == 800
    path.write_bytes(whole[:300])
    with pytest.raises(Invalid, match="ends inside its header"):
        open_file(path)


def test_signals_in_records_of_no_length_are_a_damaged_header(tmp_path):
    path = write_edf(tmp_path / "a.edf", VALUES, 100)
    whole = path.read_bytes()
    path.write_bytes(whole[:244] + b"0       " + whole[252:])
    with pytest.raises(Invalid, match="records that last 0 s"):
        open_file(path)


def test_an_edf_that_was_never_closed_is_read_with_a_note(tmp_path):
    path = write_edf(tmp_path / "a.edf", VALUES, 100)
    whole = path.read_bytes()
    path.write_bytes(whole[:236] + b"-1      " + whole[244:-100])
    opened = open_file(path)
    assert opened.streams[0].samples == 900 and "did not close" in opened.notes[0]


def test_an_option_never_overrules_what_a_file_states(tmp_path):
    path = write_edf(tmp_path / "a.edf", VALUES, 100)
    with pytest.raises(Invalid, match=r"--rate = 250.*100 Hz"):
        open_file(path, rate_hz=250)
    with pytest.raises(Invalid, match=r"--unit.*uV"):
        open_file(path, unit="mV")
    assert open_file(path, rate_hz=100, unit="µV").streams[0].samples == 1000


def test_xdf_markers_stay_on_their_samples_across_a_gap_and_two_clocks(tmp_path):
    kept = np.r_[0:300, 340:900]
    path = tmp_path / "a.xdf"
    path.write_bytes(
        xdf_bytes(
            ("eeg", 100, 50 + kept / 100, kept.astype(float), 10.0),
            ("words", 0, [1001.0, 1005.7], ["go", "stop"], -940.0),
            ("codes", 0, [62.0], [3.0], 0.0),
        )
    )
    opened = open_file(path)
    assert spans_of(opened.streams[0]) == [(0, 300), (340, 560)]
    assert opened.streams[0].channels == (Channel("Cz", "microvolts"),)
    assert [marker.label for marker in opened.markers] == ["go", "3", "stop"]
    assert opened.streams[0].position_at([m.time_s for m in opened.markers]) == pytest.approx([100, 200, 570])


def test_a_cut_xdf_gives_only_its_whole_chunks(tmp_path):
    path = tmp_path / "a.xdf"
    path.write_bytes(xdf_bytes(("eeg", 100, np.arange(300) / 100, np.arange(300.0), 0.0))[:-500])
    with pytest.raises(Invalid, match="is cut"):
        open_file(path)
    assert values_of(open_file(path, allow_cut=True).streams[0])[:, 0].tolist() == list(range(200))


@pytest.fixture
def record(tmp_path):
    (tmp_path / "r.hea").write_text(
        "r 2 100 50\nr.dat 16x2 10/µV 16 0 0 0 0 emg\nr.dat 16 10/mV 16 0 0 0 0 II\n", "utf-8"
    )
    np.arange(150, dtype="<i2").tofile(tmp_path / "r.dat")
    return tmp_path / "r"


@pytest.mark.parametrize("suffix", ["", ".hea", ".dat"])
def test_a_wfdb_record_keeps_its_rates_and_units(record, suffix, monkeypatch):
    monkeypatch.setattr(wfdb_record, "BLOCK_VALUES", 40)
    fast, slow = open_file(record.with_suffix(suffix)).streams
    assert (fast.rate_hz, fast.channels, slow.rate_hz) == (200, (Channel("emg", "µV"),), 100)
    assert values_of(fast)[:, 0] == pytest.approx(np.arange(150).reshape(50, 3)[:, :2].ravel() / 10)
    assert values_of(slow)[:, 0] == pytest.approx(np.arange(2, 150, 3) / 10)


def test_a_cut_or_absent_wfdb_signal_file_is_named(record):
    data = record.with_suffix(".dat")
    data.write_bytes(data.read_bytes()[:125])
    with pytest.raises(Invalid, match=r"r.dat is cut: r.hea promises 50 samples, and it holds 20"):
        open_file(record)
    assert len(values_of(open_file(record, allow_cut=True).streams[1])) == 20
    data.unlink()
    with pytest.raises(Unknown, match=r"needs r\.dat"):
        open_file(record)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.edf", b"", "is empty"),
        ("a.edf", b"time,ecg\n0,1\n", "not an EDF file"),
        ("a.edf", b"<!DOCTYPE html><html>", "web page"),
        ("a.edf", b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        ("a.csv", b"PK\x03\x04\x14\x00", "save the sheet as CSV"),
        ("a.csv", gzip.compress(b"1,2", mtime=0), "gzip"),
        ("a.csv", b"Dear all,\nhere is the data.\n", "no rows of numbers"),
        ("a.dat", bytes(range(256)), r"needs a\.hea"),
        ("a.hea", b"Dear all\n", "not a sound WFDB record"),
    ],
)
def test_a_foreign_file_gets_its_cause(name, content, cause, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(Invalid, match=cause):
        open_file(tmp_path / name)


def test_a_path_that_is_no_file_is_named(tmp_path):
    with pytest.raises(Unknown, match="does not exist"):
        open_file(tmp_path / "a.edf")
    with pytest.raises(Invalid, match="is a folder"):
        open_file(tmp_path)


@pytest.mark.parametrize("name", ["a.edf", "a.xdf", "a.csv"])
def test_a_damaged_file_is_read_or_refused_and_never_crashes(name, tmp_path):
    path = tmp_path / name
    whole = {
        "a.edf": lambda: write_edf(path, VALUES[:20], 10, annotations=[(1, 0, "go")]).read_bytes(),
        "a.xdf": lambda: xdf_bytes(("eeg", 10, np.arange(20) / 10, np.arange(20.0), 0.0)),
        "a.csv": lambda: table("time_s,a,b", np.arange(8) / 100, *VALUES[:8].T).encode(),
    }[name]()

    @settings(max_examples=60)
    @given(st.integers(0, len(whole) - 1), st.binary(max_size=2), st.booleans())
    def check(place, noise, is_cut):
        path.write_bytes(whole[:place] + noise + (b"" if is_cut else whole[place + len(noise) :]))
        with suppress(Problem):
            opened = open_file(path)
            assert len(describe(opened)["streams"]) == len(opened.streams)
            assert all(len(values_of(s)) == s.samples for s in opened.streams if s.is_signal)

    check()


def test_a_replay_is_in_microvolts_and_holds_its_value_over_gaps(tmp_path):
    path = tmp_path / "a.csv"
    rows = [f"{n / 100},{'' if n == 1 else n},60" for n in range(20) if n != 10]
    path.write_text("\n".join(["time_s,ecg (mV),pulse (bpm)", *rows]))
    replay = read_for_replay(path)
    assert (replay.rate_hz, replay.labels) == (100, ("ecg",))
    assert replay.microvolts[:, 0].tolist() == [1000 * (n - (n in (1, 10))) for n in range(20)]


def test_a_replay_of_counts_asks_for_the_unit(tmp_path):
    path = write_edf(tmp_path / "a.edf", VALUES, 100, unit="count")
    with pytest.raises(Invalid, match="--unit"):
        read_for_replay(path)
    assert read_for_replay(path, unit="mV").microvolts == pytest.approx(VALUES * 1000, abs=4)
