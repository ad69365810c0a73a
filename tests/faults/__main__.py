"""The long form of the fault test: `python -m tests.faults --faults 100 --broker mosquitto`."""

import argparse
import shutil
import tempfile
from collections import Counter
from functools import partial
from pathlib import Path

from tests.faults import figures, storm
from tests.support.brokers import BOTH


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.faults", description=storm.__doc__)
    parser.add_argument("--faults", type=int, default=100)
    parser.add_argument("--broker", choices=BOTH, default=BOTH[0])
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--keep", action="store_true", help="keep the logs and data of a run that passes")
    options = parser.parse_args()
    folder = Path(tempfile.mkdtemp(prefix="bodybus-faults-"))
    print(f"Logs and data are in {folder}", flush=True)
    faults = storm.plan(options.seed, options.faults, storm.LONG)
    outcome = storm.run(folder, options.broker, faults, partial(print, flush=True))
    kinds = Counter(fault.kind for fault in faults)
    print("faults:", ", ".join(f"{count} × {kind}" for kind, count in sorted(kinds.items())))
    print(*figures.lines(outcome), sep="\n")
    print("No spooled sample is missing, none is there twice, and every other lies in a reported gap.")
    if not options.keep:
        shutil.rmtree(folder)


if __name__ == "__main__":
    main()
