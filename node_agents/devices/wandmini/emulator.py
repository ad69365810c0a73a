"""A WANDmini module and its base station, behind pyusb."""

import asyncio
import struct
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import numpy as np
from pydantic import Field

from node_agents.devices.wandmini import codec
from node_agents.devices.wandmini.settings import Settings
from node_agents.devices.wandmini.usb_backend import ADDRESS, BaseStation
from node_agents.emulation.base import Emulator, Setup
from node_agents.emulation.body import make_source
from node_agents.emulation.electrodes import make_electrodes
from node_agents.emulation.link import FaultyLink
from node_agents.emulation.pacer import Pacer
from schemas.base import Model
from schemas.errors import validate

_COUNTS_PER_G = 1024
_RUN_FRONT_END_COMMAND = 0x1010
_WATCH_EVERY_S = 0.02


class Options(Model):
    electrode_offsets: bool = Field(False, description="Adds the DC offsets of dry electrodes, up to 50 mV")
    silent_loss: bool = Field(False, description="Lost frames vanish, where they would come with a bad CRC")
    queue_frames: int = Field(4096, ge=1, le=100_000, description="A real base station holds 51")


class WandminiEmulator(Emulator):
    standalone = False

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._options = validate(Options, setup.emulation.options, "emulate.options")
        # The host chooses among the inputs, so only `tap` heeds these.
        self._settings = validate(Settings, setup.config, "config")
        self.source = make_source(setup, codec.INPUTS, default=("eeg",))
        offsets_uv = [electrode.offset_uv for electrode in make_electrodes(setup, codec.INPUTS)]
        self._offsets_uv = np.array(offsets_uv) * self._options.electrode_offsets
        self.link = FaultyLink(setup)
        self.station = BaseStation(self._transmit, self._plugged, self._options.queue_frames)
        self.registers: dict[int, int] = {}
        self.streaming = False
        #: The latest commands to the front end, which is where the stimulator's would show.
        self.front_end_commands: deque[int] = deque(maxlen=100)
        self._controller: dict[int, int] = {}
        self._reply = b""
        self._loop: asyncio.AbstractEventLoop | None = None
        self._pacer = self._new_pacer()

    @asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        self._loop = asyncio.get_running_loop()
        self.address, self.transport = ADDRESS, {"usb_backend": self.station}
        watching = asyncio.create_task(self._watch_the_cable())
        try:
            yield
        finally:
            self._loop = None
            self._pull_the_cable()
            watching.cancel()
            await asyncio.wait([watching])

    def _plugged(self) -> bool:
        return self._loop is not None and not self.link.down

    async def _watch_the_cable(self) -> None:
        while True:
            if self.link.down:
                self._pull_the_cable()
            await asyncio.sleep(_WATCH_EVERY_S)

    def _pull_the_cable(self) -> None:
        self._stop()
        self.link.clear()
        self.station.unplug()

    def _transmit(self, command: bytes) -> None:
        if loop := self._loop:
            loop.call_soon_threadsafe(self._obey, command)

    def _obey(self, command: bytes) -> None:
        if not self._plugged():
            return
        register, value = struct.unpack(">BI", command)
        self._controller[register] = value
        operand = self._controller.get(codec.OPERAND, 0)
        if codec.START.endswith(command) and not self.streaming:
            self.streaming, self._pacer = True, self._new_pacer()
            self._pacer.start()
        elif codec.STOP.endswith(command):
            self._stop()
        elif codec.SEND_REGISTER.endswith(command) and self._reply:
            self._send([self._reply])
        elif (register, value) == (codec.CONTROL, _RUN_FRONT_END_COMMAND):
            self.front_end_commands.append(operand & 0x3FF)
        elif (register, value) == (codec.CONTROL, codec.RUN_REGISTER_OPERATION):
            address = operand >> 16
            if self._controller.get(codec.DIRECTION):
                self.registers[address] = operand & 0xFFFF
            self._reply = codec.encode_register(address, self.registers.get(address, 0))

    def _new_pacer(self) -> Pacer:
        return Pacer(codec.RATE_HZ, self._sample, drift_ppm=self.link.faults.drift_ppm, interval_s=0.005)

    def _stop(self) -> None:
        self.streaming = False
        self._pacer.stop()

    def _sample(self, index: int, count: int, first_s: float) -> None:
        rate_hz = self._pacer.true_rate_hz
        wide = self.registers.get(codec.RANGE_REGISTER, 0) & codec.WIDE_RANGE
        microvolts = self.source.read(first_s, count, rate_hz) + self._offsets_uv
        steps = np.rint(microvolts / codec.microvolts_per_count(400 if wide else 100))
        exg = np.clip(steps, -codec.ZERO_CODE, codec.ZERO_CODE - 1).astype(np.int16)
        accel = np.rint(self.source.body.acceleration(first_s, count, rate_hz) * _COUNTS_PER_G).astype(
            np.int16
        )
        self.tap("exg", exg[:, self._settings.columns()])
        if self._settings.accelerometer:
            self.tap("accel", accel)
        good = self.link.survivors(count)
        if self._options.silent_loss:
            exg, accel, good = exg[good], accel[good], good[good]
        stray = self.link.stray()
        junk = [stray.ljust(codec.FRAME_BYTES, b"\x55")] if stray else []
        self._send(junk + codec.encode_samples(exg, accel, good))

    def _send(self, frames: list[bytes]) -> None:
        self.link.later(lambda: self.station.receive(frames))
