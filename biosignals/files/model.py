"""What every reader gives: streams of blocks on one timeline, and markers."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from schemas.errors import Invalid, invalid

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
#: Told the fraction done, from 0 to 1.
Progress = Callable[[float], None]

#: Values in a block, over all its channels.
BLOCK_VALUES = 1 << 18
LOWEST_RATE_HZ, HIGHEST_RATE_HZ = 1e-6, 1e7


def no_progress(fraction: float) -> None:
    """For a caller that shows none."""


@dataclass(frozen=True)
class Options:
    """What the user states about a file."""

    rate_hz: float | None = None
    unit: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    allow_cut: bool = False
    progress: Progress = no_progress

    def __post_init__(self) -> None:
        if self.rate_hz is not None and not LOWEST_RATE_HZ <= self.rate_hz <= HIGHEST_RATE_HZ:
            raise invalid("--rate", self.rate_hz, f"must be above 0 and at most {HIGHEST_RATE_HZ:.0f} Hz")
        if self.decimal not in (None, ".", ","):
            raise invalid("--decimal", self.decimal, 'must be "." or ","')

    def accept_cut(self, path: Path, cause: str) -> str:
        """The note for a file that ends early, if the user has agreed to read it."""
        if not self.allow_cut:
            raise Invalid(
                f"{path.name} is cut: {cause}. Copy it again, or read what is there with --allow-cut."
            )
        return f"The file is cut: {cause}."


@dataclass(frozen=True)
class Channel:
    """`unit` is empty where the file states none."""

    label: str
    unit: str


@dataclass(frozen=True)
class Block:
    """Consecutive samples from `index` on, shaped (samples, channels). A missing value is NaN."""

    index: int
    values: Floats


@dataclass(frozen=True, order=True)
class Marker:
    time_s: float
    label: str
    duration_s: float = 0.0
    #: Empty where it concerns everyone.
    subject: str = ""


@dataclass(frozen=True)
class Clock:
    """Times of some sample indices, both rising. Others lie on a line between them, or at the rate beyond."""

    indices: Floats = field(default_factory=lambda: np.zeros(1))
    times_s: Floats = field(default_factory=lambda: np.zeros(1))


@dataclass(frozen=True)
class Stream:
    """Channels sampled together. `rate_hz` is 0 where samples come at no regular rate.

    `samples` counts those in the file: a lost sample shows as a jump in the blocks' indices.
    A stream of text has `texts`, its first sample, and no blocks; its samples are among the markers.
    """

    name: str
    rate_hz: float
    samples: int
    channels: tuple[Channel, ...]
    blocks: Callable[[], Iterator[Block]]
    clock: Clock = field(default_factory=Clock)
    texts: tuple[str, ...] | None = None
    subject: str = ""

    @property
    def is_signal(self) -> bool:
        return self.texts is None and self.samples > 0 and bool(self.channels)

    def first(self) -> list[float | str | None]:
        """Each channel's first value."""
        if self.texts:
            return list(self.texts)
        for block in self.blocks():
            return [value if math.isfinite(value) else None for value in block.values[0].tolist()]
        return [None] * len(self.channels)

    def time_at(self, positions: ArrayLike) -> Floats:
        """Seconds from the file's start, for sample indices that need not be whole."""
        return _line(positions, self.clock.indices, self.clock.times_s, 1 / (self.rate_hz or 1))

    def position_at(self, times_s: ArrayLike) -> Floats:
        return _line(times_s, self.clock.times_s, self.clock.indices, self.rate_hz or 1)


@dataclass(frozen=True)
class SignalFile:
    """`notes` say what was inferred, repaired or left out. Whoever shows the data shows them too."""

    path: Path
    format: str
    streams: tuple[Stream, ...]
    markers: tuple[Marker, ...] = ()
    notes: tuple[str, ...] = ()


def split_at_jumps(indices: Integers, values: Floats) -> Iterator[Block]:
    """Blocks of consecutive samples, from rows that each have an index."""
    edges = [0, *(np.flatnonzero(np.diff(indices) != 1) + 1).tolist(), len(indices)]
    for start, stop in pairwise(edges):
        if stop > start:
            yield Block(int(indices[start]), values[start:stop])


def _line(x: ArrayLike, known_x: Floats, known_y: Floats, slope: float) -> Floats:
    wanted = np.asarray(x, dtype=np.float64)
    beyond = wanted - np.clip(wanted, known_x[0], known_x[-1])
    return np.asarray(np.interp(wanted, known_x, known_y) + beyond * slope, dtype=np.float64)
