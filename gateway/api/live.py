"""The live socket, and compressed streams as samples."""

import contextlib
from collections.abc import AsyncIterator

from fastapi import APIRouter, FastAPI, WebSocket
from fastapi.responses import StreamingResponse

from broker.tasks import Tasks
from gateway.api import Core
from gateway.live.reader import Reader
from gateway.live.switchboard import Switchboard


@contextlib.asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    app.state.live, tasks = Switchboard(app.state.gateway), Tasks()
    app.state.gateway.workers.interests.append(app.state.live.devices)
    tasks.spawn(app.state.live.rebuilder.run())
    try:
        yield
    finally:
        await tasks.cancel()


router = APIRouter(tags=["recordings"], lifespan=_lifespan)


@router.websocket("/live")
async def live(socket: WebSocket) -> None:
    await socket.accept("bodybus" if "bodybus" in socket.scope.get("subprotocols", ()) else None)
    await Reader(socket, socket.app.state.live).serve()


@router.get(
    "/recordings/{recording_id}/streams/{device}/{stream}/reconstructed.csv",
    response_class=StreamingResponse,
    responses={200: {"content": {"text/csv": {"example": "time_s,index,ch1\n0.001204,5120,-14.50179\n"}}}},
)
async def get_reconstructed(gateway: Core, recording_id: str, device: str, stream: str) -> StreamingResponse:
    """A stream of compressed measurements, as samples: 512 for each of its rows."""
    session = gateway.recordings.find(recording_id)
    await gateway.recordings.recorder.flush()
    job = "gateway.live.rebuild_jobs:reconstructed_csv"
    rows = await gateway.jobs.stream(job, str(session.file.path), device, stream)
    return StreamingResponse(rows, media_type="text/csv; charset=utf-8")
