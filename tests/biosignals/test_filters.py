import numpy as np
import pytest
from scipy import signal

from biosignals import filters
from schemas.errors import Invalid
from tests.support import detector_signals as signals
from tests.support.detecting import run

WAVE = signals.noise(1, 2000, 10, channels=2) + 40_000


def in_blocks(stage, samples):
    return np.concatenate([stage(block) for block in np.split(samples, [1, 1, 8, 500])])


def from_steady_state(sections, samples):
    return signal.sosfilt(sections, samples, axis=0, zi=signal.sosfilt_zi(sections)[..., None] * samples[0])[
        0
    ]


@pytest.mark.parametrize("order", [2, 6])
@pytest.mark.parametrize(
    ("low", "high", "edges", "kind"),
    [(8, 48, (8, 48), "bandpass"), (None, 30, 30, "lowpass"), (5, None, 5, "highpass")],
)
def test_butterworth_equals_scipy(low, high, edges, kind, order):
    expected = from_steady_state(signal.butter(order, edges, kind, fs=500, output="sos"), WAVE)
    np.testing.assert_allclose(in_blocks(filters.band_pass(low, high, 500, order), WAVE), expected, atol=1e-6)
    output, _ = run("filter", WAVE[:, 0], 500, low_hz=low, high_hz=high, order=order)
    np.testing.assert_allclose(output.values, expected[:, 0], atol=1e-6)


def test_notch_equals_scipy():
    expected = from_steady_state(signal.tf2sos(*signal.iirnotch(50, 30, fs=500)), WAVE)
    np.testing.assert_allclose(in_blocks(filters.notch(50, 500), WAVE), expected, atol=1e-6)


@pytest.mark.parametrize("name", filters.ANALYZER_BANDS)
def test_analyzer_bands_equal_scipy(name):
    edges, wave = filters.ANALYZER_BANDS[name], WAVE - WAVE[0]
    expected = signal.sosfilt(signal.butter(2, edges, "bandpass", fs=21_000, output="sos"), wave, axis=0)
    np.testing.assert_allclose(in_blocks(filters.analyzer_band(name, 21_000), wave), expected, atol=1e-9)
    for order in (10, 24):
        expected = signal.lfilter(
            signal.firwin(order + 1, edges, pass_zero=False, fs=21_000), 1, wave, axis=0
        )
        np.testing.assert_allclose(
            in_blocks(filters.analyzer_fir(name, 21_000, order), wave), expected, atol=1e-9
        )


def test_an_edge_beyond_half_the_rate_is_refused():
    with pytest.raises(Invalid, match=r"high_hz = 200.*125 Hz"):
        filters.band_pass(1, 200, 250)
