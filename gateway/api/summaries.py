"""Figures by subject and phase: live, and from a recording."""

import contextlib
from collections.abc import AsyncIterator

from fastapi import APIRouter, FastAPI, Request
from fastapi.responses import JSONResponse, StreamingResponse

from gateway.api import Core
from gateway.api.checks import Subjects
from gateway.core import Gateway
from gateway.studies.aggregate import Aggregate
from gateway.studies.summaries import Summaries

# The page holds users' text, so a browser is told that it has nothing to run or to fetch.
_REPORT_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


@contextlib.asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    app.state.aggregate, app.state.summaries = Aggregate(app.state.gateway), Summaries(app.state.gateway)
    yield


router = APIRouter(tags=["studies"], lifespan=_lifespan)


@router.get("/aggregate")
async def live_figures(request: Request, subjects: Subjects) -> JSONResponse:
    """Each subject's heart rate, zone, phase and running figures; and their mean, spread and n."""
    return JSONResponse(request.app.state.aggregate.view(subjects))


@router.get("/recordings/{recording_id}/summary")
async def get_summary(request: Request, gateway: Core, recording_id: str) -> JSONResponse:
    """By subject and phase, and across subjects, from the samples recorded so far."""
    return JSONResponse(await request.app.state.summaries.of(gateway.recordings.find(recording_id)))


@router.get(
    "/recordings/{recording_id}/features.csv",
    response_class=StreamingResponse,
    responses={
        200: {"content": {"text/csv": {"example": "time_s,s01/phase,s01/heart-1/heart_bpm\n0,rest,64.2\n"}}}
    },
)
async def get_features(gateway: Core, recording_id: str) -> StreamingResponse:
    """A row for each second. A cell is blank where there was no good data."""
    return StreamingResponse(
        await _made(gateway, recording_id, "features_csv"), media_type="text/csv; charset=utf-8"
    )


@router.get(
    "/recordings/{recording_id}/report",
    response_class=StreamingResponse,
    responses={200: {"content": {"text/html": {}}}},
)
async def get_report(gateway: Core, recording_id: str) -> StreamingResponse:
    """One self-contained page, with plots, the summary and the integrity report."""
    page = await _made(gateway, recording_id, "report")
    return StreamingResponse(
        page, media_type="text/html", headers={"Content-Security-Policy": _REPORT_POLICY}
    )


async def _made(gateway: Gateway, recording_id: str, job: str) -> AsyncIterator[bytes]:
    session = gateway.recordings.find(recording_id)
    await gateway.recordings.recorder.flush()
    return await gateway.jobs.stream(f"biosignals.summary.jobs:{job}", str(session.file.path))
