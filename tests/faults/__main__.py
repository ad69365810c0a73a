"""The long form of the fault tests: `python -m tests.faults --faults 100 --broker mosquitto`."""

import argparse
import shutil
import statistics
import tempfile
from collections import Counter
from functools import partial
from pathlib import Path

from tests.faults import cluster, figures, storm
from tests.support.brokers import BOTH

tell = partial(print, flush=True)


def run_storm(folder, options):
    faults = storm.plan(options.seed, options.faults, storm.LONG)
    outcome = storm.run(folder, options.broker, faults, tell)
    kinds = Counter(fault.kind for fault in faults)
    print("faults:", ", ".join(f"{count} × {kind}" for kind, count in sorted(kinds.items())))
    print(*figures.lines(outcome), sep="\n")
    print("No spooled sample is missing, none is there twice, and every other lies in a reported gap.")


def run_cluster(folder, options):
    outcome = cluster.run(folder, max(1, options.faults // 2), tell)
    for part, times_s in (("member", outcome.member_s), ("worker", outcome.worker_s)):
        spread = f"least {min(times_s):.1f}, median {statistics.median(times_s):.1f}, most {max(times_s):.1f}"
        print(f"failover after a {part}'s death, s: {spread} (of {len(times_s)})")
    print(f"deaths of a member that disarmed the output: {outcome.disarmed}")
    print(f"samples received: {sum(stream.report['received'] for stream in outcome.streams.values())}")
    print(f"No sample is lost, and none of {outcome.triggers} triggers came twice.")


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.faults", description=storm.__doc__)
    parser.add_argument("--faults", type=int, default=100)
    parser.add_argument("--broker", choices=(*BOTH, "cluster"), default=BOTH[0])
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--keep", action="store_true", help="keep the logs and data of a run that passes")
    options = parser.parse_args()
    folder = Path(tempfile.mkdtemp(prefix="bodybus-faults-"))
    tell(f"Logs and data are in {folder}")
    (run_cluster if options.broker == "cluster" else run_storm)(folder, options)
    if not options.keep:
        shutil.rmtree(folder)


if __name__ == "__main__":
    main()
