"""An earbud in the emulated person's ear."""

import asyncio
import math
import time
from collections import deque
from typing import Annotated, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from node_agents.ble import uuids
from node_agents.ble.emulator import BleEmulator
from node_agents.ble.gatt import Characteristic, Services
from node_agents.ble.scan import EARBUD_NAME
from node_agents.devices.earbud import codec
from node_agents.devices.earbud.on_board import OnBoardTest
from node_agents.devices.earbud.settings import EarbudSettings
from node_agents.emulation.base import Setup
from node_agents.emulation.body import make_source
from node_agents.emulation.electrodes import make_electrodes
from node_agents.emulation.pacer import Pacer
from schemas.base import Model
from schemas.errors import validate

_TEST_UV, _TEST_HZ = 1000.0, 1.0


class EarbudOptions(Model):
    mtu: int = Field(247, ge=23, le=247, description="Under 245, notifications arrive cut short")
    hears: bool = Field(True, description="Whether the wearer hears a click at each trigger's onset")
    electrode_ohms: dict[Literal["1", "2"], Annotated[float, Field(gt=0)]] = Field({}, description="At 50 Hz")


class EarbudEmulator(BleEmulator):
    model = EARBUD_NAME

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        options = validate(EarbudOptions, setup.emulation.options, "emulate.options")
        self.mtu = options.mtu
        self.source = make_source(setup, channels=codec.CHANNELS, default=("eeg",))
        ohms = {str(key): value for key, value in options.electrode_ohms.items()}
        self.electrodes = make_electrodes(setup, codec.CHANNELS, ohms)
        self.registers = EarbudSettings().registers()
        # Sound reaches the ear through the air, not through the radio.
        self.transport = {"speaker": self.source.body.hear} if options.hears else {}
        self._pacer: Pacer | None = None
        self._test: asyncio.Future[OnBoardTest] | None = None
        self._triggers: deque[tuple[float, int]] = deque()

    @property
    def power_mode(self) -> str:
        if self._pacer:
            return "computing" if self._test else "streaming"
        return "connected" if self.connected else "advertising"

    def services(self) -> Services:
        commands = Characteristic(uuids.UART_WRITE, "WRITE|WRITE_WITHOUT_RESPONSE", write=self._commanded)
        return {uuids.UART_SERVICE: [commands, Characteristic(uuids.UART_NOTIFY, "NOTIFY")]}

    def host_left(self) -> None:
        self._stop()

    def _commanded(self, request: bytes) -> None:
        match tuple(request):
            case (codec.TRIGGER, code):
                if self._pacer:
                    self._triggers.append((time.monotonic(), code))
            case (codec.IDENTIFY,):
                self.reply(uuids.UART_NOTIFY, codec.identity())
            case (codec.CONFIGURE, *body):
                self._configure(bytes(body))
            case (codec.START,):
                self._start()
            case (codec.STOP,):
                self._stop()
                self._answer(codec.STOP, codec.DONE)
            case (command, *_):
                self._answer(command, codec.REFUSED)

    def _answer(self, command: int, status: int, body: bytes = b"") -> None:
        self.reply(uuids.UART_NOTIFY, codec.reply(command, status, body))

    def _configure(self, body: bytes) -> None:
        try:
            wanted = codec.Registers.unpack(body)
        except ValueError:
            wanted = None
        if wanted and not self._pacer and (wanted.computing or wanted.rate_hz <= codec.MOST_STREAMING_HZ):
            self.registers = wanted
            self._answer(codec.CONFIGURE, codec.DONE, self.registers.pack())
        else:
            self._answer(codec.CONFIGURE, codec.REFUSED, self.registers.pack())

    def _start(self) -> None:
        self._stop()
        if self.registers.computing:
            # Loading the detector can take seconds, during which the device computes nothing.
            self._test = asyncio.get_running_loop().run_in_executor(None, OnBoardTest, self.registers)
        drift_ppm = self.link.faults.drift_ppm
        self._pacer = Pacer(
            self.registers.rate_hz, self._emit, drift_ppm=drift_ppm, interval_s=0.06, group=codec.SAMPLES
        )
        self._answer(codec.START, codec.DONE)
        self._pacer.start()

    def _stop(self) -> None:
        if self._pacer:
            self._pacer.stop()
        self._pacer = self._test = None
        self._triggers.clear()

    def _emit(self, index: int, count: int, first_s: float) -> None:
        assert self._pacer
        rate_hz = self._pacer.true_rate_hz
        scales = np.array([codec.microvolts_per_count(gain) for gain in self.registers.gains])
        levels = self._inputs_uv(index, count, first_s, rate_hz) / scales
        counts = np.rint(np.clip(levels, -codec.FULL_SCALE - 1, codec.FULL_SCALE)).astype(np.int32)
        triggers = self._triggers_in(first_s, count, rate_hz)
        if self._test:
            for result in self._test.result().take(counts * scales, triggers) if self._test.done() else ():
                self.tap(
                    "response", np.array([[result.correlation, result.epochs, result.detected]], np.int32)
                )
                self.send(uuids.UART_NOTIFY, codec.encode_result(result))
            return
        self.tap("exg", counts)
        counters = ((index + np.arange(count)) % codec.COUNTER_MODULUS).astype(np.uint8)
        for first in range(0, count, codec.SAMPLES):
            rows = slice(first, first + codec.SAMPLES)
            packet = codec.encode_samples(codec.Samples(counts[rows], counters[rows], triggers[rows]))
            self.send(uuids.UART_NOTIFY, packet)

    def _inputs_uv(self, index: int, count: int, first_s: float, rate_hz: float) -> NDArray[np.float64]:
        microvolts = self.source.read(first_s, count, rate_hz)
        nominal_hz = self.registers.rate_hz
        times_s = (index + np.arange(count)) / nominal_hz
        for n, source in enumerate(self.registers.inputs):
            if source == "shorted":
                microvolts[:, n] = 0
            elif source == "test":
                microvolts[:, n] = np.where(times_s * _TEST_HZ % 1 < 0.5, _TEST_UV, -_TEST_UV)
            elif self.registers.lead_off >> n & 1:
                microvolts[:, n] += self.electrodes[n].response_uv(codec.LEAD_OFF_A, nominal_hz / 4, times_s)
        return microvolts

    def _triggers_in(self, first_s: float, count: int, rate_hz: float) -> NDArray[np.uint8]:
        """Each rides on the first free sample after its arrival."""
        codes, position = np.zeros(count, np.uint8), -1
        while self._triggers:
            position = max(position + 1, math.ceil((self._triggers[0][0] - first_s) * rate_hz))
            if position >= count:
                break
            codes[position] = self._triggers.popleft()[1]
        return codes
