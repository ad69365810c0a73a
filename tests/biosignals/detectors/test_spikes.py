import numpy as np
import pytest

from tests.support import detector_signals as signals
from tests.support.detecting import detect, event_times, f1, load, names, run, score


def test_f1_on_the_labelled_recordings():
    for name in names("spikes/*"):
        recording = load(name)
        counts = score(
            detect("spikes", recording), recording.times("spike"), 0.0005, recording.spans("uncertain")
        )
        assert f1(counts) >= 0.95, name


@pytest.mark.parametrize("rate_hz", [10_000, 21_000])
def test_two_units_are_found_and_sorted(rate_hz):
    wave, trains = signals.two_units(rate_hz)
    output, _ = run("spikes", wave, rate_hz)
    found = event_times(output, rate_hz)
    clusters = np.array([event.details["cluster"] for event in output.events])
    assert f1(score(found, np.concatenate(trains), 0.0005)) >= 0.95
    for cluster, train in enumerate(trains, 1):
        hits, false, _ = score(found[clusters == cluster], train, 0.0005)
        assert hits / (hits + false) >= 0.95


def test_a_window_picks_one_unit():
    wave, (large, _) = signals.two_units(20_000)
    output, _ = run("spikes", wave, 20_000, windows=[{"start_ms": 0, "end_ms": 0.5, "low": 3}])
    assert f1(score(event_times(output, 20_000), large, 0.0005)) >= 0.95


def test_the_threshold_is_four_sigma_even_after_a_flat_start():
    wave = np.concatenate((np.zeros(40_000), signals.noise(1, 20_000, 10))) + 30_000
    _, summary = run("spikes", wave, 20_000)
    assert summary["threshold"] == pytest.approx(4 * 10 * np.sqrt(5700 / 10_000), rel=0.07)
    assert summary["spikes"] <= 8
