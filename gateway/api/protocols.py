"""Protocols, and running one in a recording."""

import contextlib
from collections.abc import AsyncIterator
from typing import Annotated

from fastapi import APIRouter, Depends, FastAPI, Request

from broker.tasks import Tasks
from gateway.api import Core
from gateway.collection import check_same_name
from gateway.studies.run import Run
from gateway.studies.runs import Runs
from schemas.base import Json
from schemas.protocols import ProtocolSpec, RunSpec, RunTarget


@contextlib.asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    app.state.runs, tasks = Runs(app.state.gateway), Tasks()
    tasks.spawn(app.state.runs.keep_time())
    try:
        yield
    finally:
        await tasks.cancel()


async def _runs(request: Request) -> Runs:
    runs: Runs = request.app.state.runs
    return runs


async def _subject(target: RunTarget | None = None) -> str | None:
    return target.subject if target else None


router = APIRouter(tags=["protocols"], lifespan=_lifespan)
AllRuns = Annotated[Runs, Depends(_runs)]
Whose = Annotated[str | None, Depends(_subject)]


@router.get("/protocols")
async def list_protocols(gateway: Core) -> list[Json]:
    return [protocol.given() for protocol in gateway.protocols.values()]


@router.post("/protocols", status_code=201)
async def add_protocol(gateway: Core, spec: ProtocolSpec) -> Json:
    gateway.protocols.check_new(spec.name)
    gateway.protocols.put(spec.name, spec)
    return spec.given()


@router.get("/protocols/{name}")
async def get_protocol(gateway: Core, name: str) -> Json:
    return gateway.protocols.find(name).given()


@router.put("/protocols/{name}")
async def replace_protocol(gateway: Core, name: str, spec: ProtocolSpec) -> Json:
    """A run that has started keeps the phases that it started with."""
    gateway.protocols.find(name)
    check_same_name(name, spec.name)
    gateway.protocols.put(name, spec)
    return spec.given()


@router.delete("/protocols/{name}", status_code=204)
async def remove_protocol(gateway: Core, name: str) -> None:
    gateway.protocols.remove(name)


@router.get("/recordings/{recording_id}/protocol")
async def list_runs(gateway: Core, runs: AllRuns, recording_id: str) -> list[Json]:
    """The latest run for everybody, and for each subject who has their own."""
    return runs.views(gateway.recordings.find(recording_id))


@router.post("/recordings/{recording_id}/protocol", status_code=201)
async def start_protocol(gateway: Core, runs: AllRuns, recording_id: str, spec: RunSpec) -> Json:
    return await runs.start(gateway.recordings.find(recording_id), spec)


@router.post("/recordings/{recording_id}/protocol/pause")
async def pause_protocol(gateway: Core, runs: AllRuns, recording_id: str, subject: Whose) -> Json:
    """Samples are still recorded, but count towards no phase."""
    return await runs.change(gateway.recordings.find(recording_id), subject, Run.pause)


@router.post("/recordings/{recording_id}/protocol/resume")
async def resume_protocol(gateway: Core, runs: AllRuns, recording_id: str, subject: Whose) -> Json:
    return await runs.change(gateway.recordings.find(recording_id), subject, Run.resume)


@router.post("/recordings/{recording_id}/protocol/skip")
async def skip_phase(gateway: Core, runs: AllRuns, recording_id: str, subject: Whose) -> Json:
    """On to the next phase. A paused run stays paused."""
    return await runs.change(gateway.recordings.find(recording_id), subject, Run.skip)


@router.post("/recordings/{recording_id}/protocol/end")
async def end_protocol(gateway: Core, runs: AllRuns, recording_id: str, subject: Whose) -> Json:
    """The recording goes on."""
    return await runs.change(gateway.recordings.find(recording_id), subject, Run.end)
