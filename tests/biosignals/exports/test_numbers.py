import numpy as np
import pytest

from biosignals.exports.numbers import number_rows


@pytest.mark.parametrize(
    ("formats", "size"),
    [
        (["%.6f", "%.0f", "%.5f", "%.5f", "%.1f"], 1e5),
        (["%.3f"], 1e-2),
        (["%.18f", "%.18f"], 1e-12),
        (["%.6f", "%.9g"], 1e3),
        (["%.6f"], 1e15),
    ],
)
def test_it_writes_what_the_formats_would(formats, size):
    random = np.random.default_rng(0)
    table = random.normal(0, size, (500, len(formats))) * 10.0 ** random.integers(-6, 1, (500, 1))
    table[:4] = np.array([[0], [-0.0], [size], [-size * (1 - 1e-13)]])
    expected = "".join(";".join(formats) % tuple(row) + "\n" for row in table.tolist())
    assert number_rows(table, formats, ";").decode() == expected
