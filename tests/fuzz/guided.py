"""One target under atheris. It notes each kind of fault once, and goes on."""

import logging
import random
import resource
import sys
import tempfile
import traceback
from pathlib import Path

import atheris

from tests.fuzz.targets import PACKAGES, attempt, load, place_of

MEMORY_BYTES = 3 << 30


def main(name, folder, seconds, seed):
    with atheris.instrument_imports(include=PACKAGES):
        target = load(name)
        seeds = target.seeds(Path(tempfile.mkdtemp()))
        for data in seeds:  # Lazy imports happen now, and so are instrumented too.
            attempt(target, data)
    (corpus := folder / "corpus").mkdir(exist_ok=True)
    for number, data in enumerate(seeds):
        (corpus / f"seed-{number}").write_bytes(data)

    def take(data):
        try:
            attempt(target, data)
        except Exception as error:
            if not (path := folder / "faults" / place_of(error)).exists():
                path.write_bytes(data)
                path.with_suffix(".txt").write_text(traceback.format_exc(), errors="replace")

    def mutate(data, most_bytes, seed):
        chance = random.Random(seed)
        # A worn input seldom gets far, so some start again from a sound one.
        data = chance.choice(seeds) if chance.random() < 0.2 else data
        shaped = chance.random() < 0.7
        return (target.mutate(data, chance) if shaped else atheris.Mutate(data, most_bytes))[:most_bytes]

    logging.getLogger().addHandler(logging.NullHandler())
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_BYTES, MEMORY_BYTES))
    flags = [f"-max_total_time={seconds}", f"-seed={seed}", "-timeout=20", "-max_len=16384", "-len_control=0"]
    flags += ["-mutate_depth=3", f"-artifact_prefix={folder / 'faults'}/"]
    atheris.Setup([sys.argv[0], *flags, str(corpus)], take, custom_mutator=mutate)
    atheris.Fuzz()


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), *sys.argv[3:])
