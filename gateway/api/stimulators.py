"""Outputs of every kind, and the stop."""

from typing import Annotated

from fastapi import APIRouter, Body, Query
from pydantic import ConfigDict, Field

from gateway.api import Core
from schemas.base import Json, Model, Number
from schemas.stimulation import Train

router = APIRouter(tags=["stimulators"])

_PULSES = {"amplitude_ua": 100, "width_us": 200, "pulses": 30, "rate_hz": 100}
TrainBody = Annotated[Train | None, Body(examples=[_PULSES])]


class ArmSpec(Model):
    model_config = ConfigDict(json_schema_extra={"examples": [{"for_s": 600}]})

    for_s: Number = Field(gt=0, le=86_400)


@router.get("/stimulators")
async def list_stimulators(gateway: Core) -> list[Json]:
    return [gateway.outputs.view(device) for device in gateway.outputs.all]


@router.get("/stimulators/{name}")
async def get_stimulator(gateway: Core, name: str) -> Json:
    return gateway.outputs.view(await gateway.outputs.find(name))


@router.get("/stimulators/{name}/log")
async def get_log(
    gateway: Core, name: str, limit: Annotated[int, Query(ge=1, le=10_000)] = 1000
) -> list[Json]:
    """The latest entries, oldest first. `outcome` is delivered, refused or unconfirmed."""
    return gateway.routing.outcomes.log((await gateway.outputs.find(name)).name, limit)


@router.post("/stimulators/{name}/arm")
async def arm(gateway: Core, name: str, spec: ArmSpec) -> Json:
    """A lease: it ends after `for_s`, or within 2 s of losing the gateway, and nothing renews it."""
    return await gateway.outputs.arm(await gateway.outputs.find(name), spec.for_s)


@router.post("/stimulators/{name}/disarm")
async def disarm(gateway: Core, name: str) -> Json:
    """Also cuts a running train."""
    return await gateway.outputs.disarm(await gateway.outputs.find(name))


@router.post("/stimulators/{name}/trigger")
async def trigger(gateway: Core, name: str, train: TrainBody = None) -> Json:
    """One train, through the gate. A refusal is a 409 or a 422 that names the limit, and is logged."""
    return await gateway.outputs.trigger(await gateway.outputs.find(name), train or Train())


@router.post("/stimulators/{name}/preview")
async def preview(gateway: Core, name: str, train: TrainBody = None) -> Json:
    """A train as the device would round it, with its charge against the limits. Nothing is sent."""
    return gateway.outputs.preview(await gateway.outputs.find(name), train or Train())


@router.post("/stop")
async def stop(gateway: Core) -> Json:
    """Stop and disarm every output. `unconfirmed` names any that did not confirm."""
    return await gateway.outputs.stop_all()
