"""Devices that could be added."""

from fastapi import APIRouter
from pydantic import ConfigDict, Field

from gateway.api import Core
from schemas.base import Json, Model, Name

router = APIRouter(tags=["discovery"])


class ScanSpec(Model):
    model_config = ConfigDict(json_schema_extra={"examples": [{"seconds": 3}]})

    seconds: float = Field(3, gt=0, le=60)
    kinds: tuple[Name, ...] = Field((), max_length=64, description="Else every kind")


@router.get("/discovered")
async def list_discovered(gateway: Core) -> list[Json]:
    """Seen by the last scan, and not added yet."""
    return gateway.adoption.discovered()


@router.post("/discovered/scan")
async def scan(gateway: Core, spec: ScanSpec | None = None) -> Json:
    """Every agent on the bus looks on each of its transports. `problems` names those that could not."""
    spec = spec or ScanSpec()
    return await gateway.adoption.scan(spec.seconds, spec.kinds)


@router.get("/kinds")
async def list_kinds(gateway: Core) -> list[Json]:
    """The kinds of device that an agent on the bus can drive."""
    return await gateway.adoption.catalogue()
