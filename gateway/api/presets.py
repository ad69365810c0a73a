"""Named settings, applied to many devices in one call."""

import asyncio

from fastapi import APIRouter
from pydantic import ConfigDict, Field

from gateway.api import Core
from gateway.collection import check_same_name
from schemas.base import Json, Model, Name
from schemas.bounds import MAX_DEVICES
from schemas.errors import Problem
from schemas.study import PresetSpec

router = APIRouter(tags=["presets"])


class Targets(Model):
    model_config = ConfigDict(json_schema_extra={"examples": [{"devices": ["chest-1", "chest-2"]}]})

    devices: tuple[Name, ...] = Field(min_length=1, max_length=MAX_DEVICES)


@router.get("/presets")
async def list_presets(gateway: Core) -> list[Json]:
    return [preset.given() for preset in gateway.presets.values()]


@router.post("/presets", status_code=201)
async def add_preset(gateway: Core, spec: PresetSpec) -> Json:
    gateway.presets.check_new(spec.name)
    gateway.presets.put(spec.name, spec)
    return spec.given()


@router.get("/presets/{name}")
async def get_preset(gateway: Core, name: str) -> Json:
    return gateway.presets.find(name).given()


@router.put("/presets/{name}")
async def replace_preset(gateway: Core, name: str, spec: PresetSpec) -> Json:
    gateway.presets.find(name)
    check_same_name(name, spec.name)
    gateway.presets.put(name, spec)
    return spec.given()


@router.delete("/presets/{name}", status_code=204)
async def remove_preset(gateway: Core, name: str) -> None:
    gateway.presets.remove(name)


@router.post("/presets/{name}/apply")
async def apply_preset(gateway: Core, name: str, targets: Targets) -> list[Json]:
    """A result for each device. One that fails does not hold back the others."""
    preset = gateway.presets.find(name)

    async def apply(device: str) -> Json:
        try:
            config = await gateway.commander.configure(gateway.registry.find(device), preset.config)
        except Problem as problem:
            return {"device": device, "applied": False, "problem": problem.plain()}
        return {"device": device, "applied": True, "config": config}

    return list(await asyncio.gather(*map(apply, dict.fromkeys(targets.devices))))
