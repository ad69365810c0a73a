"""Summaries of recordings, each made in a job and kept until its file changes."""

import asyncio
import contextlib
from pathlib import Path

from biosignals.recording.reader import parts_of
from gateway.core import Gateway
from gateway.recordings.session import Session
from schemas.base import Json

_KEPT = 16

Stamp = list[tuple[str, int, int, int]]


class Summaries:
    """In memory only, so that no figure outlives a subject's withdrawal on the disk."""

    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway
        self._kept: dict[str, tuple[Stamp, Json]] = {}
        gateway.hub.events.connect(self._on_event)

    async def of(self, session: Session) -> Json:
        await self._gateway.recordings.recorder.flush()
        path = session.file.path
        stamp, kept = await asyncio.to_thread(_stamp, path), self._kept.pop(session.id, None)
        if kept is None or kept[0] != stamp:
            kept = (stamp, await self._gateway.jobs.call("biosignals.summary.jobs:summary", str(path)))
        if session.sealed:
            self._kept[session.id] = kept
            if len(self._kept) > _KEPT:
                del self._kept[next(iter(self._kept))]
        return kept[1]

    def _on_event(self, event: Json) -> None:
        if event["type"] == "withdrawal":
            self._kept.clear()


def _stamp(path: Path) -> Stamp:
    stamp = []
    for part in parts_of(path):
        with contextlib.suppress(OSError):
            found = part.stat()
            stamp.append((part.name, found.st_ino, found.st_size, found.st_mtime_ns))
    return stamp
