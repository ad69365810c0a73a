"""A chest strap on the emulated body."""

import numpy as np
from pydantic import Field

from node_agents.ble import uuids
from node_agents.ble.emulator import BleEmulator
from node_agents.ble.gatt import Characteristic, Services
from node_agents.devices.heart_rate import codec
from node_agents.emulation.base import Setup
from node_agents.emulation.body import make_source
from node_agents.emulation.pacer import Pacer
from schemas.base import Model
from schemas.errors import invalid, validate

_LONGEST_INTERVAL_S = 4.0
# What fits beside the rate at the smallest MTU.
_MOST_INTERVALS = 9


class StrapOptions(Model):
    notify_hz: float = Field(1, ge=0.5, le=100, description="Measurements a second")
    battery_percent: int = Field(90, ge=0, le=100)
    contact: bool | None = Field(True, description="False: off the skin. Null: the strap does not say")
    intervals: bool = Field(True, description="Whether it reports the intervals between beats")


class HeartService(BleEmulator):
    """The part that a plain strap and the Polar H10 have in common."""

    def __init__(self, setup: Setup, options: StrapOptions) -> None:
        super().__init__(setup)
        self.options = options
        self.source = make_source(setup, channels=1, default=("ecg",))
        self._heart = Pacer(options.notify_hz, self._measure, drift_ppm=self.link.faults.drift_ppm)
        self._reported_until_s: float | None = None

    def services(self) -> Services:
        level = bytes([self.options.battery_percent])
        return {
            uuids.HEART_RATE_SERVICE: [
                Characteristic(uuids.HEART_RATE_MEASUREMENT, "NOTIFY", subscribed=self._subscribed)
            ],
            uuids.BATTERY_SERVICE: [Characteristic(uuids.BATTERY_LEVEL, "READ|NOTIFY", read=lambda: level)],
        }

    def garbled(self, uuid: str, stray: bytes) -> bytes:
        return codec.cut_short(stray) if uuid == uuids.HEART_RATE_MEASUREMENT else stray

    def host_left(self) -> None:
        self._heart.stop()

    def _subscribed(self, on: bool) -> None:
        self._reported_until_s = None
        if on:
            self._heart.start()
        else:
            self._heart.stop()

    def _measure(self, index: int, count: int, first_s: float) -> None:
        for n in range(count):
            measurement = self._measurement(first_s + n / self._heart.true_rate_hz)
            if measurement.bpm:
                self.tap("heart", np.array([[measurement.bpm]], np.int32))
            if measurement.intervals:
                self.tap("rr", np.array(measurement.intervals, np.int32)[:, None])
            self.send(uuids.HEART_RATE_MEASUREMENT, codec.encode(measurement))

    def _measurement(self, at_s: float) -> codec.Measurement:
        if self.options.contact is False:
            return codec.Measurement(0, False)
        since_s = self._reported_until_s or at_s - 1 / self._heart.true_rate_hz
        self._reported_until_s = at_s
        beats = self.source.body.beats_between(since_s - _LONGEST_INTERVAL_S, at_s)
        ticks_per_s = codec.TICKS_PER_S * self._heart.true_rate_hz / self.options.notify_hz
        ticks = np.rint(np.diff(beats)[beats[1:] >= since_s] * ticks_per_s).astype(int)
        intervals = tuple(ticks[-_MOST_INTERVALS:].tolist()) if self.options.intervals else ()
        return codec.Measurement(
            round(self.source.body.heart_bpm(at_s)), self.options.contact, None, intervals
        )


class StrapEmulator(HeartService):
    model = "Strap"
    mtu = 23

    def __init__(self, setup: Setup) -> None:
        if setup.emulation.replay:
            raise invalid(
                "emulate.replay", setup.emulation.replay, "a strap has no signal to play; use script"
            )
        super().__init__(setup, validate(StrapOptions, setup.emulation.options, "emulate.options"))
