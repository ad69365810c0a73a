"""Dry electrodes as the ear EEG paper measured them (Kaveh et al. 2020, section II-C)."""

import cmath
import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from node_agents.emulation.base import Setup
from node_agents.emulation.noise import Floats

_SPREAD_OHMS = 704.0
_TRANSFER_OHMS = 793e3
_CPE_EXPONENT = 0.76
# Table I prints 0.793e-9, which gives 780 kΩ at −3° at 50 Hz. This value gives the text's 392 kΩ at −39°.
_CPE_Q = 2.2e-8
_GRADED_AT_HZ = 50.0
_LOG10_OHMS_MEAN, _LOG10_OHMS_DEVIATION = 5.36, 0.43
_OFFSET_MEAN_UV, _OFFSET_DEVIATION_UV = 444.0, 22_700.0
_OFFSET_RANGE_UV = (-49_600.0, 45_100.0)


def mean_impedance(hz: float) -> complex:
    """The paper's mean electrode: a resistor, then a resistor beside a constant phase element."""
    element = _CPE_Q * cmath.rect((2 * math.pi * hz) ** _CPE_EXPONENT, _CPE_EXPONENT * math.pi / 2)
    return _SPREAD_OHMS + _TRANSFER_OHMS / (1 + element * _TRANSFER_OHMS)


@dataclass(frozen=True)
class Electrode:
    """The mean electrode, scaled as by its area of contact."""

    ohms_at_50_hz: float
    offset_uv: float = 0.0

    def impedance(self, hz: float) -> complex:
        return mean_impedance(hz) * self.ohms_at_50_hz / abs(mean_impedance(_GRADED_AT_HZ))

    def ohms(self, hz: float) -> float:
        return abs(self.impedance(hz))

    def response_uv(self, amperes: float, hz: float, times_s: Floats, series_ohms: float = 0.0) -> Floats:
        """The voltage that a sine current of this peak makes."""
        volts = amperes * (self.impedance(hz) + series_ohms)
        return 1e6 * abs(volts) * np.sin(2 * np.pi * hz * times_s + cmath.phase(volts))


def make_electrodes(setup: Setup, count: int, ohms: Mapping[str, float] | None = None) -> list[Electrode]:
    """Drawn from the paper's distributions, so about one in fourteen is over 1 MΩ.

    `ohms` fixes the impedance at 50 Hz by channel number: `{"3": 2e6}`.
    """
    random = np.random.default_rng([setup.emulation.seed, zlib.crc32(setup.name.encode()), 50])
    electrodes = []
    for channel in range(1, count + 1):
        drawn = 10 ** random.normal(_LOG10_OHMS_MEAN, _LOG10_OHMS_DEVIATION)
        offset_uv = np.clip(random.normal(_OFFSET_MEAN_UV, _OFFSET_DEVIATION_UV), *_OFFSET_RANGE_UV)
        electrodes.append(Electrode((ohms or {}).get(str(channel), drawn), float(offset_uv)))
    return electrodes
