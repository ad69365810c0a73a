import numpy as np
import pytest
from scipy import signal

from biosignals.detectors.registry import make_detector
from tests.support import detector_signals as signals
from tests.support.detecting import alpha_recordings, load, names, reference, run

EARS = ("EEG TP9", "EEG TP10")


@pytest.mark.parametrize("detector", ["band_power", "spectrum"])
def test_alpha_ratios_are_within_a_tenth_of_mne(detector):
    for name, recording, marks in alpha_recordings():
        _, summary = run(detector, recording.samples, recording.rate_hz, marks=marks)
        for figure in ("ratio", "ratio_of_medians"):
            assert summary[figure] == pytest.approx(reference(name)["alpha"][figure], rel=0.1), name


def test_spectrum_equals_welch_and_band_power_is_a_sines_mean_square():
    wave = 10 * np.sin(2 * np.pi * 20 * signals.clock(300, 125)) + signals.noise(300, 125, 0.1)
    output, summary = run("spectrum", wave, 125)
    np.testing.assert_allclose(summary["density"], signal.welch(wave, 125, nperseg=250)[1][2:91])
    np.testing.assert_allclose(summary["spectrogram"]["density"][-1], summary["density"], atol=1)
    assert len(summary["spectrogram"]["times_s"]) == 150
    assert set(output.values) == {20}
    assert run("band_power", wave, 125, low_hz=18, high_hz=22)[0].values == pytest.approx(50, rel=0.01)


def test_phases_may_come_late_and_in_any_spelling():
    t = signals.clock(40, 125)
    wave = np.sin(2 * np.pi * 10 * t) * np.where(t < 20, 1, 3)
    detector = make_detector("band_power", {}, 125, ["µV"])
    for block, label in zip(
        np.split(wave[:, None], [500, 3000]), ["Eyes open", "eyes-closed", None], strict=True
    ):
        detector.process(block)
        if label:
            detector.mark(detector.position - 500, label)
    assert detector.summary()["ratio"] == pytest.approx(9)


@pytest.mark.parametrize("channels", [EARS, EARS[:1]])
def test_assr_finds_each_tone_and_not_its_control(channels):
    for name in names("evoked/muse_assr_*"):
        recording = load(name, channels)
        _, summary = run("assr", recording.samples, recording.rate_hz, marks=recording.labels)
        for hz, control_hz in ((40, 45), (45, 40)):
            found = summary["conditions"][f"am_{hz}hz"]
            assert (found["frequency_hz"], found["detected"]) == (hz, True)
            assert (found["control"]["frequency_hz"], found["control"]["detected"]) == (control_hz, False)
            if channels == EARS:
                assert found["snr_db"] == pytest.approx(
                    reference(name)[f"am_{hz}hz"][f"snr_db_at_{hz}hz"], abs=0.5
                )


def test_assr_p_values_are_uniform_on_noise():
    p_values = np.array(
        [run("assr", signals.noise(9, 125, 5, seed), 125)[1]["p_value"] for seed in range(200)]
    )
    assert 0.02 <= (p_values < 0.05).mean() <= 0.09
    assert 0.4 <= (p_values < 0.5).mean() <= 0.6


def test_oddball_averages_match_mne():
    for name in names("evoked/muse_oddball_*"):
        recording = load(name, EARS)
        _, summary = run(
            "evoked",
            recording.samples,
            recording.rate_hz,
            marks=recording.labels,
            peak_start_ms=250,
            peak_end_ms=500,
        )
        for label, expected in reference(name).items():
            found = summary["conditions"][label]
            assert found["epochs"] == expected["epochs"]
            assert found["peak"] == pytest.approx(expected["peak_uv"], abs=0.02)
            assert found["peak_ms"] == pytest.approx(expected["peak_ms"], abs=1)


@pytest.mark.parametrize("height", [0, 1.5])
def test_evoked_tells_a_response_from_none(height):
    times = np.arange(1, 50, 0.5)
    wave = signals.noise(52, 250, 3) + signals.bumps(52, 250, times + 0.1, height, 0.015)
    marks = [(at, 0, "click") for at in times]
    template = signals.bumps(0.404, 250, [0.2], 1, 0.015).tolist()
    for settings in ({}, {"template": template}):
        output, summary = run("evoked", wave, 250, marks=marks, end_ms=300, **settings)
        assert summary["conditions"]["click"]["detected"] == bool(height)
        assert bool(output.events) == bool(height and settings)


def test_evoked_rejects_artefacts_in_any_unit_and_epochs_across_a_gap():
    wave = (signals.noise(12, 250, 3) + signals.bumps(12, 250, [3.3], 300, 0.05))[:, None] / 1000
    detector = make_detector("evoked", {}, 250, ["mV"])
    for at in (1, 3, 5, 6, 9):
        detector.mark(250 * at, "click")
    detector.process(wave[:1550])
    detector.skip(10)
    detector.process(wave[1560:])
    summary = detector.summary()
    assert (summary["epochs"], summary["rejected"]) == (3, 2)
