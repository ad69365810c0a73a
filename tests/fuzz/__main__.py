"""Long runs: `python -m tests.fuzz [TARGET] --seconds N`. Each target has a process of its own."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.fuzz.targets import NAMES
from tests.support import needs


def main():
    names = [*NAMES, "api"]
    parser = argparse.ArgumentParser("python -m tests.fuzz", description="Fuzz our parsers, and our API.")
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=f"{', '.join(names)}; by default all")
    parser.add_argument("--seconds", type=int, default=60, help="for each target")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path("build/fuzz"), help="for corpora, logs and faults")
    parser.add_argument("--replay", type=Path, metavar="FILE", help="give one saved input to TARGET")
    options = parser.parse_args()
    if unknown := set(options.targets) - set(names):
        parser.error(f"there is no target {min(unknown)}; there are {', '.join(names)}")
    if options.replay:
        if len(options.targets) != 1 or options.targets[0] not in NAMES:
            parser.error("--replay needs the one parser that the input is for")
        return replay(options.targets[0], options.replay)
    return max([run(name, options) for name in options.targets or names])


def replay(name, path):
    from tests.fuzz.targets import attempt, load

    with tempfile.TemporaryDirectory() as scratch:
        attempt(load(name), path.read_bytes(), scratch)
    print(f"{name} takes {path} with no fault")


def run(name, options):
    faults = (folder := options.out.absolute() / name) / "faults"
    faults.mkdir(parents=True, exist_ok=True)
    for old in faults.iterdir():
        old.unlink()
    module = "tests.fuzz.api" if name == "api" else "tests.fuzz.guided"
    with tempfile.TemporaryDirectory() as scratch, (folder / "log").open("w") as log:
        command = [sys.executable, "-m", module, name, folder, options.seconds, options.seed]
        status = subprocess.call(
            needs.in_private_network(*command) if name == "api" else list(map(str, command)),
            cwd=scratch,
            env=os.environ | {"PYTHONPATH": str(needs.ROOT), "TMPDIR": scratch, "OPENBLAS_NUM_THREADS": "1"},
            stdout=log,
            stderr=log,
        )
    said = [line for line in (folder / "log").read_text(errors="replace").splitlines() if line[:5] == "Done "]
    found = sorted(path for path in faults.iterdir() if path.suffix != ".txt" or name == "api")
    ending = said[-1] if said and not status else f"ended with status {status}: see {folder / 'log'}"
    print(f"{name}: {ending}; {len(found)} kind(s) of fault", *found, sep="\n  ", flush=True)
    return int(bool(status or found))


if __name__ == "__main__":
    sys.exit(main())
