import gzip
import json
import os
import subprocess
from pathlib import Path

import bids_validator_deno
import numpy as np
import pytest
from deno import find_deno_bin

from tests.support.exports import awkward, exported, noise, one, read_json, read_raw, read_table
from tests.support.recordings import SCALE, building

SESSION = "ses-20260301T190507"


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    return exported(awkward(tmp_path_factory.mktemp("bids") / "r.mcap"), "bids")


def validator_errors(folder, cache):
    """It is run as its own command runs it, but with no right to use the network."""
    script = Path(bids_validator_deno.__file__).with_name("bids-validator.js")
    rights = ["--allow-read", "--allow-env", "--allow-write", "--allow-run=git", "--deny-net", "--no-remote"]
    done = subprocess.run(
        [find_deno_bin(), "run", *rights, script, folder, "--format", "json", "--max-rows", "-1"],
        env=os.environ | {"DENO_NO_UPDATE_CHECK": "1", "DENO_DIR": str(cache)},
        capture_output=True,
        text=True,
    )
    assert done.stdout, done.stderr
    report = json.loads(done.stdout)
    assert report["summary"]["subjects"]
    return [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"]


def test_the_validator_reports_no_error(dataset, tmp_path):
    assert validator_errors(dataset[0], tmp_path / "deno") == []
    with building(tmp_path / "empty.mcap") as recording:
        recording.marker(1, "alone")
    assert validator_errors(exported(recording.path, "bids")[0], tmp_path / "deno") == []


def test_subjects_share_a_session_and_keep_apart(dataset):
    folder, notes = dataset
    sessions = sorted(path.relative_to(folder).as_posix() for path in folder.glob("sub-*/ses-*"))
    assert sessions == [f"sub-{label}/{SESSION}" for label in ("s01", "s01n2", "unassigned")]
    assert [list(row.values()) for row in read_table(folder / "participants.tsv")] == [
        ["sub-s01", "89", "female", "n/a", "n/a", "s01"],
        ["sub-s01n2", "n/a", "n/a", "55", "n/a", "s-01"],
        ["sub-unassigned", *["n/a"] * 5],
    ]
    assert all(words in notes for words in ("s-01 is sub-s01n2", "nobody wore: room-1", "caps ages"))
    assert (folder / "sourcedata/bodybus/notes.txt").read_text(encoding="utf-8") == notes + "\n"
    assert not any(b"A Real Name" in path.read_bytes() for path in folder.rglob("*.*"))
    scans = read_table(one(folder / "sub-s01", "*_scans.tsv"))
    assert [row["acq_time"] for row in scans] == [f"2026-03-01T19:05:{s}.000000+09:00" for s in ("07", "12")]


def test_biopotentials_come_back_with_their_channels_and_events(dataset):
    stem = f"{dataset[0]}/sub-s01/{SESSION}/eeg/sub-s01_{SESSION}_task-ride_acq-head1exg"
    raw, channels = read_raw(f"{stem}_eeg.bdf"), read_table(Path(f"{stem}_channels.tsv"))
    assert np.array_equal(np.rint(raw.get_data().T[:500] * 1e6 / SCALE), noise(500, 4, 10_000))
    assert [row["name"] for row in channels] == raw.ch_names
    assert channels[1]["description"] == '\'=HYPERLINK("x")<b>& ../é  開始'
    events = read_table(Path(f"{stem}_events.tsv"))
    assert [float(row["onset"]) for row in events] == pytest.approx(raw.annotations.onset)
    assert [row["event_type"] for row in events] == [
        "phase",
        "marker",
        "gap",
        "marker",
        "phase",
        "stimulation",
        "stimulation",
    ]
    assert json.loads(events[5]["details"])["train"]["amplitude_ua"] == 100
    later = read_table(Path(f"{stem}part2_events.tsv"))
    assert [(row["trial_type"], row["onset"], row["time_s"]) for row in later][1] == ("sprint", "1.0", "6.0")
    assert read_raw(one(dataset[0], "emg/*_emg.edf")).ch_names == ["biceps"]


def test_other_streams_are_tables_on_the_common_clock(dataset):
    folder = dataset[0] / "sub-s01n2"
    sidecar = read_json(one(folder, "*_physio.json"))
    assert (sidecar["SamplingFrequency"], sidecar["StartTime"]) == (25, pytest.approx(0.02))
    assert [sidecar[column]["Units"] for column in sidecar["Columns"]] == ["g"] * 3
    lines = gzip.decompress(one(folder, "*_physio.tsv.gz").read_bytes()).decode().splitlines()
    assert lines[100:105] == ["n/a\tn/a\tn/a"] * 5
    assert np.array_equal(np.rint(np.loadtxt(lines[105:]) * 1000), noise(100, 3, 2000))
    events = read_table(one(folder, "beh/*_events.tsv"))
    assert [(row["event_type"], float(row["onset"])) for row in events] == [
        ("phase", 0.5),
        ("marker", 1.5),
        ("phase", 3),
        ("gap", 4.02),
    ]
    beats = read_table(one(dataset[0], "*_beh.tsv"))
    assert [(float(row["time_s"]), float(row["rr"])) for row in beats] == [(1, 1000), (2, 1000), (2.5, 500)]
