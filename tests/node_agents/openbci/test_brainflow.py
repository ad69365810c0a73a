import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from tests.support import needs


def test_brainflow_reads_the_emulator_exactly(tmp_path):
    if find_spec("brainflow") is None:
        needs.missing("needs brainflow")
    command = needs.in_private_network(
        sys.executable, Path(__file__).with_name("brainflow_reads.py"), tmp_path
    )
    subprocess.run(command, check=True, timeout=100, env={**os.environ, "PYTHONPATH": str(needs.ROOT)})
    for kind, width in (("cyton", 8), ("wedaq", 16)):
        with np.load(tmp_path / f"{kind}.npz") as saved:
            read, taken = saved["read"], saved["taken"]
        gains = np.array([24, 6] + [24] * (width - 2))
        assert len(read) >= 300 and np.array_equal(read[:, 0], np.arange(len(read)) % 256)
        np.testing.assert_allclose(read[:, 1:], taken[: len(read)] * 4.5e6 / gains / (2**23 - 1), rtol=1e-12)
