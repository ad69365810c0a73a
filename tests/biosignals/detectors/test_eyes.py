import numpy as np
import pytest

from tests.support import detector_signals as signals
from tests.support.detecting import detect, event_times, f1, load, names, reference, run, score


def test_blink_f1_is_at_least_that_of_mne():
    for name in names("eog/*"):
        recording, peer = load(name), reference(name)["mne_find_eog_events"]
        counts = score(
            detect("blinks", recording), recording.times("blink"), 0.15, recording.spans("uncertain")
        )
        assert f1(counts) >= 2 / (1 / peer["sensitivity"] + 1 / peer["ppv"]), name


def test_no_blink_in_a_minute_with_the_eyes_closed():
    for name in names("eeg/eegmmidb_*"):
        for channel in ("EEG Fp1", "EEG Fp2", "EEG O1"):
            recording = load(name, (channel,))
            assert not (detect("blinks", recording) > 60).any()
            assert not run("blinks", recording.samples[60 * 160 :], 160)[0].events


@pytest.mark.parametrize(("unit", "scale"), [("uV", 1), ("mV", 1e-3), ("V", 1e-6), ("count", 45), ("", 0.01)])
def test_blinks_to_a_metronome_in_any_unit(unit, scale):
    times = np.arange(1, 19.5)
    wave = signals.bumps(20, 125, times, 200, 0.06) + signals.noise(20, 125, 15)
    assert event_times(run("blinks", wave * scale, 125, unit)[0], 125) == pytest.approx(times, abs=0.03)


def test_a_glance_is_not_a_blink():
    wave = signals.steps(10, 250, [(3, 300), (4, -300)]) + signals.noise(10, 250, 5)
    assert not run("blinks", wave, 250)[0].events


@pytest.mark.parametrize("rate_hz", [125, 1000])
def test_winks_are_told_from_each_other_and_from_blinks(rate_hz):
    output, summary = run("winks", signals.winking(rate_hz), rate_hz)
    assert event_times(output, rate_hz, "left") == pytest.approx(signals.LEFT_WINKS, abs=0.03)
    assert event_times(output, rate_hz, "right") == pytest.approx(signals.RIGHT_WINKS, abs=0.03)
    assert summary["blinks"] == len(signals.BOTH_EYES)


@pytest.mark.parametrize("rate_hz", [125, 1000])
def test_gaze_follows_each_move_through_blinks_and_drift(rate_hz):
    output, _ = run("eye_moves", signals.looking(rate_hz), rate_hz)
    assert [event.label for event in output.events] == [label for _, label in signals.LOOKS]
    assert event_times(output, rate_hz) == pytest.approx([at for at, _ in signals.LOOKS], abs=0.04)
    assert [event.details["gaze"] for event in output.events[:4]] == ["left", "center", "right", "center"]


def test_an_inverted_channel_swaps_its_directions():
    output, _ = run("eye_moves", signals.looking(250), 250, invert_horizontal=True)
    assert [event.label for event in output.events[:8:2]] == ["right", "left", "up", "down"]
