"""Whole chains on a virtual clock: a drifting device, a jittery link, and an agent on a clock of its own."""

import numpy as np
import pytest

from biosignals.clock.envelope import RunningFit
from biosignals.clock.offset import OffsetFit
from biosignals.clock.refit import Arrivals, Offsets
from schemas.messages import UNSYNCED_NS

DAY_S = 86_400


def simulate(seconds, rate_hz, ppm, seed, *, began_s=0.0, agent_offset_s=0.0, agent_ppm=0.0, wander_ppm=0.0):
    """The refitted error in seconds, and the curve. The gateway's clock is the truth."""
    random = np.random.default_rng(seed)

    def true_s(indices):
        nominal_s = indices / rate_hz
        wander_s = wander_ppm / 1e6 * 3600 / (2 * np.pi) * np.sin(2 * np.pi * nominal_s / 3600)
        return began_s + nominal_s / (1 + ppm / 1e6) + wander_s

    def agent_s(at_s):
        return at_s * (1 + agent_ppm / 1e6) + agent_offset_s

    ends = np.arange(0, seconds * rate_hz, rate_hz // 50).reshape(-1, 50)
    arrived_s = np.maximum.accumulate(true_s(ends.ravel()) + random.uniform(0, 0.02, ends.size)).reshape(
        ends.shape
    )
    arrivals, rows = Arrivals(rate_hz), np.arange(len(ends))
    # As a block carries only its earliest arrival.
    earliest = (arrived_s - ends / rate_hz).argmin(axis=1)
    for index, at_s in zip(
        ends[rows, earliest].tolist(), agent_s(arrived_s[rows, earliest]).tolist(), strict=True
    ):
        arrivals.add(index, at_s)

    running, offsets = OffsetFit(0), Offsets()
    sent_s = np.arange(began_s - 1, began_s + seconds, 0.33 if seconds < 1000 else 10)
    for at_s, (there_s, back_s) in zip(
        sent_s.tolist(), 2e-4 + random.exponential(1e-3, (len(sent_s), 2)), strict=True
    ):
        times_s = (agent_s(at_s), at_s + there_s, at_s + there_s, agent_s(at_s + there_s + back_s))
        running.add(*(round(each * 1e9) for each in times_s))
        offsets.add(times_s[3], running.at(round(times_s[3] * 1e9)) / 1e9, running.error_ns / 1e9)

    curve, probes = arrivals.fit(), np.linspace(0, ends.max(), 2000)
    return curve(probes) + offsets(curve(probes)) - true_s(probes), curve


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("apart_s", [0, 5 * 3600])
def test_devices_align_within_1_ms_in_30_s(seed, apart_s):
    fast, curve = simulate(30, 500, 150, seed, agent_offset_s=apart_s, agent_ppm=20 * bool(apart_s))
    slow, _ = simulate(30, 250, -150, seed + 100, began_s=0.3, agent_offset_s=-apart_s)
    assert np.abs(fast - slow).max() < 1e-3
    assert abs(curve.true_rate_hz / 500 - 1 - 150e-6 + 20e-6 * bool(apart_s)) * 1e6 < max(
        curve.rate_error_ppm, 30
    )


def test_t10_two_devices_stay_aligned_for_24_hours():
    first, _ = simulate(DAY_S, 1000, 150, 1, agent_offset_s=7 * 3600, agent_ppm=-35, wander_ppm=2)
    second, _ = simulate(DAY_S, 1000, 130, 2, began_s=0.622)
    assert np.abs(first - second).max() < 1e-3


def test_t6_an_hour_gives_the_true_rate():
    error_s, curve = simulate(3600, 1000, 12, 3)
    assert curve.true_rate_hz == pytest.approx(1000.012, abs=2e-4)
    assert np.abs(error_s).max() < 1e-3


@pytest.mark.parametrize("error_s", [200_000, -200_000])
def test_t8_a_wild_arrival_time_does_not_move_the_refit(error_s):
    arrivals = Arrivals(100)
    for index in range(0, 3000, 10):
        arrivals.add(index, index / 100 + error_s * (index == 1500))
    indices = np.arange(3000.0)
    np.testing.assert_allclose(arrivals.fit()(indices), indices / 100, atol=1e-6)


def test_the_running_fit_follows_drift_and_states_its_error():
    random, true_hz = np.random.default_rng(0), 500 * (1 + 150e-6)
    fit = RunningFit(500, 0, 0.01)
    for index in range(5, 150_000, 5):
        fit.add(index, index / true_hz + random.uniform(0, 0.02))
    assert abs(fit.time_of(150_000) - 150_000 / true_hz) < fit.line.error < 1e-3
    assert fit.true_rate_hz == pytest.approx(true_hz, rel=5e-6)


@pytest.mark.parametrize("slow_s", [(0.04, 0.0), (0.0, 0.04), (0.04, 0.01)])
def test_a_slow_exchange_after_an_outage_does_not_tilt_the_offset(slow_s):
    fit = OffsetFit(0)
    for at_s, there_s, back_s in [*((at / 3, 0, 0) for at in range(12)), (30, *slow_s)]:
        arrived_s = at_s + 5e-4 + there_s
        fit.add(*(round(each * 1e9) for each in (at_s, arrived_s, arrived_s, arrived_s + 5e-4 + back_s)))
    assert abs(fit.at(30_000_000_000)) < 1e6 < fit.error_ns


def test_a_refit_bridges_an_outage_over_which_the_clocks_drifted():
    running, offsets = OffsetFit(0), Offsets()
    assert running.error_at(10**9) == UNSYNCED_NS
    for at_s in np.arange(0, 140, 0.33).tolist():
        if not 5 < at_s < 125:
            times_s = (at_s, at_s * 1.00005 + 1e-4, at_s * 1.00005 + 1e-4, at_s + 2e-4)
            running.add(*(round(each * 1e9) for each in times_s))
        local_ns = round(at_s * 1e9)
        offsets.add(at_s, running.at(local_ns) / 1e9, running.error_at(local_ns) / 1e9)
    probes_s = np.arange(0.0, 140)
    assert np.abs(offsets(probes_s) - probes_s * 5e-5).max() < 1e-3


def test_an_exact_offset_is_taken_only_if_the_exchange_allows_it():
    running = OffsetFit(0)
    running.add(100, 1190, 1190, 200, exact_ns=1000)
    assert (running.at(10**12), running.error_at(10**12)) == (1000, 0)
    running.add(100, 1190, 1190, 200, exact_ns=5000)
    assert (running.at(200), running.error_ns) == (1040, 50)
