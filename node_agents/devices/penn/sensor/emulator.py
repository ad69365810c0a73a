"""An emulated sensor node."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from node_agents.devices.penn.frames import Framing
from node_agents.devices.penn.node.emulator import NodeEmulator, NodeOptions
from node_agents.devices.penn.protocol import NodeClass
from node_agents.devices.penn.sensor import codec
from node_agents.devices.penn.sensor.settings import EXTENSION_PORTS, SensorSettings
from node_agents.emulation.base import Setup
from node_agents.emulation.body import make_source
from node_agents.emulation.pacer import Pacer
from schemas.errors import validate

# A signal in µV reaches an input through an amplifier that puts this span on the converter.
_SPAN_UV = 4000.0
_INTERVAL_S = {"force": 0.005, "extension": 0.01, "accel": 0.04, "temperature": 0.04}


class SensorEmulator(NodeEmulator):
    node_class = NodeClass.SENSOR

    def __init__(self, setup: Setup) -> None:
        options = validate(NodeOptions, setup.emulation.options, "emulate.options")
        self.settings = SensorSettings()
        super().__init__(setup, options, codec.encode(self.settings))
        #: Where set, the force sensor reads this share of its full scale in place of its signal.
        self.force: float | None = None
        # One source for each stream, since each reads on from where it stopped.
        self.source = make_source(setup, 1, ("force",))
        self._ports = make_source(setup, 1 + EXTENSION_PORTS, ("force", "sine"))

    def adopt(self, words: bytes) -> Sequence[Framing]:
        self.settings = codec.decode(words)
        return codec.framings(self.settings)

    def begin(self) -> None:
        self.pacers = [self._pacer(position, framing) for position, framing in enumerate(self.framings)]
        for pacer in self.pacers:
            pacer.start()

    def _pacer(self, position: int, framing: Framing) -> Pacer:
        def emit(index: int, count: int, first_s: float) -> None:
            rate_hz = pacer.true_rate_hz
            counts = self._measure(framing.stream, first_s, count, rate_hz).round().astype(np.int16)
            self.tap(framing.stream, counts)
            self.send(position, counts, first_s + (count - 1) / rate_hz, rate_hz)

        pacer = Pacer(
            framing.rate_hz,
            emit,
            drift_ppm=self.link.faults.drift_ppm,
            interval_s=_INTERVAL_S[framing.stream],
            group=framing.samples,
        )
        return pacer

    def _measure(self, stream: str, first_s: float, count: int, rate_hz: float) -> NDArray[np.float64]:
        body = self.source.body
        if stream == "accel":
            top = 1 << (codec.ACCEL_BITS - 1)
            steps = body.acceleration(first_s, count, rate_hz)
            steps /= codec.accel_step_g(self.settings)
            return steps.clip(-top, top - 1)
        if stream == "temperature":
            degrees = np.array([[body.temperature_c(first_s + each / rate_hz)] for each in range(count)])
            return np.asarray((degrees - codec.COLDEST_C) / codec.STEP_C).clip(0, codec.FULL_SCALE)
        source = self.source if stream == "force" else self._ports
        shares = source.read(first_s, count, rate_hz)
        for column, signal in enumerate(source.signals[: 1 + self.settings.extension_channels]):
            if signal not in ("force", "lever", "flat"):
                shares[:, column] = 0.5 + shares[:, column] / _SPAN_UV
        if stream == "extension":
            shares = shares[:, 1 : 1 + self.settings.extension_channels]
        elif self.force is not None:
            shares[:] = self.force
        shares *= codec.FULL_SCALE
        return shares.clip(0, codec.FULL_SCALE)
