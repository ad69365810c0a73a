"""CSV, and what must hold in all four formats."""

import io
import json
import tracemalloc
import zipfile

import numpy as np
import pytest

from biosignals.exports import Format
from biosignals.exports.export import Export, download
from biosignals.exports.saving import save
from biosignals.recording.csv import stream_csv
from biosignals.recording.reader import Recording
from schemas.errors import Conflict, Invalid
from tests.support.exports import (
    HOSTILE,
    awkward,
    exported,
    noise,
    one,
    read_json,
    read_raw,
    read_table,
    read_xdf,
)
from tests.support.recordings import SCALE, START_NS, building, stream


def test_csv_is_tidy_and_its_text_stays_text(tmp_path):
    folder, _ = exported(awkward(tmp_path / "r.mcap"), "csv")
    assert (folder / "s-01_arm-1_exg.csv").read_bytes() == b"".join(
        stream_csv(tmp_path / "r.mcap", "arm-1", "exg")
    )
    rows = read_table(folder / "s01_head-1_exg.csv")
    assert list(rows[0]) == ["time_s", "index", "Fz", "'" + HOSTILE, "Fz-2", "EDF Annotations"]
    assert [(row["time_s"], row["index"]) for row in rows[499:501]] == [
        ("1.996000", "499"),
        ("2.400000", "600"),
    ]
    [channel] = [row for row in read_table(folder / "channels.csv") if row["file"] == "s-01_head-1_exg.csv"]
    values = [float(row[channel["column"]]) for row in read_table(folder / channel["file"])]
    assert (channel["unit"], channel["subject"], channel["nominal_rate_hz"]) == ("uV", "s-01", "500.0")
    assert np.array_equal(np.rint(np.array(values) / float(channel["scale"])), noise(1499).ravel())

    events = read_table(folder / "events.csv")
    assert [(row["time_s"], row["duration_s"], row["label"], row["subject"]) for row in events] == [
        ("0.5", "2.5", "rest", ""),
        ("1.5", "0.0", "'" + HOSTILE, ""),
        ("2.0", "0.4", "gap", "s01"),
        ("2.8", "0.5", "cough", "s01"),
        ("3.0", "7.0", "ride", ""),
        ("3.25", "0.2904", "stimulation/stim-1", "s01"),
        ("3.5", "0.0", "refused/stim-1", "s01"),
        ("4.0", "1.0", "gap", "s01"),
        ("4.02", "0.2", "gap", "s-01"),
        ("6.0", "4.0", "sprint", "s01"),
    ]
    assert [list(row.values()) for row in read_table(folder / "phases.csv")] == [
        ["s-01", "rest", "0.5", "3.0"],
        ["s-01", "ride", "3.0", "10.0"],
        ["s01", "rest", "0.5", "3.0"],
        ["s01", "ride", "3.0", "6.0"],
        ["s01", "sprint", "6.0", "10.0"],
    ]
    assert read_json(folder / "recording.json")["integrity"]["lost"] == 105


def hour(path, thinned):
    """At a true 1000.012 Hz, with a spike and a marker at the end. Thinned, it loses 29 seconds in 30."""
    with building(path) as recording:
        layout = stream(1000, "ii", dtype="int16", scale=1)
        chest = recording.source("chest-1", "s01", layout, true_rate_hz=1000.012)
        for _ in range(120):
            chest.play(np.zeros(1000 if thinned else 30_000), 10_000)
            if thinned:
                chest.lose(29_000)
        chest.play(1000 * (np.arange(43) == 23))
        recording.marker(3_600_023 / 1000.012, "spike")
    return path


def spike_and_marker(out, format):
    """Their times, and the nominal and true rates."""
    if format == "xdf":
        streams, _ = read_xdf(out)
        signal = streams["s01/chest-1/exg"]
        rates = (signal["info"]["nominal_srate"][0], signal["info"]["desc"][0]["true_rate_hz"][0])
        return (
            signal["time_stamps"][signal["time_series"].argmax()],
            streams["markers"]["time_stamps"][0],
            *rates,
        )
    if format == "csv":
        tail = np.loadtxt((out / "s01_chest-1_exg.csv").read_bytes()[-2000:].splitlines()[1:], delimiter=",")
        [marker] = [row for row in read_table(out / "events.csv") if row["type"] == "marker"]
        [channel] = read_table(out / "channels.csv")
        return (
            tail[tail[:, 2].argmax(), 0],
            marker["time_s"],
            channel["nominal_rate_hz"],
            channel["true_rate_hz"],
        )
    raw = read_raw(one(out, "*.edf"))
    sidecar, marker_s = read_json(one(out, "*exg*.json")), raw.annotations.onset[0]
    if format == "bids":
        sidecar, marker_s = sidecar["Bodybus"], read_table(one(out, "eeg/*_events.tsv"))[0]["onset"]
    return raw.times[raw.get_data().argmax()], marker_s, sidecar["nominal_rate_hz"], sidecar["true_rate_hz"]


@pytest.mark.parametrize("format", Format)
def test_t6_a_spike_and_its_marker_agree_after_an_hour_of_drift(tmp_path, format):
    # pyxdf, and the CSV writer, would take ten seconds each over all the samples.
    out, _ = exported(hour(tmp_path / "r.mcap", thinned=format in ("xdf", "csv")), format)
    spike_s, marker_s, nominal_hz, true_hz = map(float, spike_and_marker(out, format))
    assert spike_s == pytest.approx(marker_s, abs=1e-4)
    assert spike_s == pytest.approx(3_600_023 / 1000.012, abs=1e-4)
    assert (nominal_hz, true_hz) == (1000, pytest.approx(1000.012, abs=1e-5))


@pytest.mark.parametrize("format", [Format.XDF, Format.EDF])
def test_memory_does_not_grow_with_the_samples(tmp_path, format):
    counts = np.zeros((400_000, 16), np.int32)
    with building(tmp_path / "r.mcap") as recording:
        board = recording.source("board-1", "s01", stream(8000, *"abcdefghijklmnop"))
        board.play(counts, 2000)
    export = Export(recording.path, format)
    tracemalloc.start()
    try:
        size = sum(map(len, export.single()))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert size > counts.size * 3
    assert peak < counts.nbytes * 0.6


def told(out, format):
    if format == "xdf":
        return "\n".join(read_xdf(out)[1]["notes"][0]["note"])
    return one(out, "notes.txt").read_text(encoding="utf-8")


@pytest.mark.parametrize("format", Format)
def test_a_recording_with_no_samples_exports_its_events_and_says_so(tmp_path, format):
    with building(tmp_path / "r.mcap") as recording:
        recording.marker(1, "alone")
    out, _ = exported(recording.path, format)
    assert "holds no samples" in told(out, format)
    assert b"alone" in (out if format == "xdf" else one(out, "events.csv")).read_bytes()


@pytest.mark.parametrize("format", Format)
def test_a_damaged_and_unfinished_file_exports_what_is_whole_and_says_so(tmp_path, format):
    counts = noise(5000, 1, 2**20)
    with building(tmp_path / "r.mcap", finished=False) as recording:
        chest = recording.source("chest-1", "s01", stream(250, "ii"))
        for at in range(0, 5000, 500):
            chest.play(counts[at : at + 500])
            recording.flush()
    data = bytearray(recording.path.read_bytes()[:-500])
    data[len(data) // 2 : len(data) // 2 + 50] = bytes(50)
    recording.path.write_bytes(data)
    [track] = Recording(recording.path).tracks
    [gap] = track.gaps
    kept = np.r_[0 : gap["start"], gap["end"] : 4500]

    out, _ = exported(recording.path, format)
    assert all(word in told(out, format) for word in ("unfinished", "damaged"))
    if format == "xdf":
        values = read_xdf(out)[0]["s01/chest-1/exg"]["time_series"][:, 0]
    elif format == "csv":
        values = np.loadtxt(out / "s01_chest-1_exg.csv", delimiter=",", skiprows=1)[:, 2]
    else:
        values = read_raw(one(out, "*.bdf")).get_data()[0, kept] * 1e6
    assert np.array_equal(np.rint(values / SCALE), counts[kept, 0])


def test_a_download_is_the_folder_zipped_and_progress_only_rises(tmp_path):
    path, shares = awkward(tmp_path / "r.mcap"), []
    folder, _ = save(path, Format.BIDS, tmp_path / "new" / "bids", progress=shares.append)
    with zipfile.ZipFile(io.BytesIO(b"".join(download(str(path), "bids")))) as archive:
        zipped = {name: archive.read(name) for name in archive.namelist()}
    files = [each for each in folder.rglob("*") if each.is_file()]
    assert zipped == {each.relative_to(folder).as_posix(): each.read_bytes() for each in files}
    assert shares == sorted(shares)
    assert (0 < shares[0] < 0.25, shares[-2] > 0.95, shares[-1]) == (True, True, 1)


def test_names_in_a_foreign_file_cannot_leave_the_folder(tmp_path):
    with building(tmp_path / "r.mcap") as recording:
        for subject in ("../A", "../a"):
            recording.source(f"/x{subject[-1]}", subject, stream(10, "x")).play([1, 2])
    folder, _ = exported(recording.path, "csv")
    assert sorted(path.name for path in tmp_path.rglob("*exg*")) == ["A_-xA_exg.csv", "a_-xa_exg-2.csv"]
    assert json.loads((folder / "recording.json").read_bytes())["subjects"].keys() == {"../A", "../a"}


@pytest.mark.parametrize(("format", "name"), [("xdf", "out.xdf"), ("edf", "out.zip"), ("bids", "new/out")])
def test_an_export_that_is_interrupted_leaves_nothing(tmp_path, format, name):
    def interrupt(share):
        if share > 0.8:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        save(awkward(tmp_path / "r.mcap"), Format(format), tmp_path / name, progress=interrupt)
    assert [path.name for path in tmp_path.iterdir()] == ["r.mcap"]


def test_nothing_is_overwritten_unasked(tmp_path):
    path, mine = awkward(tmp_path / "r.mcap"), tmp_path / "mine.zip"
    mine.write_text("mine")
    for out, overwrite in [(mine, False), (tmp_path, True), (path, True), (mine / "below", True)]:
        with pytest.raises(Conflict, match="choose a"):
            save(path, Format.CSV, out, overwrite)
    with pytest.raises(Invalid, match=r"must be a \.zip or a folder"):
        save(path, Format.CSV, tmp_path / "out.xdf")
    assert mine.read_text() == "mine"
    assert zipfile.is_zipfile(save(path, Format.CSV, mine, overwrite=True)[0])
    assert save(path, Format.XDF, tmp_path)[0] == tmp_path / "r.xdf"
    (tmp_path / "empty").mkdir()
    assert (save(path, Format.CSV, tmp_path / "empty")[0] / "events.csv").exists()
    assert not list(tmp_path.rglob(".*"))


def test_a_recording_that_is_replaced_meanwhile_fails_its_export(tmp_path):
    export = Export(awkward(tmp_path / "r.mcap"), Format.XDF)
    awkward(tmp_path / "other.mcap").replace(tmp_path / "r.mcap")
    with pytest.raises((Conflict, Invalid), match="while it was being"):
        list(export.single())


def test_a_train_is_timed_from_when_it_began_and_of_two_phases_at_once_the_later_counts(tmp_path):
    with building(tmp_path / "r.mcap", duration_s=5) as recording:
        recording.stimulation(2.05, "stim-1", "s01", began_ns=START_NS + 2 * 10**9)
        recording.phase(1, "ride")
        recording.phase(1, "own pace", "s01")
    folder, _ = exported(recording.path, "csv")
    assert read_table(folder / "events.csv")[-1]["time_s"] == "2.0"
    assert [list(row.values()) for row in read_table(folder / "phases.csv")] == [
        ["s01", "own pace", "1.0", "5.0"]
    ]
