"""A heart rate strap, with Polar's own streams beside the standard ones."""

import asyncio
from contextlib import suppress
from functools import partial

from node_agents.ble import uuids
from node_agents.devices.heart_rate.driver import StrapDriver
from node_agents.devices.polar import codec
from node_agents.devices.polar.codec import Measure, Status
from node_agents.devices.polar.settings import PolarSettings
from node_agents.driver import Connection
from schemas.errors import Problem, Refused
from schemas.streams import Channel, Stream

_LAST_STOP_S = 2.0
_AXES = tuple(Channel(label=axis, unit="g", type="accel", scale=0.001) for axis in "xyz")


def _wanted(settings: PolarSettings) -> dict[Measure, dict[int, int]]:
    wanted: dict[Measure, dict[int, int]] = {}
    if settings.ecg:
        wanted[Measure.exg] = {codec.RATE: settings.sample_rate_hz, codec.BITS: codec.ECG_BITS}
    if settings.accel:
        wanted[Measure.accel] = {
            codec.RATE: settings.accel_rate_hz,
            codec.BITS: codec.ACCEL_BITS,
            codec.RANGE: settings.accel_range_g,
        }
    return wanted


class PolarDriver(StrapDriver[PolarSettings]):
    """An H10 whose streams are left running stays on until its battery is empty, so every path stops them."""

    def __init__(self, connection: Connection) -> None:
        super().__init__(connection)
        self._wanted: dict[Measure, dict[int, int]] = {}
        self._offered: list[Measure] = []
        self._maybe_running: set[Measure] = set()
        self._passing: set[Measure] = set()

    async def connect(self) -> None:
        await super().connect()
        self.link.expect(uuids.PMD_CONTROL, "Polar Measurement Data service")
        features = await self.link.read(uuids.PMD_CONTROL)
        if len(features) < 2 or features[0] != codec.FEATURES:
            raise Refused(f"the strap lists its measurements as {features[:8].hex(' ')}, which is not PMD")
        self._offered = [measure for measure in Measure if features[1] >> measure & 1]
        await self.link.subscribe(uuids.PMD_CONTROL, self._responded)
        await self.link.subscribe(uuids.PMD_DATA, self._received)
        self._maybe_running = set(self._offered)
        await self._stop_measuring()

    async def configure(self, settings: PolarSettings) -> PolarSettings:
        wanted = _wanted(settings)
        for measure in wanted.keys() - set(self._offered):
            key = "ecg" if measure is Measure.exg else "accel"
            raise Refused(f"this strap does not offer {key}; set {key} = false")
        self._wanted = wanted
        self.silence_s = 5.0 if wanted else None
        return settings

    def streams(self, settings: PolarSettings) -> dict[str, Stream]:
        streams = {}
        if settings.ecg:
            lead = settings.channels["1"]
            channel = Channel(label=lead.label, type=lead.type)
            streams["exg"] = Stream(rate_hz=settings.sample_rate_hz, channels=(channel,), bits=24)
        if settings.accel:
            streams["accel"] = Stream(rate_hz=settings.accel_rate_hz, channels=_AXES)
        return streams | super().streams(settings)

    async def start(self) -> None:
        await self._stop_measuring()
        try:
            for measure, settings in self._wanted.items():
                self._maybe_running.add(measure)
                self._passing.add(measure)
                await self._request(codec.start_request(measure, settings), f"start {measure.name}")
        except Refused:
            await self._stop_measuring()
            raise
        await super().start()

    async def stop(self) -> None:
        try:
            await self._stop_measuring()
        finally:
            self._passing.clear()
            await super().stop()

    async def close(self) -> None:
        self._passing.clear()
        try:
            with suppress(Problem, OSError):
                async with asyncio.timeout(_LAST_STOP_S):
                    await self._stop_measuring()
        finally:
            await super().close()

    async def _stop_measuring(self) -> None:
        refusal = None
        for measure in sorted(self._maybe_running):
            try:
                await self._request(
                    codec.stop_request(measure), f"stop {measure.name}", Status.ALREADY_IN_THAT_STATE
                )
                self._maybe_running.discard(measure)
            except Refused as error:
                refusal = error
            self._passing.discard(measure)
        if refusal:
            raise refusal

    async def _request(self, request: bytes, purpose: str, also_good: Status = Status.OK) -> None:
        status = (await self.link.ask(uuids.PMD_CONTROL, request, partial(codec.answers, request)))[3]
        if status not in (Status.OK, also_good):
            raise Refused(f"the strap would not {purpose}: {codec.status_words(status)}")

    def _responded(self, data: bytes) -> None:
        if not self.link.offer(data):
            self.sink.garbage(f"a PMD response that nothing asked for: {data[:8].hex(' ')}")

    def _received(self, data: bytes) -> None:
        try:
            frame = codec.decode(data)
        except ValueError as error:
            self.sink.garbage(str(error))
            return
        if frame.measure in self._passing:
            self.sink.samples(frame.measure.name, frame.counts, stamp_s=frame.stamp_ns / 1e9)
