import numpy as np
import pytest

from biosignals.detectors.hopped import join
from biosignals.detectors.registry import make_detector
from tests.support import detector_signals as signals
from tests.support.detecting import ecg_variants, event_times, f1, load, names, run, score


def errors(wave, rate_hz, times):
    return score(event_times(run("beats", wave, rate_hz)[0], rate_hz), times, 0.02)[1:].tolist()


@pytest.mark.parametrize("variant", ["as recorded", "125 Hz", "twice as fast"])
@pytest.mark.parametrize(("source", "least"), [("mitdb", 0.985), ("nstdb", 0.93)])
def test_pooled_f1_on_real_recordings(source, least, variant):
    counts = 0
    for name in names(f"ecg/{source}_*"):
        wave, rate_hz, truth = ecg_variants(name)[variant]
        counts += score(event_times(run("beats", wave, rate_hz, "mV")[0], rate_hz), truth, 0.15)
    assert f1(counts) >= least


@pytest.mark.parametrize("rate_hz", [125, 512, 16_000])
@pytest.mark.parametrize("bpm", [35, 72, 200])
def test_finds_every_beat_from_the_first_and_gives_the_rate(rate_hz, bpm):
    times = np.arange(0.4, 11.8, 60 / bpm)
    output, summary = run("beats", signals.ecg(12, rate_hz, times) + signals.noise(12, rate_hz, 10), rate_hz)
    assert event_times(output, rate_hz) == pytest.approx(times, abs=0.004)
    assert output.values == pytest.approx(bpm, rel=0.01)
    assert summary["mean_bpm"] == pytest.approx(bpm, rel=0.002)


def test_variability_is_that_of_the_true_intervals_even_at_125_hz():
    intervals = 0.85 + 0.03 * np.random.default_rng(1).standard_normal(60)
    output, summary = run("beats", signals.ecg(53, 125, np.cumsum(intervals)), 125)
    assert summary["sdnn_ms"] == pytest.approx(1000 * intervals[1:].std(ddof=1), rel=0.03)
    assert summary["rmssd_ms"] == pytest.approx(
        1000 * np.sqrt(np.mean(np.diff(intervals[1:]) ** 2)), rel=0.03
    )
    assert output.extras["rmssd_ms"][-1] == pytest.approx(summary["rmssd_ms"])


def test_tall_t_waves_mains_and_a_tenfold_fade_cost_no_beat():
    times, t = np.arange(0.5, 29.5, 0.8), signals.clock(30, 250)
    wave = signals.ecg(30, 250, times) + signals.noise(30, 250, 5)
    assert errors(signals.ecg(30, 250, times, t=0.9), 250, times) == [0, 0]
    assert errors(wave + 1000 * np.sin(2 * np.pi * 50 * t), 250, times) == [0, 0]
    assert errors(wave * np.where(t > 20, 0.1, 1), 250, times) == [0, 0]


def test_invents_no_beat_in_a_pause_or_on_a_loose_electrode():
    times = np.concatenate((np.arange(0.5, 8, 0.8), np.arange(16, 19.5, 0.8)))
    hiss = signals.noise(20, 250, 10)
    assert errors(signals.ecg(20, 250, times) + hiss, 250, times) == [0, 0]
    assert errors(hiss + 300 * np.sin(2 * np.pi * 50 * signals.clock(20, 250)), 250, []) == [0, 0]


def test_quality_falls_under_motion():
    recording = load("ecg/nstdb_118e00_500s.edf")
    output, _ = run("beats", recording.samples, recording.rate_hz, "mV")
    noisy = output.positions / recording.rate_hz > recording.spans("noise")[0][0]
    assert output.extras["good"][~noisy].mean() > 0.9
    assert output.extras["good"][noisy].mean() < 0.1


@pytest.mark.parametrize(("lost", "every"), [((65, 90), 200), ((150, 280), 1000)])
def test_rate_survives_blanking_after_each_beat_and_beats_lost_in_gaps(lost, every):
    wave = signals.ecg(20, 250, np.arange(0, 20, 0.8))[:, None]
    detector, outputs = make_detector("beats", {}, 250, ["µV"]), []
    for block in wave.reshape(-1, every, 1):
        outputs.append(detector.process(block[: lost[0]]))
        detector.skip(lost[1] - lost[0])
        outputs.append(detector.process(block[lost[1] :]))
    rates = join(outputs).values
    assert len(rates) >= 12
    assert rates == pytest.approx(75, rel=0.01)
