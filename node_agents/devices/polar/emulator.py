"""A Polar H10 on the emulated body."""

import time
from functools import partial
from typing import get_args

import numpy as np
from pydantic import Field

from node_agents.ble import uuids
from node_agents.ble.gatt import Characteristic, Services
from node_agents.devices.heart_rate.emulator import HeartService, StrapOptions
from node_agents.devices.polar import codec
from node_agents.devices.polar.codec import Measure, Status
from node_agents.devices.polar.settings import AccelRange, AccelRate
from node_agents.emulation.base import Setup
from node_agents.emulation.pacer import Pacer
from schemas.errors import validate

# An arbitrary start, far from zero: 2019-01-01 on a clock that counts from 2000.
_BOOT_NS = 599_616_000 * 10**9
_FRAME_OVERHEAD = 13
_ALLOWED: dict[Measure, dict[int, tuple[int, ...]]] = {
    Measure.exg: {codec.RATE: (codec.ECG_RATE_HZ,), codec.BITS: (codec.ECG_BITS,)},
    Measure.accel: {
        codec.RATE: get_args(AccelRate),
        codec.BITS: (codec.ACCEL_BITS,),
        codec.RANGE: get_args(AccelRange),
    },
}
_REFUSALS = {codec.RATE: Status.BAD_RATE, codec.BITS: Status.BAD_RESOLUTION, codec.RANGE: Status.BAD_RANGE}


class PolarOptions(StrapOptions):
    contact: bool | None = Field(None, description="The H10 does not report it")
    ecg_per_frame: int = Field(73, ge=1, le=73)
    accel_per_frame: int = Field(36, ge=1, le=36)
    mtu: int = Field(232, ge=23, le=247, description="It refuses to start a stream whose frames do not fit")


class PolarEmulator(HeartService):
    """Like the real one, it goes on measuring when its host leaves without stopping it."""

    model = "Polar H10"

    def __init__(self, setup: Setup) -> None:
        options = validate(PolarOptions, setup.emulation.options, "emulate.options")
        super().__init__(setup, options)
        self.mtu = options.mtu
        self.running: dict[Measure, Pacer] = {}
        self._per_frame = {Measure.exg: options.ecg_per_frame, Measure.accel: options.accel_per_frame}
        self._booted_s = time.monotonic()

    def services(self) -> Services:
        features = bytes([codec.FEATURES, sum(1 << measure for measure in Measure)])
        control = Characteristic(uuids.PMD_CONTROL, "READ|WRITE|INDICATE", lambda: features, self._requested)
        return super().services() | {uuids.PMD_SERVICE: [control, Characteristic(uuids.PMD_DATA, "NOTIFY")]}

    def switched_off(self) -> None:
        super().switched_off()
        while self.running:
            self.running.popitem()[1].stop()

    def _requested(self, request: bytes) -> None:
        self.reply(uuids.PMD_CONTROL, codec.response(request, self._obey(request)))

    def _obey(self, request: bytes) -> Status:
        settings = codec.requested_settings(request)
        if settings is None:
            return Status.BAD_LENGTH
        if request[0] not in (codec.START, codec.STOP):
            return Status.BAD_OPERATION
        if request[1] not in _ALLOWED:
            return Status.UNSUPPORTED
        measure = Measure(request[1])
        if (measure in self.running) == (request[0] == codec.START):
            return Status.ALREADY_IN_THAT_STATE
        if request[0] == codec.STOP:
            self.running.pop(measure).stop()
            return Status.OK
        return self._start(measure, settings)

    def _start(self, measure: Measure, settings: dict[int, int]) -> Status:
        for key, allowed in _ALLOWED[measure].items():
            if settings.get(key) not in allowed:
                return _REFUSALS[key]
        group = self._per_frame[measure]
        if _FRAME_OVERHEAD + group * (3 if measure is Measure.exg else 6) > self.mtu:
            return Status.BAD_MTU
        emit = partial(self._emit, measure, settings)
        pacer = Pacer(settings[codec.RATE], emit, drift_ppm=self.link.faults.drift_ppm, group=group)
        self.running[measure] = pacer
        pacer.start()
        return Status.OK

    def _emit(
        self, measure: Measure, settings: dict[int, int], index: int, count: int, first_s: float
    ) -> None:
        rate_hz, group = self.running[measure].true_rate_hz, self._per_frame[measure]
        if measure is Measure.exg:
            values, most = self.source.read(first_s, count, rate_hz), 2**23 - 1
        else:
            values = 1000 * self.source.body.acceleration(first_s, count, rate_hz)
            most = 1000 * settings[codec.RANGE]
        counts = np.rint(np.clip(values, -most, most)).astype(np.int32)
        self.tap(measure.name, counts)
        for end in range(group, count + 1, group):
            # One crystal drives the samples and the stamps, so the stamps drift with the samples.
            since_s = (first_s + (end - 1) / rate_hz - self._booted_s) * rate_hz / settings[codec.RATE]
            frame = codec.Frame(measure, _BOOT_NS + round(since_s * 1e9), counts[end - group : end])
            self.send(uuids.PMD_DATA, codec.encode(frame))
