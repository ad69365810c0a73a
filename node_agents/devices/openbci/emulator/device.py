"""A running board: its firmware, its sample clock and its packets, whichever link carries them."""

from abc import abstractmethod

import numpy as np
from numpy.typing import NDArray

from node_agents.devices.openbci import codec
from node_agents.devices.openbci.emulator.firmware import Firmware
from node_agents.devices.openbci.emulator.options import Options
from node_agents.devices.openbci.emulator.sampler import Sampler
from node_agents.emulation.base import Emulator, Setup
from node_agents.emulation.link import FaultyLink
from node_agents.emulation.pacer import Pacer


class BoardEmulator(Emulator):
    def __init__(self, setup: Setup, options: Options) -> None:
        super().__init__(setup)
        self.options = options
        self.link = FaultyLink(setup)
        self.firmware = Firmware(setup.kind, options, self._restart)
        self._sampler = Sampler(setup, options, self.firmware)
        self._pacer: Pacer | None = None
        self._index = 0

    @property
    @abstractmethod
    def _batch_s(self) -> float: ...

    @abstractmethod
    def _send(self, packets: NDArray[np.uint8], opening: bool) -> None:
        """Put packets on the link. `opening` marks the first of a run."""

    def _restart(self) -> None:
        self._index = 0
        self._pace()

    def _pace(self) -> None:
        self._halt()
        if self.firmware.streaming:
            self._sampler.prepare()
            drift_ppm = self.link.faults.drift_ppm
            self._pacer = Pacer(
                self.firmware.rate_hz, self._emit, drift_ppm=drift_ppm, interval_s=self._batch_s
            )
            self._pacer.start()

    def _halt(self) -> None:
        if self._pacer:
            self._pacer.stop()
        self._pacer = None

    def _emit(self, _: int, count: int, first_s: float) -> None:
        assert self._pacer
        index, self._index = self._index, self._index + count
        counts = self._sampler.counts(index, count, first_s, self._pacer.true_rate_hz)
        self.firmware.log(count)
        self.tap("exg", counts)
        if not self.firmware.dark:
            self._send(codec.encode(counts, index), index == 0)

    def _surviving(self, packets: NDArray[np.uint8]) -> bytes:
        faults = self.link.faults
        if faults.loss or faults.burst_every_s:
            packets = packets[self.link.survivors(len(packets))]
        return packets.tobytes()
