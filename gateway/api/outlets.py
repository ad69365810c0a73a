"""Lab Streaming Layer outlets."""

import contextlib
from collections.abc import AsyncIterator
from typing import Annotated

from fastapi import APIRouter, Depends, FastAPI, Request

from gateway.outlets.service import Outlets
from schemas.base import Json
from schemas.outlets import OutletSpec


@contextlib.asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    async with Outlets(app.state.gateway).running() as app.state.outlets:
        yield


async def _outlets(request: Request) -> Outlets:
    outlets: Outlets = request.app.state.outlets
    return outlets


router = APIRouter(tags=["outlets"], lifespan=_lifespan)
AllOutlets = Annotated[Outlets, Depends(_outlets)]


@router.get("/outlets")
async def list_outlets(outlets: AllOutlets) -> list[Json]:
    return outlets.views()


@router.post("/outlets", status_code=201)
async def add_outlet(outlets: AllOutlets, spec: OutletSpec) -> Json:
    """LSL has no access control: anyone on the network can then find it and read it."""
    return await outlets.add(spec)


@router.get("/outlets/{name}")
async def get_outlet(outlets: AllOutlets, name: str) -> Json:
    """With whether it is `open`, how much it has `sent` and `dropped`, and any `error`."""
    return outlets.view(name)


@router.delete("/outlets/{name}", status_code=204)
async def remove_outlet(outlets: AllOutlets, name: str) -> None:
    await outlets.remove(name)
