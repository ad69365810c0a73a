"""Every parser of ours. A target returns quietly where its input is read, or is refused in the stated way."""

import importlib
import random
import tempfile
import traceback
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

from tests.fuzz.mutation import in_bytes

PACKAGES = ("biosignals", "bodybus", "broker", "gateway", "node_agents", "schemas")
MODULES = {
    "bus": ("frame", "gateway"),
    "stored": ("study", "spool", "recording", "recording-bytes"),
    "codecs": ("openbci", "daisychain", "earbud", "heart-rate", "polar", "wandmini", "penn", "penn-stream"),
    "files": ("text", "table", "edf", "xdf", "wfdb"),
}
NAMES = {name: module for module, names in MODULES.items() for name in names}


@dataclass(frozen=True)
class Target:
    #: Both get an empty folder; `take` only if it `needs_folder`, since making one is slow.
    seeds: Callable[[Path], list[bytes]]
    take: Callable[[bytes, Path], None]
    mutate: Callable[[bytes, random.Random], bytes] = in_bytes
    #: Inputs in the short form.
    short: int = 300
    needs_folder: bool = False


def load(name):
    return importlib.import_module(f"tests.fuzz.{NAMES[name]}").TARGETS[name]


def attempt(target, data, scratch=None):
    """Warnings are faults too, but for numpy's: an absurd scale may well give an infinite value."""
    import numpy as np

    with (
        tempfile.TemporaryDirectory(dir=scratch) if target.needs_folder else nullcontext() as folder,
        warnings.catch_warnings(action="error"),
        np.errstate(all="ignore"),
    ):
        target.take(data, folder and Path(folder))


def mutants(target, seeds, seed=0):
    chance = random.Random(seed)
    for _ in range(target.short):
        data = chance.choice(seeds)
        for _ in range(chance.choice((1, 1, 2, 3))):
            data = chance.choice((target.mutate, target.mutate, target.mutate, in_bytes))(data, chance)
        yield data


def place_of(error):
    """The error's type and our last line before it, which tell one kind of fault from another."""
    root = Path(__file__).resolve().parents[2]
    frames = traceback.extract_tb(error.__traceback__)
    ours = [frame for frame in frames if frame.filename.startswith(tuple(str(root / p) for p in PACKAGES))]
    last = (ours or frames)[-1]
    return f"{type(error).__name__}-{Path(last.filename).stem}-{last.lineno}"
