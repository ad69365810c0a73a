"""The short, seeded form. It has no coverage guidance, so that its inputs are the same on every machine."""

import subprocess
import sys
from importlib.util import find_spec

import pytest

from tests.fuzz.targets import NAMES, attempt, load, mutants, place_of
from tests.support import needs


@pytest.mark.parametrize("name", NAMES)
def test_a_parser_reads_its_input_or_refuses_it_in_words(name, tmp_path):
    target, faults = load(name), {}
    seeds = target.seeds(tmp_path)
    for data in (*seeds, *mutants(target, seeds)):
        try:
            attempt(target, data, tmp_path)
        except Exception as error:
            (path := tmp_path / place_of(error)).write_bytes(data)
            faults[f"python -m tests.fuzz {name} --replay {path}"] = repr(error)[:200]
    assert not faults, "\n".join(f"{error}: {command}" for command, error in faults.items())


def test_atheris_finds_inputs_beyond_the_seeds(tmp_path):
    if not find_spec("atheris"):
        needs.missing("needs atheris")
    command = [sys.executable, "-m", "tests.fuzz", "heart-rate", "--seconds", "1", "--out", tmp_path]
    result = subprocess.run(command, cwd=needs.ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    assert any(not path.name.startswith("seed") for path in (tmp_path / "heart-rate" / "corpus").iterdir())
