"""What the board's converters and accelerometer read, under the firmware's settings."""

import numpy as np
from numpy.typing import NDArray

from node_agents.devices.openbci import codec
from node_agents.devices.openbci.emulator.firmware import Firmware
from node_agents.devices.openbci.emulator.options import Options
from node_agents.emulation.base import Setup
from node_agents.emulation.body import make_source


class Sampler:
    def __init__(self, setup: Setup, options: Options, firmware: Firmware) -> None:
        self._firmware = firmware
        self._source = make_source(setup, channels=firmware.fitted_channels, default=("ecg", "emg", "eeg"))
        self.prepare()

    def prepare(self) -> None:
        """Take up the firmware's present settings."""
        amplifiers = self._firmware.amplifiers
        self._per_microvolt = np.array([a.enabled / codec.microvolts_per_count(a.gain) for a in amplifiers])

    def counts(self, index: int, count: int, first_s: float, rate_hz: float) -> NDArray[np.int32]:
        microvolts = self._source.read(first_s, count, rate_hz)[:, : len(self._per_microvolt)]
        scaled = np.rint(microvolts * self._per_microvolt)
        return scaled.clip(-codec.FULL_SCALE - 1, codec.FULL_SCALE).astype(np.int32)
