"""Heartbeats: who is on the bus, who holds each device's name, and the gateway's answer."""

import asyncio
import contextlib
from collections.abc import Callable
from dataclasses import dataclass

from broker.bus import Message
from broker.clocks import clock_id
from gateway.context import Context
from gateway.devices.delivery import Delivery
from gateway.devices.device import Device, Presence
from gateway.devices.registry import Registry
from gateway.hub import Signal
from schemas import topics
from schemas.base import Json, is_name
from schemas.bounds import MAX_DEVICES
from schemas.devices import Description
from schemas.errors import validate
from schemas.frames import GATEWAY, Command, FrameError, require_json
from schemas.messages import OFFLINE_S, DeviceBeat, Heartbeat

_WATCH_S = 0.2


@dataclass
class Station:
    name: str
    beat: Heartbeat
    heard_ns: int

    def view(self) -> Json:
        beat = self.beat
        return {
            "name": self.name,
            "adopts": beat.adopts,
            "devices": list(beat.devices),
            "clock_offset_s": beat.offset_ns / 1e9,
            "clock_error_ms": beat.offset_error_ns / 1e6,
            "lag_ms": beat.lag_ms,
        }


def sender_of(message: Message) -> str:
    if not is_name(name := topics.name_in(message.topic)):
        raise FrameError(f"{name!r:.70} is not a name")
    return name


class Stations:
    def __init__(self, context: Context, registry: Registry) -> None:
        self._context, self._registry = context, registry
        #: Those on the bus now, by name and run.
        self.live: dict[tuple[str, str], Station] = {}
        self.heard: Signal[[Station]] = Signal()
        self.wants_resends: Callable[[], bool] = lambda: True
        #: Why a station may not serve a device, or may not describe it so. None where it may.
        self.objection: Callable[[str, str], str | None] = lambda station, device: None
        self.description_objection: Callable[[str, str, Description], str | None] = lambda *_: None
        self._presences: dict[str, Presence] = {}
        self._unclaimed: dict[str, Description] = {}
        self._online: set[str] = set()
        self._news = asyncio.Event()

    def listen(self) -> None:
        bus = self._context.bus
        bus.subscribe(topics.station(topics.ANY, "beat"), self._on_beat)
        bus.subscribe(topics.station(topics.ANY, "reply"), self._on_reply)
        bus.subscribe(topics.device(topics.ANY, "info"), self._on_info)
        self._context.tasks.spawn(self._watch())

    def named(self, name: str | None) -> Station | None:
        matching = (station for station in self.live.values() if station.name == name)
        return max(matching, key=lambda station: station.heard_ns, default=None)

    def holder(self, device: Device) -> Station | None:
        presence = device.presence
        return self.live.get((presence.station, presence.run)) if presence and presence.alive else None

    def is_held(self, name: str) -> bool:
        return name in self._presences and self._presences[name].alive

    async def until(self, holds: Callable[[], object], timeout_s: float) -> bool:
        """Wait for something that a heartbeat or a description will make true."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                while not holds():
                    await self._news.wait()
        return bool(holds())

    async def ask(self, station: Station, argument: Json, timeout_s: float) -> Json:
        frame = self._context.frame(
            Command.CFG, station.name, {**argument, "run": station.beat.run}, timeout_s
        )
        return await self._context.requests.ask(topics.station(station.name, "command"), frame, timeout_s)

    def take_description(self, name: str, argument: Json) -> None:
        description = validate(Description, argument)
        presence = self._presences.get(name)
        if presence and presence.run == description.run:
            self._describe(name, description, presence)
            self._spread_news()
        elif len(self._unclaimed) < MAX_DEVICES:
            self._unclaimed[name] = description

    def _describe(self, name: str, description: Description, presence: Presence) -> None:
        if reason := self.description_objection(presence.station, name, description):
            self._context.hub.alert("not-enrolled", reason, name)
        else:
            self._registry.describe(name, description, lambda device: self._attach(device, presence))

    def _attach(self, device: Device, presence: Presence) -> None:
        device.presence, device.station = presence, presence.station
        gate = presence.beat.status.get("gate")
        device.gate = gate if isinstance(gate, dict) else {}

    def _on_info(self, message: Message) -> None:
        require_json(message.frame.argument)
        self.take_description(sender_of(message), message.frame.argument)

    def _on_reply(self, message: Message) -> None:
        self._context.requests.on_reply(message, sender_of(message))

    def _on_beat(self, message: Message) -> None:
        context, name = self._context, sender_of(message)
        received_ns = context.clock.now_ns()
        require_json(message.frame.argument)
        beat = validate(Heartbeat, message.frame.argument)
        if message.retained or (len(self.live) >= MAX_DEVICES and (name, beat.run) not in self.live):
            return
        if beat.gone:
            self._forget((name, beat.run))
            return
        station, old = Station(name, beat, received_ns), self.live.get((name, beat.run))
        self.live[name, beat.run] = station
        self._release(old, keeping=beat.devices)
        answer: Json = {"receipts": {}, "refused": {}, "describe": []}
        for device_name, device_beat in beat.devices.items():
            self._claim(station, device_name, device_beat, answer)
        answer |= {
            "run": beat.run,
            "gateway_run": context.run,
            "sent_ns": beat.sent_ns,
            "received_ns": received_ns,
        }
        if beat.clock == clock_id():
            answer["offset_ns"] = context.clock.offset_ns
        answer["answered_ns"] = context.clock.now_ns()
        context.bus.publish(topics.station(name, "command"), message.frame.reply(GATEWAY, answer).encode())
        self.heard.emit(station)
        self._spread_news()

    def _claim(self, station: Station, name: str, beat: DeviceBeat, answer: Json) -> None:
        if reason := self.objection(station.name, name):
            answer["refused"][name] = reason
            self._context.hub.alert("not-enrolled", reason, name)
            return
        held = self._presences.get(name)
        if held and held.alive and (held.station, held.run) != (station.name, station.beat.run):
            answer["refused"][name] = reason = (
                f"the name {name} is taken by a live agent on station {held.station}"
            )
            self._context.hub.alert("name-taken", f"station {station.name} is refused: {reason}", name)
            return
        delivery = held.delivery if held and held.delivery.epoch == beat.epoch else Delivery(beat.epoch)
        presence = self._presences[name] = Presence(
            station.name, station.beat, beat, delivery, station.heard_ns
        )
        if device := self._registry.devices.get(name):
            self._attach(device, presence)
        if (early := self._unclaimed.pop(name, None)) and early.run == presence.run:
            self._describe(name, early, presence)
            device = self._registry.devices.get(name)
        described = device and device.description
        if not described or described.run != presence.run or described.revision < beat.revision:
            answer["describe"].append(name)
        asks = device is not None and device.worker is None and self.wants_resends()
        answer["receipts"][name] = delivery.receipt(beat.held, beat.next, asks)
        if device and device.stopped_ns:
            answer["receipts"][name]["stopped_ns"] = device.stopped_ns

    def _release(self, station: Station | None, keeping: dict[str, DeviceBeat]) -> None:
        for name in station.beat.devices.keys() - keeping.keys() if station else ():
            presence = self._presences.get(name)
            if station and presence and (presence.station, presence.run) == (station.name, station.beat.run):
                presence.alive = False
                if name not in self._registry.devices:
                    del self._presences[name]

    def _forget(self, key: tuple[str, str]) -> None:
        self._release(self.live.pop(key, None), keeping={})
        self._spread_news()

    def _spread_news(self) -> None:
        self._news.set()
        self._news = asyncio.Event()

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(_WATCH_S)
            since_ns = self._context.clock.now_ns() - OFFLINE_S * 1e9
            for key in [key for key, station in self.live.items() if station.heard_ns < since_ns]:
                self._forget(key)
            online = {name for name, device in self._registry.devices.items() if device.online}
            for name in online ^ self._online:
                self._context.hub.tell("online" if name in online else "offline", device=name)
            self._online = online
