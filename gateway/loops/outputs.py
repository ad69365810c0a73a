"""Arming, triggering and stopping outputs. The gate in each output's agent has the last word."""

import asyncio
import contextlib

from biosignals.loops.limits import figures, round_train, violations
from gateway.collection import unknown
from gateway.context import Context
from gateway.devices.commander import Commander
from gateway.devices.device import Device
from gateway.devices.registry import Registry
from gateway.loops.routing import Routing
from schemas import topics
from schemas.base import Json
from schemas.errors import Conflict, NoAnswer, Problem, problem_from
from schemas.frames import EVERYONE, Command
from schemas.stimulation import Train

STOP_S = 1.5
_ARM_S = 5.0
_TRIGGER_LIFE_S = 0.5
_TRIGGER_ANSWER_S = 2.5


class Outputs:
    def __init__(self, context: Context, registry: Registry, commander: Commander, routing: Routing) -> None:
        self._context, self._registry, self._commander, self._routing = context, registry, commander, routing

    @property
    def all(self) -> list[Device]:
        return [device for device in self._registry.devices.values() if device.is_output]

    async def find(self, name: str) -> Device:
        device = self._registry.find(name)
        if device.description is None:
            await self._commander.appeared(device)
        if device.description is None:
            raise NoAnswer(f"{name} is offline, and has not described itself yet")
        if not device.is_output:
            raise unknown("stimulator", name)
        return device

    def view(self, device: Device) -> Json:
        described = device.description
        gate = device.gate if device.served else {"reason": "its agent is not on the bus, so the gate lapses"}
        return {
            "name": device.name,
            "kind": device.spec.kind,
            "subject": device.subject,
            "online": device.online,
            "armed": gate.get("armed") is True,
            **{
                key: gate.get(key) for key in ("remaining_s", "reason", "fault", "charge_uc", "impedance_ohm")
            },
            "limits": gate.get("limits") or device.limits.plain(),
            "ceiling": device.ceiling and device.ceiling.plain(),
            "output": described and described.output and described.output.plain(),
        }

    async def arm(self, device: Device, for_s: float) -> Json:
        asked_ns = self._context.clock.now_ns()
        await self._commander.appeared(device)
        # Its limits and pairs come first: a change of limits would disarm it again.
        await self._routing.settle(device)
        if not (device.presence and device.served):
            raise NoAnswer(f"{device.name} is offline: its agent is not on the bus")
        if not self._routing.follows_plan(device):
            raise NoAnswer(f"{device.name} has not confirmed its limits")
        if device.stopped_ns >= asked_ns:
            raise Conflict("a stop has overtaken this arming")
        argument = {"arm": {"for_s": for_s, "run": device.presence.run}}
        try:
            await self._commander.send(
                device, self._context.frame(Command.ACC, device.name, argument, _ARM_S), _ARM_S
            )
        except NoAnswer:
            # Only the answer may have been lost, and the caller believes that it is not armed.
            with contextlib.suppress(Problem):
                await self.disarm(device, "its arming was not confirmed")
            raise
        return self.view(device)

    async def disarm(self, device: Device, reason: str = "disarmed by request") -> Json:
        device.stopped_ns = self._context.clock.now_ns()
        frame = self._context.frame(Command.RST, device.name, {"output": True, "reason": reason}, STOP_S)
        await self._commander.send(device, frame, STOP_S)
        return self.view(device)

    async def stop_all(self) -> Json:
        """The broadcast also reaches outputs that the gateway does not know of."""
        reason = "stopped by request"
        frame = self._context.frame(Command.RST, EVERYONE, {"output": True, "reason": reason}, STOP_S)
        self._context.bus.publish(topics.GLOBAL_COMMAND, frame.encode())
        outputs = self.all
        for output in outputs:
            output.stopped_ns = self._context.clock.now_ns()
        results = await asyncio.gather(
            *(self.disarm(each, reason) for each in outputs), return_exceptions=True
        )
        failed = {
            each.name: str(why)
            for each, why in zip(outputs, results, strict=True)
            if isinstance(why, Exception)
        }
        answer = {
            "stopped": [each.name for each in outputs if each.name not in failed],
            "unconfirmed": list(failed),
        }
        self._context.hub.tell("stop", **answer)
        for name, why in failed.items():
            self._context.hub.alert("stop", f"{name} did not confirm the stop: {why}", name)
        return {**answer, "reasons": failed}

    async def trigger(self, device: Device, train: Train) -> Json:
        if not device.served:
            raise NoAnswer(f"{device.name} is offline: its agent is not on the bus")
        frame = self._context.frame(Command.DTX, device.name, {"train": train.given()}, _TRIGGER_LIFE_S)
        try:
            ack = await self._commander.send(device, frame, _TRIGGER_ANSWER_S)
        except NoAnswer as problem:
            entry = {
                "id": frame.id,
                "time_ns": frame.issued_ns,
                "outcome": "unconfirmed",
                "reason": problem.detail,
            }
            self._routing.outcomes.put(device.name, {**entry, "subject": device.subject, "awaited": True})
            raise
        entry = ack.get("entry") or {}
        self._routing.outcomes.put(device.name, {**entry, "subject": device.subject})
        if ack.get("problem"):
            raise problem_from(ack["problem"])
        return {key: value for key, value in entry.items() if key != "digest"}

    def preview(self, device: Device, train: Train) -> Json:
        """What the gate would make of one train, apart from arming and the sums over time."""
        assert device.description and device.description.output
        output, limits = device.description.output, device.limits
        rounded = round_train(train, output)
        measured = {int(channel): ohms for channel, ohms in (device.gate.get("impedance_ohm") or {}).items()}
        errors = violations(rounded, output, limits, measured or None)
        return {
            "within_limits": not errors,
            "train": rounded.plain(),
            "figures": figures(rounded, limits),
            "limits": limits.plain(),
            "errors": [error.plain() for error in errors],
        }
