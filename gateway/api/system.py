"""The gateway itself."""

from fastapi import APIRouter

from gateway.api import Core
from schemas.base import Json
from schemas.errors import Unavailable

router = APIRouter(tags=["system"])


@router.get("/health")
async def health(gateway: Core) -> Json:
    """200 once the gateway is on the bus."""
    if not gateway.bus.connected.is_set():
        raise Unavailable("the gateway is not on the bus: its log says why")
    return {"status": "ok"}


@router.get("/status")
async def status(gateway: Core) -> Json:
    """The study, the broker, and the time on the gateway's clock."""
    bus = gateway.bus
    return {
        "study": gateway.study and gateway.study.name,
        "run": gateway.context.run,
        "time_ns": gateway.clock.now_ns(),
        "broker": bus.endpoint and str(bus.endpoint),
        "broker_error": bus.error,
        "malformed_frames": bus.malformed,
        "lag_ms": gateway.lag_s * 1000,
    }


@router.get("/stations")
async def list_stations(gateway: Core) -> list[Json]:
    """The agent processes on the bus, each with its clock against the gateway's."""
    return [station.view() for station in gateway.stations.live.values()]


@router.get("/workers")
async def list_workers(gateway: Core) -> list[Json]:
    """The workers on the bus, each with the subjects whose recording and features it has."""
    return gateway.workers.view()


@router.get("/alerts")
async def list_alerts(gateway: Core) -> list[Json]:
    """The latest, oldest first."""
    return list(gateway.hub.alerts)
