"""The end of a recording: waiting for what is owed, and sealing the file, again after late data."""

import asyncio
import contextlib
import time

from biosignals.recording.entries import Owner
from gateway.context import Context
from gateway.devices.device import Device
from gateway.devices.registry import Registry
from gateway.devices.stations import Stations
from gateway.recordings.file import RecordingFile
from gateway.recordings.service import Recordings
from gateway.recordings.session import Session
from schemas.errors import Conflict, Problem
from schemas.states import State

STOP_WAIT_S = 10.0
#: An agent that has been away for longer is not waited for. Its samples are added when it returns.
_WORTH_WAITING_NS = 5_000_000_000
_LOOK_S = 0.05
_KEPT_OPEN_S = 30.0


class Closing:
    def __init__(
        self, context: Context, registry: Registry, stations: Stations, recordings: Recordings
    ) -> None:
        self._context, self._registry, self._recordings = context, registry, recordings
        self._started_ns = context.clock.now_ns()
        self._stopping: set[str] = set()
        self._written_s: dict[str, float] = {}
        self._tidying = False
        stations.heard.connect(lambda station: self._collect())
        recordings.recorder.flushed.connect(self._after_flush)

    async def stop(self, session: Session, wait_s: float = STOP_WAIT_S) -> None:
        if not session.running:
            raise Conflict(f"recording {session.id} has stopped")
        recordings = self._recordings
        recordings.end(session)
        devices = [device for device in self._registry.devices.values() if self._may_owe(session, device)]
        session.owed = dict.fromkeys(device.name for device in devices)
        silent = {
            each.name: "pending"
            for each in devices
            if each.state is State.ACTIVE and session.covers(each.subject)
        }
        stop = {"type": "stop", "time_ns": session.stop_ns, "manifest": session.manifest}
        recordings.note({**stop, "owed": list(session.owed), "silent": silent}, Owner(), session)
        recordings.save(session)
        self._stopping.add(session.id)
        try:
            until_s = time.monotonic() + wait_s
            while time.monotonic() < until_s and any(map(self._is_near, session.owed)):
                await recordings.recorder.flush()
                await asyncio.sleep(_LOOK_S)
            await self._seal(session)
        finally:
            self._stopping.discard(session.id)
        self._context.hub.tell("recording", recording=session.id, state="stopped")

    def _may_owe(self, session: Session, device: Device) -> bool:
        since = device.owner_at(session.start_ns).since_ns
        worn = any(session.covers(owner.subject) for owner in device.owners if owner.since_ns >= since)
        if device.presence:
            return worn and device.presence.heard_ns > session.start_ns - _WORTH_WAITING_NS
        # An earlier gateway may have heard it.
        return worn and device.state is State.ACTIVE and self._started_ns > session.start_ns

    def _is_near(self, name: str) -> bool:
        device = self._registry.devices.get(name)
        heard_ns = device.presence.heard_ns if device and device.presence else self._started_ns
        return device is not None and self._context.clock.now_ns() - heard_ns < _WORTH_WAITING_NS

    def _collect(self) -> None:
        for session in self._recordings.sessions.values():
            for name in list(session.owed):
                device = self._registry.devices.get(name)
                if device is None or self._has_paid(session, device):
                    del session.owed[name]
                    streaming = device and device.state is State.ACTIVE and session.covers(device.subject)
                    absent = device and streaming and not device.online
                    silent = ("radio" if device.served else "agent") if device and absent else None
                    self._recordings.note(
                        {"type": "settled", "device": name, "silent": silent}, Owner(), session
                    )
                    session.sealed = False

    def _has_paid(self, session: Session, device: Device) -> bool:
        if (presence := device.presence) is None:
            return False
        beat, last_id = presence.beat, session.owed[device.name]
        if last_id is None and (beat.through_ns or presence.heard_ns) >= session.stop_ns:
            last_id = session.owed[device.name] = beat.next
        return last_id is not None and presence.delivery.safe_below(beat.held, beat.next) >= min(
            last_id, beat.next
        )

    def _after_flush(self, written: set[RecordingFile]) -> None:
        self._collect()
        for session in self._recordings.sessions.values():
            if session.file in written and not session.running:
                self._written_s[session.id] = time.monotonic()
                if session.sealed:
                    session.sealed = False
                    self._recordings.save(session)
        if not self._tidying:
            self._tidying = True
            self._context.tasks.spawn(self._tidy(written))

    async def _tidy(self, just_written: set[RecordingFile]) -> None:
        try:
            for session in list(self._recordings.sessions.values()):
                if session.running or session.id in self._stopping or session.file in just_written:
                    continue
                if not session.sealed:
                    await self._seal(session)
                elif (
                    session.file.is_open
                    and time.monotonic() - self._written_s.get(session.id, 0) > _KEPT_OPEN_S
                ):
                    await self._recordings.recorder.call(session.file.close)
        finally:
            self._tidying = False

    async def _seal(self, session: Session) -> None:
        """If the disk fails, the next round tries again."""
        recorder = self._recordings.recorder
        await recorder.flush()
        if session.file not in recorder.errors and session.id in self._recordings.sessions:
            with contextlib.suppress(OSError, Problem):
                await recorder.call(session.file.finish)
                session.integrity = await self._recordings.integrity(session)
                session.sealed = True
                self._recordings.save(session)
