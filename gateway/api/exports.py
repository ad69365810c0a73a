"""Exports of a recording."""

from fastapi import APIRouter
from fastapi.responses import StreamingResponse

from biosignals.exports import Format
from gateway.api import Core

router = APIRouter(tags=["recordings"])

_XDF, _ZIP = "application/octet-stream", "application/zip"


@router.get(
    "/recordings/{recording_id}/export",
    response_class=StreamingResponse,
    responses={200: {"content": {_XDF: {}, _ZIP: {}}}},
)
async def export_recording(gateway: Core, recording_id: str, format: Format) -> StreamingResponse:
    """One `.xdf`, or a zip. What the format cannot hold is told in `notes.txt`, or in the XDF's header."""
    session = gateway.recordings.find(recording_id)
    await gateway.recordings.recorder.flush()
    pieces = await gateway.jobs.stream("biosignals.exports.export:download", str(session.file.path), format)
    name, kind = (f"{session.id}.xdf", _XDF) if format is Format.XDF else (f"{session.id}-{format}.zip", _ZIP)
    headers = {"Content-Disposition": f'attachment; filename="{name}"'}
    return StreamingResponse(pieces, media_type=kind, headers=headers)
