"""Devices: adding, configuring and commanding them."""

import asyncio
from typing import Annotated, Literal

import numpy as np
from fastapi import APIRouter, Body
from pydantic import ConfigDict

from biosignals.quality import assess
from gateway.api import Core
from gateway.collection import check_same_name
from schemas.base import Json, Model, merge_patch
from schemas.devices import DeviceSpec
from schemas.errors import Conflict, validate
from schemas.frames import Command

router = APIRouter(tags=["devices"])

ConfigPatch = Annotated[Json, Body(examples=[{"sample_rate_hz": 500, "channels": {"1": {"gain": 12}}}])]
Arguments = Annotated[Json | None, Body(examples=[{}])]
_FRESH_NS = 2_000_000_000


class CommandSpec(Model):
    model_config = ConfigDict(json_schema_extra={"examples": [{"command": "STD"}]})

    command: Literal["RST", "STD", "WKP"]


@router.get("/devices")
async def list_devices(gateway: Core) -> list[Json]:
    return [device.view() for device in gateway.registry.devices.values()]


@router.post("/devices", status_code=201)
async def add_device(gateway: Core, spec: DeviceSpec) -> Json:
    """Start an agent for it. A device that is absent is added, and retried."""
    return (await gateway.adoption.add(spec)).view()


@router.get("/devices/{name}")
async def get_device(gateway: Core, name: str) -> Json:
    return gateway.registry.find(name).view()


@router.put("/devices/{name}")
async def replace_device(gateway: Core, name: str, spec: DeviceSpec) -> Json:
    device = gateway.registry.find(name)
    check_same_name(name, spec.name)
    await gateway.replace_device(spec)
    return device.view()


@router.patch("/devices/{name}")
async def change_device(
    gateway: Core, name: str, patch: Annotated[Json, Body(examples=[{"subject": "s02"}])]
) -> Json:
    """A merge patch on its table, as to pass it to another subject or to tighten a limit."""
    spec = validate(DeviceSpec, merge_patch(gateway.registry.find(name).spec.given(), patch))
    return await replace_device(gateway, name, spec)


@router.delete("/devices/{name}", status_code=204)
async def remove_device(gateway: Core, name: str) -> None:
    device = gateway.registry.find(name)
    gateway.wiring.check_unused(device)
    await gateway.adoption.remove(device)


@router.get("/devices/{name}/description")
async def get_description(gateway: Core, name: str) -> Json:
    """What the device says of itself: streams, actions, and its settings as JSON Schema."""
    if (described := gateway.registry.find(name).description) is None:
        raise Conflict(f"{name} has not described itself yet")
    return described.model_dump(mode="json", exclude={"run", "revision", "spec", "own", "subject"})


@router.get("/devices/{name}/config")
async def get_config(gateway: Core, name: str) -> Json:
    device = gateway.registry.find(name)
    await gateway.commander.appeared(device)
    return device.description.config if device.description else device.spec.config


@router.patch("/devices/{name}/config")
async def change_config(gateway: Core, name: str, patch: ConfigPatch) -> Json:
    """A merge patch. Answers once the device has it, with the settings that it then has."""
    return await gateway.commander.configure(gateway.registry.find(name), patch)


@router.post("/devices/{name}/commands")
async def send_command(gateway: Core, name: str, spec: CommandSpec) -> Json:
    """Answers with the ACK. Its `state` is the new state; for RST, the state before."""
    return await gateway.commander.command(gateway.registry.find(name), Command(spec.command))


@router.post("/commands")
async def send_global_command(gateway: Core, spec: CommandSpec) -> list[Json]:
    """To every device at once. Answers with each one's ACK, or its problem."""
    return await gateway.commander.command_all(Command(spec.command))


@router.post("/devices/{name}/impedance")
async def measure_impedance(gateway: Core, name: str, arguments: Arguments = None) -> Json:
    """Per channel: ohms and a verdict."""
    return await run_action(gateway, name, "impedance", arguments)


@router.post("/devices/{name}/actions/{action}")
async def run_action(gateway: Core, name: str, action: str, arguments: Arguments = None) -> Json:
    """One of the actions in the device's description."""
    return await gateway.commander.act(gateway.registry.find(name), action, arguments or {})


@router.get("/devices/{name}/quality")
async def get_quality(gateway: Core, name: str) -> list[Json]:
    """Per channel of `exg`, over the last second: good, railed, flat, mains or noisy."""
    device = gateway.registry.find(name)
    await gateway.workers.look_at([device])
    blocks = list(device.recent)
    if not blocks or blocks[-1].last_ns < gateway.clock.now_ns() - _FRESH_NS:
        return []
    counts = np.concatenate([block.counts for block in blocks])
    return [channel.plain() for channel in await asyncio.to_thread(assess, counts, blocks[-1].stream)]
