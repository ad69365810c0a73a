import importlib.util
import subprocess
import sys
from typing import get_args

import edfio
import numpy as np
import pytest
from scipy import signal

from biosignals.impedance import tone_amplitude
from node_agents.emulation.base import Setup
from node_agents.emulation.body import make_source
from schemas.emulation import Emulation, Signal, Stage
from schemas.errors import Invalid, Unavailable
from tests.support import needs

BEGAN_S = 86_400.123
ALL = get_args(Signal)


def source(*signals, name="one", subject=None, began_s=BEGAN_S, **emulation):
    setup = Setup("test", Emulation(signals=signals, **emulation), name, subject, began_s=began_s)
    return make_source(setup, len(signals))


def read(device, from_s, for_s, rate_hz=1000):
    return device.read(BEGAN_S + from_s, round(for_s * rate_hz), rate_hz)


def times_of_peaks(values, height, rate_hz=1000, apart_s=0.2):
    return BEGAN_S + signal.find_peaks(values, height, distance=apart_s * rate_hz)[0] / rate_hz


def band_power(values, low_hz, high_hz):
    hz, power = signal.welch(values, 1000, nperseg=1000)
    return power[(hz >= low_hz) & (hz <= high_hz)].mean()


def test_small_reads_give_what_one_large_read_gives():
    script = [
        Stage(for_s=1),
        Stage(for_s=1, heart_bpm=200, effort=1, tone_hz=40),
        Stage(for_s=1, eyes_closed=True),
    ]
    whole, parts = source(*ALL, script=script), source(*ALL, script=script)
    for device in (whole, parts):
        device.body.hear(BEGAN_S + 0.3)
        device.body.add_artefact(BEGAN_S + 0.9, 0.03, 1000)
    pieces = [parts.read(BEGAN_S + first / 1000.02, 17, 1000.02) for first in range(0, 3400, 17)]
    np.testing.assert_allclose(np.concatenate(pieces), whole.read(BEGAN_S, 3400, 1000.02), atol=0.01)


def test_a_caller_may_change_what_it_read():
    device = source("eeg")
    first = read(device, 0, 0.01).copy()
    read(device, 0, 0.01)[:] = 0
    assert np.array_equal(read(device, 0, 0.01), first)


def test_seeds_and_people_differ_and_repeat():
    def ecg(**who):
        return read(source("ecg", **who), 0, 2)

    assert np.array_equal(ecg(seed=1), ecg(seed=1))
    assert not np.allclose(ecg(seed=1), ecg(seed=2), atol=100)
    assert not np.allclose(ecg(subject="ann"), ecg(subject="bob"), atol=100)


@pytest.mark.parametrize("bpm", [25, 70, 230])
def test_r_waves_lie_at_the_true_beats(bpm):
    device = source("ecg", script=[Stage(for_s=1, heart_bpm=bpm)])
    beats = device.body.beats_between(BEGAN_S + 1, BEGAN_S + 39)
    found = times_of_peaks(read(device, 0, 40)[:, 0], 550)
    assert found[(found > beats[0] - 0.1) & (found < beats[-1] + 0.1)] == pytest.approx(beats, abs=0.004)
    assert 60 / np.diff(beats).mean() == pytest.approx(bpm, rel=0.01)


def test_the_rate_reaches_a_stage_in_seconds_and_varies_less_when_high():
    body = source("ecg", script=[Stage(for_s=60, heart_bpm=60), Stage(for_s=5, heart_bpm=150)]).body
    assert [round(body.heart_bpm(BEGAN_S + at_s)) for at_s in (-5, 60, 68, 1e6)] == [60, 60, 150, 150]
    resting, working = (np.diff(body.beats_between(BEGAN_S + at_s, BEGAN_S + at_s + 59)) for at_s in (0, 70))
    assert 0.015 < resting.std() < 0.06
    assert working.std() < resting.std() / 3


def test_adjoining_spans_share_out_the_beats():
    body = source("ecg").body
    beats = body.beats_between(BEGAN_S - 9, BEGAN_S + 20)
    assert [len(body.beats_between(*beats[n : n + 2])) for n in range(len(beats) - 1)] == [1] * (
        len(beats) - 1
    )


def test_bursts_follow_cadence_and_effort():
    script = [Stage(for_s=2), Stage(for_s=4, effort=0.25, cadence_rpm=90), Stage(for_s=4, effort=1)]
    device = source("emg", script=script)
    bursts = device.body.contractions_between(BEGAN_S, BEGAN_S + 10) - BEGAN_S
    emg, active = read(device, 0, 10)[:, 0], np.zeros(10_000, bool)
    sizes = []
    for start, end in np.rint(bursts * 1000).astype(int):
        active[start : end + 1] = True
        sizes.append(emg[start:end].std())
    assert len(bursts) == 6 + 4
    assert np.abs(emg[~active]).max() < 30
    assert np.mean(sizes[6:]) / np.mean(sizes[:6]) == pytest.approx(4, rel=0.2)


def test_the_median_frequency_falls_under_effort_and_recovers():
    device = source("emg", script=[Stage(for_s=100, effort=1), Stage(for_s=300), Stage(for_s=9, effort=1)])

    def median_hz(at_s):
        hz, power = signal.welch(read(device, at_s, 8, 2000)[:, 0], 2000, nperseg=1000)
        return hz[np.searchsorted(np.cumsum(power), power.sum() / 2)]

    assert 80 < median_hz(0) < 130
    assert median_hz(90) < 0.8 * median_hz(0)
    assert median_hz(400) == pytest.approx(median_hz(0), rel=0.15)


def test_eeg_has_a_slope_alpha_and_a_steady_state_response():
    script = [Stage(for_s=10), Stage(for_s=10, eyes_closed=True), Stage(for_s=10, tone_hz=40)]
    opened, closed, hearing = read(source("eeg", script=script), 0, 30).reshape(3, -1)
    assert band_power(opened, 2, 4) > 5 * band_power(opened, 25, 35)
    assert band_power(closed, 8, 12) > 10 * band_power(opened, 8, 12)
    assert tone_amplitude(hearing, 1000, 40) > 1.2 > 0.6 > tone_amplitude(opened, 1000, 40)


def test_a_click_and_an_artefact_reach_samples_that_were_computed_ahead():
    quiet, device = (source("eeg", "emg", "force") for _ in range(2))
    read(device, 0, 0.01), read(device, 0.01, 0.01)
    device.body.hear(BEGAN_S + 0.02)
    device.body.add_artefact(BEGAN_S + 0.4002, 0.0002, 5000)
    added = read(device, 0.02, 0.45) - read(quiet, 0.02, 0.45)
    assert added[:, 0].argmin() == pytest.approx(100, abs=2)
    assert added[381] == pytest.approx([1000, 1000, 0], abs=0.1)
    assert np.abs(np.delete(added[:, 1:], 381, axis=0)).max() < 0.01


def test_blinks_and_winks_come_only_with_open_eyes():
    device = source(
        "eog", "eog-left", "eog-right", script=[Stage(for_s=24), Stage(for_s=1, eyes_closed=True)]
    )
    middle, left, right = read(device, 0, 36).T
    span = BEGAN_S, BEGAN_S + 36
    assert len(device.body.blinks_between(*span)) == 6
    assert times_of_peaks(middle, 150) == pytest.approx(device.body.blinks_between(*span), abs=0.03)
    for side, difference in (("left", left - right), ("right", right - left)):
        winks = device.body.winks_between(*span, side)
        assert len(winks) == 2
        assert times_of_peaks(difference, 150) == pytest.approx(winks, abs=0.05)


@pytest.mark.parametrize("rate_hz", [10_000, 21_000])
def test_spikes_of_two_sizes_lie_at_the_true_times(rate_hz):
    device = source("spikes", "spikes")
    values = read(device, 0, 3, rate_hz)[:, 1]
    times, units = device.spikes_between(BEGAN_S, BEGAN_S + 3, channel=2)
    assert times_of_peaks(-values, 50, rate_hz, 0.002) == pytest.approx(times, abs=0.0003)
    troughs = values[np.rint((times - BEGAN_S) * rate_hz).astype(int)]
    assert troughs[units == 1].max() < -125 < troughs[units == 2].min()


def test_the_plain_signals():
    device = source("clock", "force", "lever", "sine", "flat")
    clock, force, lever, sine, flat = read(device, 0, 12).T
    assert np.array_equal(clock, (BEGAN_S + np.arange(12_000) / 1000) % 10 * 1000)
    assert (force.min(), force.max()) == pytest.approx((0, 1), abs=1e-6)
    presses = BEGAN_S + (np.flatnonzero(np.diff(lever) == 1) + 1) / 1000
    assert len(presses) == 6
    assert presses == pytest.approx(device.body.presses_between(BEGAN_S, BEGAN_S + 12), abs=0.001)
    assert tone_amplitude(sine, 1000, 10) == pytest.approx(100)
    assert not flat.any()


def test_effort_moves_and_warms_the_body():
    body = source("flat", script=[Stage(for_s=10), Stage(for_s=1, effort=1, cadence_rpm=90)]).body
    assert body.acceleration(BEGAN_S, 500, 50).mean(axis=0) == pytest.approx([0, 0, 1], abs=0.01)
    assert tone_amplitude(body.acceleration(BEGAN_S + 10, 500, 50)[:, 0], 50, 1.5) == pytest.approx(
        0.5, abs=0.01
    )
    assert 32 < body.temperature_c(BEGAN_S) < body.temperature_c(BEGAN_S + 200) - 1 < 36


def test_signals_go_before_types_and_types_before_defaults():
    config = {"channels": {"1": {"type": "ecg"}, "2": {"type": "eog"}, "3": {"type": "misc"}}}
    setup = Setup("test", Emulation(signals=["sine"]), config=config)
    assert make_source(setup, 5, ("ecg", "ecg", "emg", "eeg")).signals == ("sine", "eog", "emg", "eeg", "eeg")


def test_one_subject_has_one_body_whichever_device_brings_the_script():
    strap = source("ecg", name="strap", subject="s01")
    board = source("ecg", name="board", subject="s01", script=[Stage(for_s=1, heart_bpm=150)])
    assert strap.body is board.body is not source("ecg", name="strap", subject="s02").body
    assert strap.body.heart_bpm(BEGAN_S) == 150
    assert np.corrcoef(read(strap, 0, 3)[:, 0], read(board, 0, 3)[:, 0])[0, 1] > 0.99


def test_a_device_made_anew_forgets_its_old_script():
    old = source("ecg", subject="s03", script=[Stage(for_s=1, heart_bpm=150)])
    new = source("ecg", subject="s03", began_s=BEGAN_S + 1)
    assert new.body.heart_bpm(BEGAN_S + 2) < 80 < old.body.heart_bpm(BEGAN_S + 2)


@pytest.fixture
def recording(tmp_path):
    """Two seconds at 500 Hz: a 10 Hz and a 200 Hz sine, on an offset."""
    angle = 2 * np.pi * np.arange(1000) / 500
    values = 2000 + 100 * np.sin(10 * angle) + 50 * np.sin(200 * angle)
    edfio.Edf([edfio.EdfSignal(values, 500, physical_dimension="uV")]).write(tmp_path / "two.edf")
    return str(tmp_path / "two.edf")


def test_a_replay_starts_at_the_first_read_and_loops_beside_synthetic_channels(recording):
    values = read(source("flat", "sine", replay=recording), 7.0013, 4, 500)
    np.testing.assert_allclose(values[:, 0], np.tile(edfio.read_edf(recording).signals[0].data, 2), atol=1e-6)
    assert tone_amplitude(values[:, 1], 500, 10) == pytest.approx(100)


@pytest.mark.parametrize(("rate_hz", "high_uv"), [(2000, 50), (500.05, 50), (250, 0), (130, 0)])
def test_a_replay_is_resampled_without_aliases(recording, rate_hz, high_uv):
    values = read(source("flat", replay=recording), 0, 3, rate_hz)[:, 0]
    angle = 2 * np.pi * np.arange(len(values)) / rate_hz
    np.testing.assert_allclose(
        values, 2000 + 100 * np.sin(10 * angle) + high_uv * np.sin(200 * angle), atol=0.2
    )


@pytest.mark.parametrize("name", ["absent.edf", "photo.png", ".", "nul\0"])
def test_a_file_that_cannot_be_played_is_named(tmp_path, name):
    (tmp_path / "photo.png").write_bytes(b"\x89PNG\r\n\x1a\n" + bytes(range(256)))
    with pytest.raises(Invalid) as caught:
        source("ecg", replay=str(tmp_path / name))
    assert caught.value.errors[0].field == "emulate.replay"


def test_the_ecg_in_sleepecg_plays_with_no_heavy_import():
    program = (
        "import sys; from node_agents.emulation.body import *; from schemas.emulation import Emulation\n"
        "values = make_source(Setup('x', Emulation(replay='sleepecg:')), 2).read(0, 3, 360)\n"
        "print(values[:, 0].round().tolist(), {'scipy', 'sleepecg'} & set(sys.modules))"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=needs.ROOT, text=True)
    assert printed == "[-245.0, -215.0, -185.0] set()\n"


def test_without_sleepecg_the_extra_is_named(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(Unavailable, match=r"\[demo\]"):
        source("ecg", replay="sleepecg:")
