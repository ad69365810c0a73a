"""A worker's parts of the recordings: ID.WORKER.mcap, beside the gateway's own file."""

from collections import deque
from pathlib import Path

from biosignals.recording.entries import Entry
from biosignals.recording.reader import SUFFIX
from gateway.devices.device import Device
from gateway.recordings.file import RecordingFile
from gateway.recordings.recorder import Recorder, Settle
from gateway.recordings.session import Session
from schemas.base import Json

_WAITING_BYTES = 32 << 20


class Parts:
    """A frame waits until the gateway has spoken of a later time.

    Only then is it certain which recordings want it and whose it is; and only then may its spool let it go.
    """

    def __init__(self, folder: Path, worker: str, recorder: Recorder) -> None:
        self._folder, self._worker, self._recorder = folder, worker, recorder
        self._sessions: dict[str, Session] = {}
        self._waiting: deque[tuple[Entry, Settle | None]] = deque()
        self._waiting_bytes = 0
        self._fresh: set[RecordingFile] = set()
        self._unreported: set[RecordingFile] = set()
        self._dropped: list[RecordingFile] = []
        recorder.flushed.connect(self._fresh.update)
        recorder.flushed.connect(self._unreported.update)

    @property
    def keeps_up(self) -> bool:
        return self._recorder.keeps_up and self._waiting_bytes < _WAITING_BYTES // 2

    def follow(self, sessions: list[Json]) -> None:
        old, self._sessions = self._sessions, {body["id"]: Session(self._folder, **body) for body in sessions}
        for key, session in self._sessions.items():
            part = RecordingFile(self._folder / f"{key}.{self._worker}{SUFFIX}", session.start_ns)
            session.file = old.pop(key).file if key in old else part
        for session in old.values():
            self._recorder.forget(session.file)
            self._dropped.append(session.file)

    def offer(self, entry: Entry, settle: Settle | None = None) -> None:
        if self._waiting_bytes < _WAITING_BYTES:
            self._waiting.append((entry, settle))
            self._waiting_bytes += len(entry.payload)
        elif settle:
            settle(False)

    def release(self, known_ns: int, devices: dict[str, Device]) -> None:
        waiting, self._waiting = self._waiting, deque()
        oldest_ns = min((entry.span_ns[0] for entry, _ in waiting), default=known_ns)
        sessions = [session for session in self._sessions.values() if session.stop_ns > oldest_ns]
        for entry, settle in waiting:
            span_ns, device = entry.span_ns, devices.get(entry.owner.device)
            if device and span_ns[1] >= known_ns:
                self._waiting.append((entry, settle))
                continue
            self._waiting_bytes -= len(entry.payload)
            if device:
                entry.owner = device.owner_at(entry.block.time_ns if entry.block else span_ns[1])
            if device and (files := [session.file for session in sessions if session.wants(entry, *span_ns)]):
                self._recorder.add(entry, files, settle)
            elif settle:
                settle(device is not None)

    def take_written(self) -> list[str]:
        written = [key for key, session in self._sessions.items() if session.file in self._unreported]
        self._unreported.clear()
        return written

    async def tidy(self) -> None:
        """Finish and close the parts of stopped recordings that have had nothing since the last call."""
        stopped = [each.file for each in self._sessions.values() if not each.running]
        idle = [file for file in stopped + self._dropped if file not in self._fresh]
        self._fresh.clear()
        for file in idle:
            if file.is_open:
                await self._recorder.call(file.put_away)
        self._dropped = [file for file in self._dropped if file.is_open]

    def close(self) -> None:
        files = [each.file for each in self._sessions.values()] + self._dropped
        self._recorder.close([file.put_away for file in files])
