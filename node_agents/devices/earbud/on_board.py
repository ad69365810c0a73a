"""The emulated earbud's own test for a response, made of the `evoked` detector."""

import numpy as np
from numpy.typing import NDArray

from biosignals.detectors.registry import make_detector
from node_agents.devices.earbud import codec

_EPOCH = {"start_ms": -50.0, "end_ms": 300.0}


class OnBoardTest:
    """Making one loads scipy, and raises `Invalid` for settings that cannot work."""

    def __init__(self, registers: codec.Registers) -> None:
        self._registers = registers
        settings = {
            "template_epochs": registers.template_epochs,
            "average_epochs": registers.average_epochs,
            "low_hz": registers.low_hz,
            "high_hz": registers.high_hz,
            "reject_uv": registers.reject_uv,
        }
        self._detector = make_detector(
            "evoked", settings | _EPOCH, registers.rate_hz, ["uV"] * codec.CHANNELS
        )
        self._counter = 0

    def take(self, microvolts: NDArray[np.float64], triggers: NDArray[np.uint8]) -> list[codec.Result]:
        detector, registers = self._detector, self._registers
        for position in np.flatnonzero(triggers).tolist():
            delay = codec.trigger_delay_s(int(triggers[position])) * registers.rate_hz
            detector.mark(detector.position + position - 0.5 - delay, "trigger")
        output = detector.process(microvolts)
        results = []
        for n, correlation in enumerate(output.values.tolist()):
            epochs = min(int(output.extras["epochs"][n]), 0xFFFF)
            detected = (
                epochs >= registers.min_epochs and 100 * correlation > registers.min_correlation_percent
            )
            age_ms = round(1000 * (detector.position - 1 - output.positions[n]) / registers.rate_hz)
            results.append(codec.Result(self._counter, detected, epochs, round(1e4 * correlation), age_ms))
            self._counter = (self._counter + 1) % codec.COUNTER_MODULUS
        return results
