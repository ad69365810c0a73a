import subprocess
import sys
from pathlib import Path

from tests.support import needs


def test_lsl_and_brainflow_conform_through_the_real_agent(tmp_path):
    script = Path(__file__).with_name("conform.py")
    command = needs.in_private_network(
        "env", f"PYTHONPATH={needs.ROOT}", sys.executable, "-Werror", script, tmp_path
    )
    done = subprocess.run(command, capture_output=True, text=True, timeout=110)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("passed") == 7, done.stderr
