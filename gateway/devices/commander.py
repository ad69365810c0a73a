"""Commands to devices. Each answers only after the device's ACK."""

import asyncio

from biosignals.recording.entries import Entry
from broker.bus import Message
from gateway.context import Context
from gateway.devices.device import Device
from gateway.devices.registry import Registry
from gateway.devices.stations import Station, Stations, sender_of
from gateway.devices.validation import check_settings
from gateway.hub import Signal
from schemas import topics
from schemas.base import Json, merge_patch
from schemas.errors import Conflict, NoAnswer, Problem, Unknown, one_of
from schemas.frames import EVERYONE, Command, Frame, take

COMMAND_S = 8.0
CONFIG_S = 20.0
#: How long a device that has not been heard since the gateway started is given to appear.
_APPEAR_S = 5.0


class Commander:
    def __init__(self, context: Context, registry: Registry, stations: Stations) -> None:
        self._context, self._registry, self._stations = context, registry, stations
        self._started_ns = context.clock.now_ns()
        #: Each command and ACK, for the recorder.
        self.exchanged: Signal[[Entry]] = Signal()

    def listen(self) -> None:
        self._context.bus.subscribe(topics.device(topics.ANY, "reply"), self._on_reply)
        self._stations.heard.connect(self._restore_settings)

    async def appeared(self, device: Device) -> None:
        left_s = _APPEAR_S - (self._context.clock.now_ns() - self._started_ns) / 1e9
        if left_s > 0 and not device.tried:
            await self._stations.until(lambda: device.tried, left_s)

    async def ask(
        self, device: Device, command: Command, argument: Json, timeout_s: float = COMMAND_S
    ) -> Json:
        await self.appeared(device)
        if not device.served:
            raise NoAnswer(f"{device.name} is offline: its agent is not on the bus")
        return await self.send(
            device, self._context.frame(command, device.name, argument, timeout_s), timeout_s
        )

    async def send(self, device: Device, frame: Frame, timeout_s: float) -> Json:
        """Whether or not the device seems to be there."""
        topic = topics.device(device.name, "command")
        self._note(device, topic, frame)
        return await self._context.requests.ask(topic, frame, timeout_s)

    async def command(self, device: Device, command: Command) -> Json:
        ack = await self.ask(device, command, {})
        return {"device": device.name, "command": command.value, "ack": True, "state": ack.get("state")}

    async def command_all(self, command: Command) -> list[Json]:
        """The global command, with each device's ACK. One that misses the broadcast is asked again alone."""
        frame = self._context.frame(command, EVERYONE, {}, COMMAND_S)

        async def confirm(device: Device) -> Json:
            own = Frame(
                command, frame.host, device.name, frame.id, {}, b"", False, frame.issued_ns, frame.deadline_ns
            )
            try:
                return {
                    "device": device.name,
                    "ack": True,
                    "state": (await self.send(device, own, COMMAND_S))["state"],
                }
            except Problem as problem:
                return {"device": device.name, "ack": False, "problem": problem.plain()}

        self._context.bus.publish(topics.GLOBAL_COMMAND, frame.encode())
        return list(await asyncio.gather(*map(confirm, self._registry.devices.values())))

    async def configure(self, device: Device, patch: Json, replace: bool = False) -> Json:
        await self.appeared(device)
        if described := device.description:
            wanted = patch if replace else merge_patch(described.config, patch)
            await asyncio.to_thread(check_settings, wanted, described.config_schema)
        ack = await self.ask(device, Command.CFG, {"config": patch, "replace": replace}, CONFIG_S)
        return self._keep_settings(device, ack.get("config"))

    async def act(self, device: Device, action: str, arguments: Json) -> Json:
        await self.appeared(device)
        if (described := device.description) is None:
            raise NoAnswer(f"{device.name} is offline, and has not described itself yet")
        if action not in described.actions:
            kind = Conflict if action == "impedance" else Unknown
            raise kind(f"{device.name} has no action {action}: {one_of(described.actions)}")
        timeout_s = described.actions[action].timeout_s + CONFIG_S
        ack = await self.ask(device, Command.CFG, {"action": action, "arguments": arguments}, timeout_s)
        if device.description and device.description.config != described.config:
            self._keep_settings(device, device.description.config)
        return result if isinstance(result := ack.get("result"), dict) else {}

    def _keep_settings(self, device: Device, applied: object) -> Json:
        device.config = applied if isinstance(applied, dict) else {}
        device.config_due = False
        if device.name in self._registry.devices:
            self._registry.save(device)
        return device.config

    def _restore_settings(self, station: Station) -> None:
        for name in station.beat.devices:
            device = self._registry.devices.get(name)
            if device and device.config_due and device.online and device.description:
                device.config_due = False
                if device.config not in (None, device.description.config):
                    self._context.tasks.spawn(self._restore(device, device.config or {}))

    async def _restore(self, device: Device, config: Json) -> None:
        try:
            await self.configure(device, config, replace=True)
        except Problem as problem:
            device.config_due = isinstance(problem, NoAnswer)
            detail = f"{device.name} did not take its stored settings: {problem.detail}"
            self._context.hub.alert("settings", detail, device.name)

    def _on_reply(self, message: Message) -> None:
        name, argument = sender_of(message), message.frame.argument
        device = self._registry.devices.get(name)
        if device is None or not self._context.requests.on_reply(message, name):
            return
        if description := take(argument, "description", dict, None):
            self._stations.take_description(name, description)
        device.gate = take(argument, "gate", dict, device.gate)
        self._note(device, message.topic, message.frame)

    def _note(self, device: Device, topic: str, frame: Frame) -> None:
        now_ns = self._context.clock.now_ns()
        self.exchanged.emit(Entry(topic, frame.encode(), now_ns, device.owner_at(now_ns), frame))
