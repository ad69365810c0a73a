import numpy as np
import pytest
from scipy import signal

from tests.support import detector_signals as signals
from tests.support.detecting import detect, event_times, load, names, run, score_onsets


def test_every_labelled_contraction_and_no_other():
    for name in names("emg/*"):
        recording = load(name)
        spans = recording.spans("contraction")
        assert score_onsets(detect("emg", recording, "onset"), spans) == (len(spans), 0)


def test_jaw_clenches_under_strong_mains():
    recording = load("eog/openbci_blinks_jaw_alpha.bdf", ("EEG ch3",))
    onsets = [at for at in detect("emg", recording, "onset") if at < recording.spans("uncertain")[-1][0]]
    assert score_onsets(onsets, recording.spans("jaw_clench")) == (4, 0)


@pytest.mark.parametrize("rate_hz", [125, 1000])
def test_a_long_hold_is_one_contraction(rate_hz):
    output, summary = run("emg", signals.bursts(40, rate_hz, [(3, 33), (36, 37)]), rate_hz)
    assert event_times(output, rate_hz) == pytest.approx([3, 33, 36, 37], abs=0.15)
    assert summary["contractions"] == 2


def test_envelope_and_median_frequency():
    sections = signal.butter(6, (140, 240), "bandpass", fs=1000, output="sos")
    wave = signal.sosfilt(sections, signals.bursts(10, 1000, [(2, 10)]))
    _, summary = run("emg", wave, 1000)
    assert summary["median_hz"] == pytest.approx(190, abs=6)
    assert summary["active_envelope"] == pytest.approx(wave[2000:].std(), rel=0.1)


@pytest.mark.parametrize(("unit", "per_g"), [("g", 1), ("mg", 1000), ("m/s²", 9.80665)])
@pytest.mark.parametrize("rate_hz", [12.5, 100])
def test_activity_and_cadence(unit, per_g, rate_hz):
    sway = np.outer(np.sin(2 * np.pi * 1.75 * signals.clock(12, rate_hz)), [0.3, 0, 0.4]) + np.array(
        [0, 1, 0]
    )
    output, summary = run("motion", sway * per_g, rate_hz, unit)
    assert output.values[0] == pytest.approx(np.sqrt(sway[: round(4 * rate_hz)].var(axis=0).sum()))
    assert summary["cadence_per_min"] == pytest.approx(105, abs=0.2)


def test_rest_has_no_cadence():
    _, summary = run("motion", signals.noise(20, 50, 0.005, channels=3) + np.array([0, 0, 1]), 50, "g")
    assert (summary["cadence_per_min"], summary["active_share"]) == (None, 0)


def test_time_features_equal_numpy():
    wave = signals.noise(3, 200, 10)
    output, _ = run("time_features", wave, 200, feature="energy", remove_mean=False)
    windows = np.lib.stride_tricks.sliding_window_view(wave, 200)[::100]
    expected = {
        "line_length": np.abs(windows[:, 1:] - windows[:, :-1]).sum(axis=1),
        "area": np.linalg.norm(windows, 1, axis=1),
        "energy": np.linalg.norm(windows, axis=1) ** 2,
        "maximum": windows.max(axis=1),
        "minimum": windows.min(axis=1),
        "zero_crossings": (windows[:, 1:] * windows[:, :-1] < 0).sum(axis=1),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(output.extras[name], values)
    np.testing.assert_allclose(output.values, expected["energy"])


def test_each_stroke_of_fast_pedalling_is_a_contraction():
    strokes = [(start, start + 0.22) for start in np.arange(2, 19, 60 / 110)]
    assert run("emg", signals.bursts(20, 500, strokes, active=400), 500)[1]["contractions"] == len(strokes)
