"""A chain of sensors and its serial adapter, on a pseudo-terminal."""

import asyncio
import os
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from node_agents.devices.daisychain import codec
from node_agents.devices.daisychain.settings import Settings
from node_agents.emulation.base import Emulator, Setup
from node_agents.emulation.body import make_source
from node_agents.emulation.link import FaultyLink
from node_agents.emulation.pacer import Pacer
from node_agents.emulation.terminal import Terminal
from schemas.base import Model
from schemas.devices import ChannelNumber
from schemas.emulation import Signal
from schemas.errors import Unavailable, validate

# As in the paper: six across the forehead, and one behind an ear.
_PLACED: tuple[Signal, ...] = ("eog-left", "eog", "eog", "eog", "eog", "eog-right", "eeg")
_FRAME_SAMPLES = 10
_FULL_SCALE_UV, _FULL_SCALE_FOR_CLOCK_UV = 5000, 10_240
_WATCH_EVERY_S = 0.02


class Options(Model):
    sensors: ChannelNumber | None = Field(None, description="The default is what `config` needs, or else 7")
    full_scale_uv: int | None = Field(None, ge=1, le=65_535, description="5000, or enough for a `clock`")
    mains_uv: float = Field(0, ge=0, le=100_000, description="Peak of a 60 Hz hum that fades along the chain")


class DaisychainEmulator(Emulator):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        if not hasattr(os, "openpty"):
            raise Unavailable("the daisychain emulator needs pseudo-terminals, which Windows lacks")
        options = validate(Options, setup.emulation.options, "emulate.options")
        self._settings = settings = validate(Settings, setup.config, "config")
        needed = max(len(_PLACED), settings.highest_named(), len(setup.emulation.signals or ()))
        self._sensors = options.sensors or settings.sensors or needed
        self.source = make_source(setup, self._sensors, default=_PLACED)
        usual_uv = _FULL_SCALE_FOR_CLOCK_UV if "clock" in self.source.signals else _FULL_SCALE_UV
        self._full_scale_uv = options.full_scale_uv or usual_uv
        self._mains_uv = options.mains_uv * np.linspace(1, 0.8, self._sensors)
        self.link = FaultyLink(setup)
        self.streaming = False
        self._token = self._taken = 0
        self._commands = bytearray()
        self._pacer = self._new_pacer()

    @asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        with tempfile.TemporaryDirectory(prefix="bodybus-") as folder:
            self.address = str(Path(folder) / "daisychain")
            self.terminal = Terminal(Path(self.address), self._obey)
            self.terminal.plug()
            watching = asyncio.create_task(self._watch_the_cable())
            try:
                yield
            finally:
                watching.cancel()
                self._pull_the_cable()
                await asyncio.wait([watching])

    async def _watch_the_cable(self) -> None:
        while True:
            if self.link.down:
                self._pull_the_cable()
            else:
                self.terminal.plug()
            await asyncio.sleep(_WATCH_EVERY_S)

    def _pull_the_cable(self) -> None:
        self._stop()
        self.link.clear()
        self.terminal.unplug()

    def _obey(self, data: bytes) -> None:
        self._commands += data
        for code, token in codec.take_commands(self._commands):
            if code == codec.START and not (self.streaming and token == self._token):
                self._stop()
                self.streaming, self._taken, self._pacer = True, 0, self._new_pacer()
                self._pacer.start()
            elif code == codec.STOP:
                self._stop()
            elif code != codec.START:
                continue
            self._token = token
            self._send(self._frame(self._taken, np.empty((0, self._sensors), np.int32)))

    def _new_pacer(self) -> Pacer:
        drift_ppm = self.link.faults.drift_ppm
        return Pacer(codec.RATE_HZ, self._sample, drift_ppm=drift_ppm, interval_s=0.005, group=_FRAME_SAMPLES)

    def _stop(self) -> None:
        self.streaming = False
        self._pacer.stop()

    def _sample(self, index: int, count: int, first_s: float) -> None:
        rate_hz = self._pacer.true_rate_hz
        microvolts = self.source.read(first_s, count, rate_hz)
        if self._mains_uv[0]:
            microvolts += np.outer(
                np.sin(2 * np.pi * 60 * (first_s + np.arange(count) / rate_hz)), self._mains_uv
            )
        steps = np.rint(microvolts * (codec.HALF_RANGE / self._full_scale_uv))
        counts = np.clip(steps, -codec.HALF_RANGE, codec.HALF_RANGE - 1).astype(np.int32)
        self._taken = index + count
        # The host takes the reference out, so only `tap` heeds it.
        fits = self._settings.highest_named() <= self._sensors
        self.tap("exg", self._settings.referenced(counts) if fits else counts)
        firsts = (np.flatnonzero(self.link.survivors(count // _FRAME_SAMPLES)) * _FRAME_SAMPLES).tolist()
        frames = [self._frame(index + first, counts[first : first + _FRAME_SAMPLES]) for first in firsts]
        self._send(self.link.stray() + b"".join(frames))

    def _frame(self, index: int, counts: NDArray[np.int32]) -> bytes:
        return codec.encode(codec.Frame(self._token, index, self._full_scale_uv, counts))

    def _send(self, data: bytes) -> None:
        self.link.later(lambda: self.terminal.write(data))
