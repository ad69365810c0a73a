"""Recordings, their markers and their samples."""

from fastapi import APIRouter
from fastapi.responses import StreamingResponse

from gateway.api import Core
from schemas.base import Json
from schemas.recordings import MarkerSpec, PhaseSpec, RecordingSpec

router = APIRouter(tags=["recordings"])


@router.get("/recordings")
async def list_recordings(gateway: Core) -> list[Json]:
    return [session.view(gateway.clock.now_ns()) for session in gateway.recordings.sessions.values()]


@router.post("/recordings", status_code=201)
async def start_recording(gateway: Core, spec: RecordingSpec) -> Json:
    return (await gateway.recordings.start(spec)).view(gateway.clock.now_ns())


@router.get("/recordings/{recording_id}")
async def get_recording(gateway: Core, recording_id: str) -> Json:
    """With its integrity report: what each stream received and lost, and where."""
    return await gateway.recordings.details(gateway.recordings.find(recording_id))


@router.delete("/recordings/{recording_id}", status_code=204)
async def delete_recording(gateway: Core, recording_id: str) -> None:
    await gateway.recordings.delete(gateway.recordings.find(recording_id))


@router.post("/recordings/{recording_id}/markers", status_code=201)
async def add_marker(gateway: Core, recording_id: str, marker: MarkerSpec) -> Json:
    return await gateway.recordings.mark(gateway.recordings.find(recording_id), marker)


@router.post("/recordings/{recording_id}/phases", status_code=201)
async def begin_phase(gateway: Core, recording_id: str, phase: PhaseSpec) -> Json:
    return await gateway.recordings.phase(gateway.recordings.find(recording_id), phase)


@router.post("/recordings/{recording_id}/stop")
async def stop_recording(gateway: Core, recording_id: str) -> Json:
    """Answers once the file is whole. It waits up to 10 s for what is owed; later data is still added."""
    session = gateway.recordings.find(recording_id)
    await gateway.closing.stop(session)
    return await gateway.recordings.details(session)


@router.get(
    "/recordings/{recording_id}/streams/{device}/{stream}.csv",
    response_class=StreamingResponse,
    responses={
        200: {"content": {"text/csv": {"example": "time_s,index,lead-ii\n0.001204,5120,-145.0179\n"}}}
    },
)
async def get_stream(gateway: Core, recording_id: str, device: str, stream: str) -> StreamingResponse:
    """In physical units. A lost sample is an absent row."""
    session = gateway.recordings.find(recording_id)
    await gateway.recordings.recorder.flush()
    rows = await gateway.jobs.stream(
        "biosignals.recording.csv:stream_csv", str(session.file.path), device, stream
    )
    return StreamingResponse(rows, media_type="text/csv; charset=utf-8")
