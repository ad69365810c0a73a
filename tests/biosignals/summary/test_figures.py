"""The summary against what is known to be in the recording."""

import csv
import io
import tracemalloc

import numpy as np
import pytest
from pytest import approx
from scipy import signal

from biosignals.summary import jobs
from bodybus import demos
from schemas.streams import Channel, Stream
from schemas.study import parse_study
from tests.support import needs
from tests.support.made_recordings import (
    RAIL,
    RATE,
    board,
    counts_of,
    feature,
    person,
    phases_of,
    wear,
    wear_strap,
)
from tests.support.recordings import building

EDGES_S = {"rest": (0, 40), "exercise": (40, 100), "recovery": (100, 170)}
ACCEL = Stream(
    rate_hz=25, channels=[Channel(label=axis, unit="g", type="accel", scale=1e-3) for axis in "xyz"]
)


@pytest.fixture(scope="module")
def ride(tmp_path_factory):
    """The exercise demo's four people, at its full length."""
    study = parse_study((needs.ROOT / demos.__name__.replace(".", "/") / "exercise.toml").read_text())
    boards = [spec for spec in study.device if spec.emulation.script]
    people = {
        spec.subject: person("ecg", "emg", script=spec.emulation.script, seed=at)
        for at, spec in enumerate(boards)
    }
    path = tmp_path_factory.mktemp("ride") / "ride.mcap"
    with building(path, duration_s=170) as recording:
        for subject in study.subject[:4]:
            source, name = people[subject.name], subject.name
            recording.subject(name, age_years=subject.age_years)
            wear(recording, f"board-{name}", name, source, 170, 1000)
            wear_strap(recording, f"strap-{name}", name, source.body.beats_between(0, 170))
            moving = np.rint(1000 * source.body.acceleration(0, 170 * 25, 25))
            recording.source(f"board-{name}", name, ACCEL, "accel").play(moving)
        for label, (start_s, _) in EDGES_S.items():
            recording.phase(start_s, label)
    return people, jobs.summary(path)


def test_the_heart_is_what_the_emulators_played(ride):
    people, summary = ride
    assert summary["phases"] == list(EDGES_S) and summary["complete"] and not summary["notes"]
    for name, source in people.items():
        for (label, edges_s), stage in zip(EDGES_S.items(), source.body.script.stages, strict=True):
            phase, true_ms = (
                phases_of(summary, name)[label],
                1000 * np.diff(source.body.beats_between(*edges_s)),
            )
            assert phase["heart_source"] == f"board-{name}/exg/ch1"
            assert phase["heart_mean_bpm"] == approx(stage.heart_bpm, abs=3)
            for heart in (each for each in phase["sources"] if each["kind"] == "heart"):
                assert heart["heart_mean_bpm"] == approx(60_000 / true_ms.mean(), abs=0.3)
                fastest_ms = np.convolve(true_ms, np.ones(8) / 8, "valid").min()
                assert heart["heart_peak_bpm"] == approx(60_000 / fastest_ms, abs=1)
                assert heart["rmssd_ms"] == approx(np.sqrt(np.mean(np.diff(true_ms) ** 2)), rel=0.08)
                assert heart["sdnn_ms"] == approx(true_ms.std(ddof=1), rel=0.08)
            assert phase["good_share"] > 0.97


def test_recovery_and_zones_are_what_the_emulators_played(ride):
    people, summary = ride
    for name, source in people.items():
        phases, (_, hard, after) = phases_of(summary, name), source.body.script.stages
        assert phases["recovery"]["heart_recovery_bpm"] == approx(hard.heart_bpm - after.heart_bpm, abs=3)
        assert phases["rest"]["heart_recovery_bpm"] is phases["exercise"]["heart_recovery_bpm"] is None
    first = phases_of(summary, "s01")  # 24 years: a maximum of 191, so 62 bpm is 32% and 152 bpm is 79%.
    assert first["rest"]["zones_s"] == approx([39, 0, 0, 0, 0, 0], abs=2)
    assert first["exercise"]["zones_s"][3] > 50
    assert phases_of(summary, "s02")["exercise"]["zones_s"][4] > 53  # 164 of 186.


def without_mains(values):
    for hz in (50, 60, 100, 120):
        values = signal.lfilter(*signal.iirnotch(hz, 8, 1000), values)
    return signal.sosfilt(signal.butter(4, (20, 450), "bandpass", fs=1000, output="sos"), values)


def test_muscle_and_movement_are_what_the_emulators_played(ride):
    people, summary = ride
    for name, source in people.items():
        rest, hard, after = phases_of(summary, name).values()
        stage = source.body.script.stages[1]
        assert rest["contractions"] == after["contractions"] == 0
        assert rest["emg_median_hz"] is after["emg_median_hz"] is None
        assert hard["contractions"] == approx(stage.cadence_rpm, abs=1)
        assert hard["emg_rms_uv"] == approx(
            without_mains(source.read(40, 60_000, 1000)[:, 1]).std(), rel=0.05
        )
        assert rest["emg_rms_uv"] == approx(without_mains(source.read(0, 39_900, 1000)[:, 1]).std(), rel=0.05)
        assert rest["fatigue_hz_per_min"] is None
        # 100 Hz falls by 40% of the effort, with a time constant of 45 s.
        assert hard["fatigue_hz_per_min"] == approx(-40 * stage.effort * (1 - np.exp(-60 / 45)), rel=0.3)
        assert hard["activity_g"] == approx(stage.effort * np.sqrt(0.38 / 2), rel=0.05)
        assert hard["cadence_per_min"] == approx(stage.cadence_rpm, abs=1)
        assert max(rest["activity_g"], after["activity_g"]) < 0.02


def test_the_group_is_the_mean_and_spread_of_its_subjects(ride):
    people, summary = ride
    for group in summary["group"]:
        rates = [phases_of(summary, name)[group["phase"]]["heart_mean_bpm"] for name in people]
        expected = {"mean": np.mean(rates), "sd": np.std(rates, ddof=1), "min": min(rates), "max": max(rates)}
        assert group["figures"]["heart_mean_bpm"] == approx({**expected, "n": 4}, rel=1e-4)
        assert group["figures"]["alpha_uv2"]["n"] == 0


@pytest.mark.parametrize("record", ["mitdb_100", "mitdb_119", "mitdb_208", "nstdb_118e06_480s"])
def test_replayed_real_ecg_agrees_with_its_annotations(tmp_path, record):
    with needs.data(f"ecg/{record}.events.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["label"].startswith("beat")]
    beats_s = np.array([float(row["onset_s"]) for row in rows])
    source = person("ecg", replay=str(needs.data(f"ecg/{record}.edf")))
    with building(tmp_path / "real.mcap") as recording:
        wear(recording, "board", "s01", source, 180, types=["ecg"])
        for start_s in (0, 60, 120):
            recording.phase(start_s, str(start_s))
    for label, phase in phases_of(jobs.summary(recording.path), "s01").items():
        true_s = np.diff(beats_s[(beats_s >= int(label)) & (beats_s < int(label) + 60)])
        noisy = record.startswith("nstdb")
        assert phase["heart_mean_bpm"] == approx(60 / true_s.mean(), abs=3 if noisy else 0.7)
        assert phase["good_share"] > (0.2 if noisy else 0.9)


def test_a_contraction_at_a_phases_edge_counts_where_it_lies(tmp_path):
    source = person("emg", script=[{"for_s": 4.95}, {"for_s": 2.35, "effort": 0.7}, {"for_s": 1}])
    with building(tmp_path / "edge.mcap") as recording:
        wear(recording, "board", "s01", source, 10, 1000)
        for start_s, label in ((0, "before"), (5, "work"), (7.2, "after")):
            recording.phase(start_s, label)
    phases = phases_of(jobs.summary(recording.path), "s01").values()
    assert [(each["contractions"], bool(each["emg_median_hz"])) for each in phases] == [
        (0, False),
        (3, True),
        (0, False),
    ]


def test_band_power_tells_closed_eyes_from_open(tmp_path):
    source = person("eeg", "eeg", "sine", script=[{"for_s": 20}, {"for_s": 20, "eyes_closed": True}])
    with building(tmp_path / "eyes.mcap") as recording:
        wear(recording, "head", "s01", source, 40, 250, ["eeg", "eeg", "misc"])
        wear(recording, "tone", "s02", source, 40, 250, ["misc", "misc", "eeg"])
        recording.phase(0, "open")
        recording.phase(20, "closed")
    summary = jobs.summary(recording.path)
    eyes = phases_of(summary, "s01")
    assert eyes["closed"]["alpha_uv2"] > 8 * eyes["open"]["alpha_uv2"]
    assert eyes["open"]["beta_uv2"] == approx(
        np.mean([each["beta_uv2"] for each in eyes["open"]["sources"]]), 1e-4
    )
    assert phases_of(summary, "s02")["open"]["alpha_uv2"] == approx(100**2 / 2, rel=0.01)


def test_bad_blanked_and_missing_stretches_are_counted_and_not_averaged(tmp_path):
    source = person("ecg", "emg", script=[{"for_s": 60, "heart_bpm": 80}])
    counts = counts_of(source, 60, 500)
    counts[5000:7500] = RAIL
    counts[10_000:12_000] = 0
    mains = 200_000 * np.sin(2 * np.pi * 50 * np.arange(1500) / 500)
    counts[14_000:15_500] += mains.astype(np.int32)[:, None]
    counts[25_000:25_500:5] += 900_000
    with building(tmp_path / "bad.mcap", duration_s=60) as recording:
        played = recording.source("board", "s01", board(500, "ecg", "emg"))
        played.play(counts[:20_000])
        played.lose(3000)
        played.play(counts[23_000:])
        recording.stimulation(50.0, "stim", "s01", duration_s=1.0)
        recording.stimulation(55.0, "stim", "s01", outcome="refused")
        recording.stimulation(56.0, "stim-2", "s02")
        recording.stimulation(57.0, "ttl", "s01", train={"code": 1})
    [phase] = phases_of(jobs.summary(recording.path), "s01").values()
    heart, muscle = phase["sources"]
    assert phase["phase"] == "all"
    assert [muscle[f"{key}_s"] for key in ("good", "bad", "blanked", "missing")] == approx(
        [40.9, 12, 1.1, 6], abs=0.02
    )
    assert muscle["contractions"] == 0 and 2 < muscle["emg_rms_uv"] < 5  # Its rest, less the filters.
    assert heart["heart_mean_bpm"] == approx(80, abs=1) and heart["heart_peak_bpm"] < 84
    assert heart["missing_s"] == approx(6, abs=0.02) and 33 < heart["good_s"] <= 40.9
    assert phase["good_share"] == approx((heart["good_s"] + muscle["good_s"]) / 120, abs=1e-3)


def test_a_subject_with_no_good_data_is_not_in_the_group(tmp_path):
    with building(tmp_path / "off.mcap") as recording:
        wear(recording, "board-1", "s01", person("ecg"), 10)
        wear(recording, "board-2", "s02", person("flat"), 10, types=["ecg"])
        wear(recording, "board-3", "s03", person("ecg"), 10, types=["misc"])
        wear(recording, "spare", None, person("ecg"), 10)
    summary = jobs.summary(recording.path)
    off = phases_of(summary, "s02")["all"]
    assert (off["heart_mean_bpm"], off["good_share"]) == (None, 0)
    assert summary["group"][0]["figures"]["heart_mean_bpm"]["n"] == 1
    assert summary["subjects"][-1]["device"] == "spare" and phases_of(summary, None)["all"]["heart_mean_bpm"]
    assert summary["notes"] == [
        "Nothing was measured for s03: give its channels a type (ecg, emg or eeg), or add a feature."
    ]


def test_a_strap_stands_in_for_an_ecg_that_came_off(tmp_path):
    source = person("ecg", script=[{"for_s": 40, "heart_bpm": 90}])
    counts = counts_of(source, 40, 500)
    counts[12_000:] = RAIL
    with building(tmp_path / "off.mcap") as recording:
        recording.source("board", "s01", board(500, "ecg")).play(counts)
        recording.source("strap", "s01", RATE, "heart").play_at(np.arange(40) + 0.5, [91] * 40)
        recording.phase(0, "on")
        recording.phase(20, "off")
    on, off = phases_of(jobs.summary(recording.path), "s01").values()
    assert (on["heart_source"], off["heart_source"]) == ("board/exg/ch1", "strap/heart")
    assert (off["heart_mean_bpm"], off["rmssd_ms"], off["zones_s"]) == (91, None, None)


def test_breaks_count_towards_no_phase_and_repeats_add_up(tmp_path):
    rates = [200, 60, 150, 60, 120, 60, 180]
    with building(tmp_path / "paused.mcap", duration_s=70) as recording:
        for subject in ("s01", "s02"):
            strap = recording.source(f"strap-{subject}", subject, RATE, "heart")
            strap.play_at(np.arange(70) + 0.5, np.repeat(rates, 10))
        for at, label in enumerate(["rest", "(paused)", "rest", "work", "rest", "(finished)"], 1):
            recording.phase(10 * at, label)
        recording.phase(40, "own", "s02")
    summary = jobs.summary(recording.path)
    figures = {
        label: (each["duration_s"], each["heart_peak_bpm"])
        for label, each in phases_of(summary, "s01").items()
    }
    assert figures == {"rest": (30, 60), "work": (10, 120)}
    assert list(phases_of(summary, "s02")) == ["rest", "own"]
    assert summary["subjects"][0]["outside_phases_s"] == 30
    counted = {group["phase"]: group["figures"]["heart_mean_bpm"]["n"] for group in summary["group"]}
    assert counted == {"rest": 2, "work": 1, "own": 1}


def test_data_follows_a_device_from_one_subject_to_the_next(tmp_path):
    slow, fast = (person("ecg", script=[{"for_s": 15, "heart_bpm": bpm}]) for bpm in (60, 120))
    with building(tmp_path / "passed.mcap") as recording:
        played = recording.source("board", "s01", board(500, "ecg"))
        played.play(counts_of(slow, 15, 500))
        played.hand_over("s02")
        played.play(counts_of(fast, 15, 500)[:4000])
        played.restart(board(250, "ecg"))
        played.play(counts_of(fast, 15, 250)[2000:])
    summary = jobs.summary(recording.path)
    for subject, bpm in (("s01", 60), ("s02", 120)):
        [source] = phases_of(summary, subject)["all"]["sources"]
        assert source["heart_mean_bpm"] == approx(bpm, abs=2) and source["missing_s"] < 0.1


def test_features_come_before_types_and_share_one_grid(tmp_path):
    source = person("eeg", "ecg", "eog", "emg", script=[{"for_s": 20, "heart_bpm": 100}])
    counts = counts_of(source, 20, 500)
    with building(tmp_path / "named.mcap", duration_s=20) as recording:
        played = recording.source("board", "s01", board(500, "ecg", "misc", "eog", "emg"))
        played.play(counts[:5000])
        played.lose(1000)
        played.play(counts[6000:])
        wear_strap(recording, "strap", "s02", np.arange(5, 20, 0.5))
        feature(recording, "pulse", "beats", "board/exg", "s01", channel=2)
        feature(recording, "blinks", "blinks", "board/exg", "s01", channel="ch3")
        feature(recording, "gone", "emg", "board/exg", "s01", channel=9)
        recording.phase(2, '=HYPERLINK("x"),1')
    summary = jobs.summary(recording.path)
    [phase] = phases_of(summary, "s01").values()
    assert [each["source"] for each in phase["sources"]] == ["pulse", "board/exg/ch4", "blinks"]
    blinks_s = source.body.blinks_between(2, 20)
    assert phase["sources"][2]["events"] == approx(np.sum((blinks_s < 10) | (blinks_s > 12)), abs=1)
    assert "Feature gone is left out" in summary["notes"][0]
    rows = list(csv.DictReader(io.StringIO(b"".join(jobs.features_csv(recording.path)).decode())))
    assert [row["time_s"] for row in rows] == [str(second) for second in range(20)]
    assert (rows[1]["s01/phase"], rows[2]["s01/phase"]) == ("", '\'=HYPERLINK("x"),1')
    assert float(rows[7]["s01/pulse/heart_bpm"]) == approx(100, abs=5)
    assert rows[10]["s01/pulse/heart_bpm"] == rows[11]["s01/board/exg/ch4/emg_rms_uv"] == ""
    assert [rows[second]["s02/strap/rr/heart_bpm"] for second in (4, 5)] == ["", "120"]


def test_memory_does_not_grow_with_the_samples(tmp_path):
    def peak(for_s):
        with building(tmp_path / f"{for_s}.mcap") as recording:
            played = recording.source("board", "s01", board(2000, "ecg", *["misc"] * 15))
            for _ in range(for_s // 5):
                played.play(counts, block=1000)
                recording.flush()
        tracemalloc.start()
        try:
            assert phases_of(jobs.summary(recording.path), "s01")["all"]["heart_mean_bpm"]
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    counts = np.tile(counts_of(person("ecg"), 5, 2000), 16)
    assert peak(60) < peak(10) + 1e6  # The extra samples are 6.4 MB.
