import numpy as np
import pytest

from biosignals.impedance import best_electrodes, tone_amplitude, verdict
from schemas.errors import Invalid

TIMES_S = np.arange(333) / 250
TONE = np.sin(2 * np.pi * 31.25 * TIMES_S + 1)


def test_a_tone_is_measured_beside_offset_drift_and_mains():
    values = 60 * TONE + 50_000 + 3000 * TIMES_S + 1000 * np.sin(2 * np.pi * 50 * TIMES_S)
    assert tone_amplitude(values, 250, 31.25) == pytest.approx(60, rel=0.002)


def test_channels_are_measured_together_and_across_a_gap():
    values = np.outer(TONE, [1, 20])
    values[100:137] = np.nan
    assert tone_amplitude(values, 250, 31.25) == pytest.approx([1, 20])


def test_what_cannot_be_measured_is_refused():
    with pytest.raises(Invalid, match="125 Hz"):
        tone_amplitude(TONE, 250, 125)
    with pytest.raises(Invalid, match="takes 32 samples"):
        tone_amplitude(TONE[:31], 250, 31.25)


def test_contact_is_good_under_one_megohm():
    assert [verdict(ohms) for ohms in (999_999, 1e6, float("nan"))] == ["good", "poor", "poor"]


def test_the_best_electrodes_are_the_lowest_good_ones():
    assert best_electrodes({1: 5e5, 2: 2e4, 3: 3e6, 4: 9e4}) == [2, 4]
    assert best_electrodes({1: 2e6, 2: 9e5, 3: float("nan")}) == [2]
