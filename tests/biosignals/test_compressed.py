import zlib

import numpy as np
import pytest

from biosignals.compressed import MEASUREMENT_COUNTS, N, encode, measurement_matrix, reconstruct
from schemas.errors import Invalid
from tests.support.detecting import compressed_snr_db, load


def test_the_matrix_never_changes():
    assert zlib.crc32(measurement_matrix(256).tobytes()) == 4010972578


@pytest.mark.parametrize("m", MEASUREMENT_COUNTS)
def test_integers_do_not_overflow_and_the_result_fits_the_measurements(m):
    counts = np.random.default_rng(0).integers(30_000, 32_767, (N, 2), dtype=np.int16)
    sums = encode(counts, m)
    assert sums.shape == (m, 2)
    assert sums[0, 0] == sum(counts[:, 0].tolist())
    np.testing.assert_allclose(encode(reconstruct(sums, m), m), sums, atol=0.01)


@pytest.mark.parametrize("level", [0, -2048])
def test_a_flat_line_comes_back_exactly(level):
    assert (reconstruct(encode(np.full(N, level), 32), 32) == level).all()


def test_more_measurements_give_a_better_ecg():
    wave = load("ecg/mitdb_100.edf").samples[: 6 * N, 0]
    ratios = [compressed_snr_db(wave, m) for m in MEASUREMENT_COUNTS]
    assert ratios == sorted(ratios, reverse=True)
    assert ratios[0] > 20


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: encode(np.zeros(N), 100), "256, 128, 64, 32"),
        (lambda: encode(np.zeros(500), 64), "512 values"),
        (lambda: reconstruct(np.zeros(32), 64), "64 values"),
        (lambda: reconstruct(np.full(32, np.nan), 32), "finite"),
    ],
)
def test_bad_input_is_refused(call, words):
    with pytest.raises(Invalid, match=words):
        call()
