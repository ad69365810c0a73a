"""Peak memory and time of `bodybus export`, for an hour of four 16-channel boards at 2 kHz.

python -m tests.benchmarks.export [--minutes 60] [--format xdf] [--folder DIR]

It needs about 8 GB of disk while it runs, and fails if an export takes 500 MB of memory.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from tests.support.recordings import building, stream

RATE_HZ = 2000
#: An agent sends a block about every 90 ms.
BLOCK = 180
LIMIT_MB = 500
OUTPUTS = {"xdf": "out.xdf", "edf": "out.zip", "bids": "out.zip", "csv": "out.zip"}


def build(path, minutes):
    """Noise of 20 µV on electrode offsets, with drifting clocks, a gap a minute and a marker a second."""
    random = np.random.default_rng(0)
    layout = stream(RATE_HZ, *(f"ch{number}" for number in range(1, 17)))
    offsets = random.integers(-1_000_000, 1_000_000, 16)
    noise = (random.normal(0, 900, (100 * BLOCK, 16)) + offsets).astype(np.int32)
    with building(path) as recording:
        boards = [
            recording.source(f"board-{n}", f"s0{n}", layout, true_rate_hz=RATE_HZ * (1 + n * 1e-5))
            for n in range(1, 5)
        ]
        for step in range(round(minutes * 60 * RATE_HZ / BLOCK / 8)):
            for board in boards:
                at = random.integers(0, 92 * BLOCK)
                if step % 84 == 83:
                    board.lose(20)
                board.play(noise[at : at + 8 * BLOCK], BLOCK)
            recording.flush()
        for second in range(int(minutes * 60)):
            recording.marker(second + 0.5, "tick")


def measure(*arguments):
    """Seconds by the wall and of CPU, and the peak resident megabytes, of one run of the command."""
    began = time.monotonic()
    command = [sys.executable, "-m", "bodybus", *map(str, arguments)]
    with tempfile.TemporaryFile() as said:
        process = subprocess.Popen(command, stdout=said, stderr=said)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            said.seek(0)
            sys.exit(said.read().decode())
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return time.monotonic() - began, usage.ru_utime + usage.ru_stime, peak_bytes / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--minutes", type=float, default=60)
    parser.add_argument("--format", action="append", choices=OUTPUTS)
    parser.add_argument("--folder", help="Where to work; by default the system's temporary folder")
    options = parser.parse_args()
    folder, worst_mb = Path(tempfile.mkdtemp(prefix="bodybus-benchmark-", dir=options.folder)), 0
    try:
        build(path := folder / "hour.mcap", options.minutes)
        print(f"{options.minutes:g} min; the recording is {path.stat().st_size / 1e6:,.0f} MB")
        print("format  peak MB  wall s  CPU s  output MB", flush=True)
        for name in options.format or OUTPUTS:
            out = folder / OUTPUTS[name]
            wall_s, cpu_s, peak_mb = measure("export", path, "--format", name, "--out", out)
            size_mb, worst_mb = out.stat().st_size / 1e6, max(worst_mb, peak_mb)
            print(f"{name:6} {peak_mb:8.0f} {wall_s:7.0f} {cpu_s:6.0f} {size_mb:10,.0f}", flush=True)
            out.unlink()
    finally:
        shutil.rmtree(folder)
    if worst_mb >= LIMIT_MB:
        sys.exit(f"{worst_mb:.0f} MB is over the limit of {LIMIT_MB}")


if __name__ == "__main__":
    main()
