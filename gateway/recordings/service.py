"""Starting, marking and stopping recordings, and deciding which frames each one gets."""

import asyncio
import contextlib
import itertools
from datetime import datetime

from biosignals.recording.entries import Entry, Owner, event_entry
from biosignals.recording.reader import SUFFIX, parts_of
from broker.tasks import within
from gateway.collection import unknown
from gateway.context import Context
from gateway.devices.device import Device
from gateway.devices.registry import Registry
from gateway.hub import Signal
from gateway.jobs import Jobs
from gateway.recordings.recorder import Recorder, Settle
from gateway.recordings.session import Session
from schemas.base import Json
from schemas.bounds import MAX_OPEN_RECORDINGS
from schemas.errors import Conflict, Unavailable, invalid, one_of
from schemas.recordings import MarkerSpec, PhaseSpec, RecordingSpec

#: A marker is answered once it is on the disk, or after this long if the disk is busy.
_MARK_S = 2.0


class Recordings:
    def __init__(self, context: Context, registry: Registry, jobs: Jobs) -> None:
        self._context, self._registry, self._jobs = context, registry, jobs
        self.folder = context.data_dir / "recordings"
        self.folder.mkdir(mode=0o700, exist_ok=True)
        self.recorder = Recorder(context.hub)
        stored = context.store.documents("recording")
        self.sessions = {key: Session(self.folder, **body) for key, body in stored.items()}
        self.running: list[Session] = []
        #: So that each service can put what it knows at the head of a new recording.
        self.started: Signal[[Session]] = Signal()
        self.phases_changed: Signal[[]] = Signal()
        self._stopped_until_ns = 0
        self._newest_ns = 0
        self._index()
        registry.changed.connect(self._note_device)
        registry.subject_changed.connect(lambda subject: self._note_subject(subject.name))

    def find(self, recording_id: str) -> Session:
        if recording_id not in self.sessions:
            raise unknown("recording", recording_id)
        return self.sessions[recording_id]

    def save(self, session: Session) -> None:
        with self._context.store.if_possible():
            if session.id in self.sessions:
                self._context.store.put("recording", session.id, session.stored())

    def offer(self, entry: Entry, settle: Settle | None = None) -> None:
        """Give a device's frame to every recording whose time and subjects it falls in, stopped ones too."""
        from_ns, to_ns = entry.span_ns
        self._newest_ns = max(self._newest_ns, min(to_ns, entry.received_ns + 100_000_000))
        candidates = self.sessions.values() if from_ns < self._stopped_until_ns else self.running
        if files := [session.file for session in candidates if session.wants(entry, from_ns, to_ns)]:
            self.recorder.add(entry, files, settle)
        elif settle:
            settle(True)

    def note(self, event: Json, owner: Owner, only: Session | None = None) -> None:
        """Put an event of the gateway's own in one recording, or in each running one of its subject."""
        if sessions := [only] if only else [each for each in self.running if each.covers(owner.subject)]:
            entry = event_entry(event, owner, self._context.clock.now_ns())
            self.recorder.add(entry, [session.file for session in sessions])

    async def start(self, spec: RecordingSpec) -> Session:
        for subject in spec.subjects or ():
            if subject not in self._registry.subjects:
                raise invalid("subjects", subject, one_of(self._registry.subjects))
        if any(session.name == spec.name for session in self.running):
            raise Conflict(f"a recording called {spec.name} is running")
        if len(self.running) >= MAX_OPEN_RECORDINGS:
            raise invalid(
                "name", spec.name, f"{MAX_OPEN_RECORDINGS} recordings are running, which is the limit"
            )
        began, start_ns = datetime.now().astimezone(), self._context.clock.now_ns()
        subjects = list(dict.fromkeys(spec.subjects)) if spec.subjects else None
        recording_id = self._free_id(f"{spec.name[:40]}-{began:%Y%m%d-%H%M%S}")
        session = Session(
            self.folder, recording_id, spec.name, spec.label, subjects, began.isoformat(), start_ns
        )
        self._context.store.put("recording", session.id, session.stored())
        self.sessions[session.id] = session
        self._index()
        self._write_head(session)
        await self.recorder.flush()
        if reason := self.recorder.errors.get(session.file):
            await self._discard(session)
            raise Unavailable(f"no recording can be written in {self.folder}: {reason}")
        self._context.hub.tell("recording", recording=session.id, state="recording")
        return session

    def end(self, session: Session) -> None:
        """Fix its last moment. No sample that it has taken already may fall after that."""
        session.stop_ns = max(self._context.clock.now_ns(), self._newest_ns + 1)
        self._index()
        self.phases_changed.emit()

    async def delete(self, session: Session) -> None:
        if session.running:
            raise Conflict(f"recording {session.id} is running: stop it first")
        await self._discard(session)

    async def mark(self, session: Session, marker: MarkerSpec) -> Json:
        """One that carries its own time may also be added after the stop."""
        now_ns = self._context.clock.now_ns()
        if marker.time_s is None:
            self._require_running(session)
            time_ns = now_ns - round((marker.age_s or 0) * 1e9)
        else:
            time_ns = session.start_ns + round(marker.time_s * 1e9)
        if not session.start_ns <= time_ns <= session.stop_ns:
            key, length_s = "time_s" if marker.age_s is None else "age_s", session.view(now_ns)["duration_s"]
            raise invalid(key, getattr(marker, key), f"must lie within the recording's {length_s:.3f} s")
        event = {"type": "marker", "time_ns": time_ns, "label": marker.label, "duration_s": marker.duration_s}
        return await self._durably(self._annotate(session, event, marker.subject))

    def set_phase(self, session: Session, phase: PhaseSpec, time_ns: int | None = None) -> Json:
        self._require_running(session)
        time_ns = time_ns or self._context.clock.now_ns()
        event = {"type": "phase", "time_ns": time_ns, "label": phase.label, "cue": phase.cue}
        told = self._annotate(session, event, phase.subject)
        session.phases = {**(session.phases if phase.subject else {}), phase.subject or "": told}
        self.save(session)
        self.phases_changed.emit()
        return told

    async def phase(self, session: Session, phase: PhaseSpec) -> Json:
        return await self._durably(self.set_phase(session, phase))

    def phase_of(self, subject: str | None) -> Json | None:
        """Of several running recordings, the phase that began last."""
        phases = filter(None, (session.phase_of(subject) for session in self.running))
        return max(phases, key=lambda phase: phase["time_ns"], default=None)

    async def integrity(self, session: Session) -> Json:
        """Where workers wrote parts of it, only reading them all can tell."""
        if len(parts_of(session.file.path)) > 1:
            return dict(await self._jobs.call("gateway.recordings.file:integrity_of", str(session.file.path)))
        return await self.recorder.call(session.file.report)

    async def details(self, session: Session) -> Json:
        integrity = session.integrity if session.sealed else await self.integrity(session)
        size = sum(path.stat().st_size for path in parts_of(session.file.path) if path.exists())
        error = self.recorder.errors.get(session.file)
        return {
            **session.view(self._context.clock.now_ns()),
            "bytes": size,
            "error": error,
            "integrity": integrity,
        }

    async def close(self) -> None:
        await self.recorder.flush()
        self.recorder.close([session.file.close for session in self.sessions.values()])

    def _annotate(self, session: Session, event: Json, subject: str | None) -> Json:
        if subject and not (subject in self._registry.subjects and session.covers(subject)):
            raise invalid("subject", subject, one_of(session.subjects or self._registry.subjects))
        self.note(event, Owner(subject=subject or ""), session)
        time_s = (event["time_ns"] - session.start_ns) / 1e9
        told = {**event, "time_s": time_s, "recording": session.id, "subject": subject}
        self._context.hub.events.emit(told)
        return told

    async def _durably(self, event: Json) -> Json:
        with contextlib.suppress(TimeoutError):
            await within(asyncio.shield(self.recorder.flush()), _MARK_S)
        return event

    def _require_running(self, session: Session) -> None:
        if not session.running:
            raise Conflict(f"recording {session.id} has stopped")

    def _write_head(self, session: Session) -> None:
        self.note(
            {"type": "start", "time_ns": session.start_ns, "manifest": session.manifest}, Owner(), session
        )
        for name in filter(session.covers, self._registry.subjects):
            self._note_subject(name, session)
        for device in self._registry.devices.values():
            if session.covers(device.subject):
                self._note_device(device, session)
        self.started.emit(session)

    def _note_subject(self, name: str, only: Session | None = None) -> None:
        self.note(
            {"type": "subject", "spec": self._registry.subjects[name].plain()}, Owner(subject=name), only
        )

    def _note_device(self, device: Device, only: Session | None = None) -> None:
        if self.running and (described := device.description):
            facts = described.model_dump(
                mode="json", include={"kind", "state", "config", "streams", "output"}
            )
            facts["limits"] = device.limits.plain() if described.output else None
            facts |= {"emulated": bool(device.spec.emulate), "latency_ms": device.spec.latency_ms}
            self.note({"type": "device", **facts}, device.owners[-1], only)

    async def _discard(self, session: Session) -> None:
        self._context.store.delete("recording", session.id)
        del self.sessions[session.id]
        self._index()
        await self.recorder.flush()
        self.recorder.forget(session.file)
        await self.recorder.call(session.file.close)
        for path in parts_of(session.file.path):
            path.unlink(missing_ok=True)

    def _free_id(self, stem: str) -> str:
        ids = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
        return next(
            key for key in ids if key not in self.sessions and not (self.folder / f"{key}{SUFFIX}").exists()
        )

    def _index(self) -> None:
        self.running = [session for session in self.sessions.values() if session.running]
        stops = (session.stop_ns for session in self.sessions.values() if not session.running)
        self._stopped_until_ns = max(stops, default=0)
