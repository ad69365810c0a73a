"""A running board: its firmware, its sample clock and its packets, whichever link carries them."""

import asyncio
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray

from node_agents.devices.openbci import auxiliary, codec
from node_agents.devices.openbci.emulator.firmware import Firmware
from node_agents.devices.openbci.emulator.options import Options
from node_agents.devices.openbci.emulator.sampler import Sampler
from node_agents.emulation.base import Emulator, Setup
from node_agents.emulation.link import FaultyLink
from node_agents.emulation.pacer import Pacer

_WATCH_S = 0.05


class BoardEmulator(Emulator):
    def __init__(self, setup: Setup, options: Options) -> None:
        super().__init__(setup)
        self.options = options
        self.link = FaultyLink(setup)
        self.firmware = Firmware(setup.kind, options, self._restart)
        self.sampler = Sampler(setup, options, self.firmware)
        self._pacer: Pacer | None = None
        self._index = 0

    @property
    @abstractmethod
    def _batch_s(self) -> float: ...

    @property
    def _averaged(self) -> int:
        """How many of the converters' samples make one on the link."""
        return 1

    @abstractmethod
    def _send(self, packets: NDArray[np.uint8], index: int) -> None:
        """Put packets on the link. `index` is that of their first sample in the run."""

    @abstractmethod
    def _follow_link(self) -> None:
        """Drop the connection while the link is down."""

    @contextmanager
    def _running(self) -> Iterator[None]:
        self._watch()
        try:
            yield
        finally:
            self._watcher.cancel()
            self._halt()
            self.link.clear()

    def _watch(self) -> None:
        self._watcher = asyncio.get_running_loop().call_later(_WATCH_S, self._watch)
        self._follow_link()

    def _restart(self) -> None:
        self._index = 0
        self._pace()

    def _pace(self) -> None:
        self._halt()
        if self.firmware.streaming:
            self.sampler.prepare()
            self._pacer = Pacer(
                self.firmware.rate_hz,
                self._emit,
                drift_ppm=self.link.faults.drift_ppm,
                interval_s=self._batch_s,
                group=self._averaged,
            )
            self._pacer.start()

    def _halt(self) -> None:
        if self._pacer:
            self._pacer.stop()
        self._pacer = None

    def _emit(self, _: int, count: int, first_s: float) -> None:
        assert self._pacer
        index, rate_hz = self._index, self._pacer.true_rate_hz
        self._index += count
        counts = self.sampler.counts(index, count, first_s, rate_hz)
        self.firmware.log(count)
        if self._averaged == 2:
            counts, index, rate_hz = (counts[::2] + counts[1::2]) >> 1, index // 2, rate_hz / 2
        self.tap("exg", counts)
        if not self.firmware.dark:
            self._send(codec.encode(counts, index, *self._aux(index, len(counts), first_s, rate_hz)), index)

    def _aux(
        self, index: int, count: int, first_s: float, rate_hz: float
    ) -> tuple[NDArray[np.int16] | None, int]:
        mode, sampler = self.firmware.mode, self.sampler
        words = None if mode in ("default", "debug") else sampler.words(index, count, rate_hz)
        if self.firmware.time_stamps:
            return sampler.stamped(words, index, count, first_s, rate_hz)
        if words is not None:
            if mode in auxiliary.PIN_LABELS:
                self.tap("pins", auxiliary.pin_values(words, mode))
            return words, codec.STOP_WORDS
        readings, samples = sampler.accelerations(index, count, first_s, rate_hz)
        if len(readings):
            self.tap("accel", readings)
            words = np.zeros((count, 3), np.int16)
            words[samples] = readings
        return words, codec.STOP_ACCELERATION

    def _surviving(self, packets: NDArray[np.uint8]) -> bytes:
        faults = self.link.faults
        if faults.loss or faults.burst_every_s:
            packets = packets[self.link.survivors(len(packets))]
        return packets.tobytes()
