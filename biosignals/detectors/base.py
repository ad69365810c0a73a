"""What every detector is: a causal function of blocks, whose result does not depend on their sizes."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from schemas.base import Json, Model

Floats = NDArray[np.float64]
S = TypeVar("S", bound=Model)


@dataclass(frozen=True)
class Event:
    """Something that happened at `position`: samples since the detector began, skipped ones included."""

    position: float
    label: str
    details: Json = field(default_factory=dict)


@dataclass
class Output:
    """What one block gave. `values`, and each array in `extras`, has one entry per entry of `positions`.

    `extras` holds further named series. One named `good` is the quality flag: 1 or 0.
    """

    events: list[Event] = field(default_factory=list)
    positions: Floats = field(default_factory=lambda: np.empty(0))
    values: Floats = field(default_factory=lambda: np.empty(0))
    extras: dict[str, Floats] = field(default_factory=dict)


class Detector(ABC, Generic[S]):
    """A constructor raises `Invalid` for a rate, unit or setting that the method cannot work with."""

    Settings: ClassVar[type[Model]]
    #: The fewest and the most channels that it takes.
    channel_range: ClassVar[tuple[int, int]] = (1, 1)
    #: The labels of its events; none where it gives only values.
    event_labels: ClassVar[tuple[str, ...]] = ()
    #: The names in `Output.extras`.
    extra_names: ClassVar[tuple[str, ...]] = ()

    def __init__(self, settings: S, rate_hz: float, units: Sequence[str]) -> None:
        self.settings = settings
        self.rate_hz = rate_hz
        self.units = tuple(units)
        #: Of the next sample.
        self.position = 0

    @property
    @abstractmethod
    def delay_s(self) -> float:
        """The longest time from a result's position to the sample that makes it known."""

    @property
    def unit(self) -> str:
        """The unit of `Output.values`."""
        return self.units[0]

    def process(self, samples: Floats) -> Output:
        """Take the next finite samples, shaped (samples, channels), in the units given at construction."""
        if not len(samples):
            return Output()
        output = self._process(samples)
        self.position += len(samples)
        return output

    def skip(self, count: int) -> None:
        """Pass over samples that were lost or blanked. No result may come from the gap's edge."""
        self.position += count
        self._restart()

    def mark(self, position: float, label: str, duration_s: float = 0.0) -> None:
        """Take a marker or a phase, which may lie a little in the past. Most detectors need none."""

    def finish(self) -> Output:
        """What was still undecided when a file ended. Never called on live data."""
        return Output()

    def summary(self) -> Json:
        """Figures for everything so far, as JSON data."""
        return {}

    @abstractmethod
    def _process(self, samples: Floats) -> Output:
        """`self.position` is that of `samples[0]`."""

    @abstractmethod
    def _restart(self) -> None:
        """Forget what depends on the previous sample; keep what was learnt about the signal."""
