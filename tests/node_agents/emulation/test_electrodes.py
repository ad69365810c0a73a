import numpy as np
import pytest

from biosignals.impedance import tone_amplitude
from node_agents.emulation.base import Setup
from node_agents.emulation.body import make_source
from node_agents.emulation.electrodes import Electrode, make_electrodes, mean_impedance


def test_the_mean_electrode_is_the_papers():
    assert abs(mean_impedance(50)) == pytest.approx(392e3, rel=0.03)
    assert np.angle(mean_impedance(50), deg=True) == pytest.approx(-39, abs=2)
    assert mean_impedance(0) == 793_704


def test_drawn_electrodes_follow_the_papers_distributions():
    electrodes = make_electrodes(Setup("test"), 2000)
    ohms = np.array([electrode.ohms(50) for electrode in electrodes])
    offsets = np.array([electrode.offset_uv for electrode in electrodes])
    assert np.median(ohms) == pytest.approx(231e3, rel=0.1)
    assert np.mean(ohms < 1e6) == pytest.approx(0.92, abs=0.03)
    assert offsets.std() == pytest.approx(22_700, rel=0.1)
    assert np.abs(offsets).max() < 50_000


def test_fixing_one_electrode_leaves_the_others():
    drawn, fixed = make_electrodes(Setup("test"), 3), make_electrodes(Setup("test"), 3, {"2": 2e6})
    assert fixed[1].ohms(50) == pytest.approx(2e6)
    assert fixed[::2] == drawn[::2]


@pytest.mark.parametrize("ohms", [10e3, 100e3, 2e6])
@pytest.mark.parametrize("hz", [31.25, 125])
def test_impedance_is_recovered_within_5_percent_under_eeg_and_mains(ohms, hz):
    electrode, times_s = Electrode(ohms), np.arange(1000) / 500
    values = make_source(Setup("test", began_s=0), 1).read(0, 1000, 500)[:, 0] + 30_000
    values += electrode.response_uv(6e-9, hz, times_s) + 300 * np.sin(2 * np.pi * 50 * times_s)
    assert tone_amplitude(values, 500, hz) * 1e-6 / 6e-9 == pytest.approx(electrode.ohms(hz), rel=0.05)
