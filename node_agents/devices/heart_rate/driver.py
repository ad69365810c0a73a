"""Reads the standard Heart Rate and Battery services."""

import time
from contextlib import suppress
from typing import Generic

import numpy as np

from node_agents.ble import uuids
from node_agents.ble.link import BleLink
from node_agents.devices.heart_rate import codec
from node_agents.devices.heart_rate.beat_clock import BeatClock
from node_agents.driver import Connection, Driver, S
from schemas.base import Model
from schemas.errors import Refused
from schemas.streams import Channel, Stream

_STREAMS = {
    "heart": Stream(rate_hz=0, channels=(Channel(label="heart_rate", unit="bpm", type="heart_rate"),)),
    "rr": Stream(
        rate_hz=0, channels=(Channel(label="rr", unit="ms", type="rr", scale=1000 / codec.TICKS_PER_S),)
    ),
}


class StrapSettings(Model):
    """The standard service has nothing to set."""


class StrapDriver(Driver[S], Generic[S]):
    # A strap that is off the skin has nothing to say, and Bluetooth itself reports a lost link.
    silence_s: float | None = None

    def __init__(self, connection: Connection) -> None:
        super().__init__(connection)
        self.link = BleLink(connection)
        self._beats: BeatClock | None = None
        self._status: dict[str, object] = {}

    async def connect(self) -> None:
        await self.link.open()
        self.link.expect(uuids.HEART_RATE_MEASUREMENT, "Heart Rate service")
        if self.link.has(uuids.BATTERY_LEVEL):
            # Some straps show their battery only when paired.
            with suppress(Refused):
                self._battery(await self.link.read(uuids.BATTERY_LEVEL))
                if self.link.notifies(uuids.BATTERY_LEVEL):
                    await self.link.subscribe(uuids.BATTERY_LEVEL, self._battery)

    async def configure(self, settings: S) -> S:
        return settings

    def streams(self, settings: S) -> dict[str, Stream]:
        return dict(_STREAMS)

    async def start(self) -> None:
        if not self._beats:
            self._beats = BeatClock()
            await self.link.subscribe(uuids.HEART_RATE_MEASUREMENT, self._measured)

    async def stop(self) -> None:
        try:
            if self._beats:
                await self.link.unsubscribe(uuids.HEART_RATE_MEASUREMENT)
        finally:
            self._beats = None

    async def close(self) -> None:
        self._beats = None
        await self.link.close()

    def _measured(self, data: bytes) -> None:
        if not self._beats:
            return
        try:
            measurement = codec.decode(data)
        except ValueError as error:
            self.sink.garbage(str(error))
            return
        self._report(contact=measurement.contact, energy_kj=measurement.energy_kj)
        # Zero says that there is no reading. Passed on, it would set off every rule on a low rate.
        if measurement.bpm:
            self.sink.irregular("heart", np.array([[measurement.bpm]], np.int32), [0.0])
        if ticks := [interval for interval in measurement.intervals if interval]:
            now = time.monotonic()
            times = self._beats.place([tick / codec.TICKS_PER_S for tick in ticks], now)
            self.sink.irregular("rr", np.array(ticks, np.int32)[:, None], [now - at for at in times])

    def _battery(self, data: bytes) -> None:
        if data and data[0] <= 100:
            self._report(battery_percent=data[0])
        else:
            self.sink.garbage(f"a battery level must be one byte from 0 to 100, not {data[:8].hex(' ')}")

    def _report(self, **values: object) -> None:
        news = {key: value for key, value in values.items() if value not in (None, self._status.get(key))}
        if news:
            self._status |= news
            self.sink.status(**news)
