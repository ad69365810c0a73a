"""What the board's converters, accelerometer and pins read, under the firmware's settings."""

import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from node_agents.devices.openbci import codec
from node_agents.devices.openbci.commands import LEAD_OFF_AMPERES, SERIES_OHMS
from node_agents.devices.openbci.emulator.firmware import Firmware
from node_agents.devices.openbci.emulator.options import Options
from node_agents.emulation.base import Setup
from node_agents.emulation.body import make_source
from node_agents.emulation.electrodes import make_electrodes

_TEST_UV = 4.5e6 / 2400
#: Height and frequency. The converters divide their 2.048 MHz clock by 2²¹ or 2²⁰.
_TEST_SIGNALS = {
    None: (0.0, 0.0),
    "dc": (_TEST_UV, 0.0),
    "slow": (_TEST_UV, 2.048e6 / 2**21),
    "fast": (_TEST_UV, 2.048e6 / 2**20),
    "slow-double": (2 * _TEST_UV, 2.048e6 / 2**21),
    "fast-double": (2 * _TEST_UV, 2.048e6 / 2**20),
}
_STEADY_UV = {"supply": 2.5e6, "temperature": 145_300.0}
_SHORTED_NOISE_UV = 0.14
_STOP_STAMPED = {False: 0xC4, True: 0xC6}


class Sampler:
    def __init__(self, setup: Setup, options: Options, firmware: Firmware) -> None:
        self._firmware = firmware
        self._source = make_source(setup, channels=firmware.fitted_channels, default=("ecg", "emg", "eeg"))
        self.electrodes = make_electrodes(setup, firmware.fitted_channels, options.electrode_ohms)
        self._random = np.random.default_rng(setup.emulation.seed)
        self._booted_s = time.monotonic()
        self.prepare()

    def prepare(self) -> None:
        """Take up the firmware's present settings."""
        amplifiers = self._firmware.amplifiers
        self._per_microvolt = np.array([a.enabled / codec.microvolts_per_count(a.gain) for a in amplifiers])
        self._driven = [at for at, a in enumerate(amplifiers) if a.lead_off != "off"]
        self._internal = {at: a.input for at, a in enumerate(amplifiers) if a.input != "normal"}
        # A weDAQ joins SRB2 to SRB1, so an electrode on SRB2 becomes every channel's reference.
        self._references = [at for at, a in enumerate(amplifiers) if a.srb2 and a.srb1]
        self._readings, self._first_reading = np.empty((0, 3), np.int16), 0

    def counts(self, index: int, count: int, first_s: float, rate_hz: float) -> NDArray[np.int32]:
        microvolts = self._source.read(first_s, count, rate_hz)[:, : len(self._per_microvolt)]
        if self._driven or self._internal or self._references:
            self._route(microvolts, np.arange(index, index + count) / self._firmware.rate_hz)
        microvolts *= self._per_microvolt
        np.minimum(microvolts, codec.FULL_SCALE, out=microvolts)
        np.maximum(microvolts, -codec.FULL_SCALE - 1, out=microvolts)
        counts: NDArray[np.int32] = np.rint(microvolts).astype(np.int32)
        return counts

    def accelerations(
        self, index: int, count: int, first_s: float, rate_hz: float
    ) -> tuple[NDArray[np.int16], slice]:
        """The readings that fall among these samples, and which samples those are."""
        every = round(rate_hz / codec.ACCELERATION_HZ)
        offset = -index % every
        first, wanted = (index + offset) // every, len(range(offset, count, every))
        if first + wanted > self._first_reading + len(self._readings):
            ahead = max(wanted, codec.ACCELERATION_HZ)
            g = self._source.body.acceleration(first_s + offset / rate_hz, ahead, rate_hz / every)
            self._readings, self._first_reading = np.rint(g / codec.G_PER_COUNT).astype(np.int16), first
        row = first - self._first_reading
        return self._readings[row : row + wanted], slice(offset, None, every)

    def words(self, index: int, count: int, rate_hz: float) -> NDArray[np.int16]:
        """The aux words in the other modes: a 1 Hz ramp on A5, a 1 Hz square wave on D11, or the marker."""
        words, firmware = np.zeros((count, 3), np.int16), self._firmware
        phase = np.arange(index, index + count) / rate_hz % 1
        if firmware.mode == "analog":
            words[:, 0] = phase * 1024
        elif firmware.mode == "digital":
            words[:, 0] = (phase < 0.5) << 8
        else:
            words[0, 0], firmware.marker = firmware.marker, 0
        return words

    def stamped(
        self, words: NDArray[Any] | None, index: int, count: int, first_s: float, rate_hz: float
    ) -> tuple[NDArray[np.int16], int]:
        """The aux words and stop byte with time stamps on: one word of the usual kind, then milliseconds."""
        stamped = np.zeros((count, 3), np.int16)
        if words is None:
            axis = np.arange(index, index + count) % 256 % 10 - 7
            g = self._source.body.acceleration(first_s, 1, rate_hz)[0]
            stamped[:, 0] = np.where(axis >= 0, g[np.maximum(axis, 0)] / codec.G_PER_COUNT, 0)
        else:
            stamped[:, 0] = words[:, 0]
        milliseconds = ((first_s - self._booted_s + np.arange(count) / rate_hz) * 1000).astype(np.int64)
        stamped[:, 1], stamped[:, 2] = milliseconds >> 16, milliseconds
        return stamped, _STOP_STAMPED[words is not None]

    def _route(self, microvolts: NDArray[np.float64], times_s: NDArray[np.float64]) -> None:
        tone_hz = self._firmware.tone_hz
        for at in self._driven:
            electrode = self.electrodes[at]
            if tone_hz:
                microvolts[:, at] += electrode.response_uv(LEAD_OFF_AMPERES, tone_hz, times_s, SERIES_OHMS)
            else:
                microvolts[:, at] += LEAD_OFF_AMPERES * (electrode.ohms(0) + SERIES_OHMS) * 1e6
        if self._references:
            microvolts -= microvolts[:, self._references].mean(axis=1, keepdims=True)
        for at, source in self._internal.items():
            if source == "test":
                height, hz = _TEST_SIGNALS[self._firmware.test_signal]
                microvolts[:, at] = np.where(times_s * hz % 1 < 0.5, height, -height)
            else:
                noise = self._random.normal(0, _SHORTED_NOISE_UV, len(times_s))
                microvolts[:, at] = _STEADY_UV.get(source, 0.0) + noise
