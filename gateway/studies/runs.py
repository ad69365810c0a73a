"""The runs of protocols: each sets its recording's phases on time."""

import asyncio
import contextlib
from collections.abc import Callable

from broker.tasks import within
from gateway.core import Gateway
from gateway.recordings.session import Session
from gateway.studies.run import Run
from schemas.base import Json
from schemas.errors import Conflict, invalid, one_of
from schemas.protocols import RunSpec

_KIND = "run"
_LOOK_S = 1.0
_FLUSH_S = 2.0


class Runs:
    """A recording has at most one run for everybody, and one for each subject, which comes first."""

    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway
        self._runs = {key: Run.restored(body) for key, body in gateway.store.documents(_KIND).items()}
        self._unsaved: set[str] = set()
        self._news = asyncio.Event()
        gateway.hub.events.connect(self._on_event)

    def views(self, session: Session) -> list[Json]:
        now_ns = self._catch_up()
        return [run.view(now_ns) for run in self._runs.values() if run.recording == session.id]

    async def start(self, session: Session, spec: RunSpec) -> Json:
        protocols, now_ns = self._gateway.protocols, self._catch_up()
        if spec.name not in protocols:
            raise invalid("name", spec.name, one_of(protocols))
        old = self._runs.get(_key(session.id, spec.subject))
        if old and old.state != "finished":
            raise Conflict(
                f"protocol {old.protocol.name} is {old.state} for {_whom(spec.subject)}: end it first"
            )
        run = Run(protocols[spec.name], session.id, spec.subject, now_ns)
        self._announce(run)
        await self._save()
        return run.view(now_ns)

    async def change(self, session: Session, subject: str | None, how: Callable[[Run, int], None]) -> Json:
        now_ns = self._catch_up()
        if (run := self._runs.get(_key(session.id, subject))) is None:
            others = [_whom(each.subject) for each in self._runs.values() if each.recording == session.id]
            hint = f"; there is one for {', '.join(others)}" if others else ""
            raise Conflict(f"no protocol was started for {_whom(subject)} in recording {session.id}{hint}")
        how(run, now_ns)
        self._announce(run)
        await self._save()
        return run.view(now_ns)

    async def keep_time(self) -> None:
        try:
            while True:
                self._news.clear()
                self._catch_up()
                await self._save()
                run = self._next_due()
                wait_s = (run.due_ns - self._gateway.clock.now_ns()) / 1e9 if run else _LOOK_S
                with contextlib.suppress(TimeoutError):
                    await within(self._news.wait(), min(max(wait_s, 0.001), _LOOK_S))
        finally:
            self._store(set(self._unsaved))

    def _on_event(self, event: Json) -> None:
        if event["type"] == "withdrawal":
            keys = {key for key, run in self._runs.items() if run.subject == event["subject"]}
            for key in keys:
                del self._runs[key]
            self._unsaved |= keys
            self._store(keys)

    def _next_due(self) -> Run | None:
        running = (run for run in self._runs.values() if run.state == "running")
        return min(running, key=lambda run: run.due_ns, default=None)

    def _catch_up(self) -> int:
        """A phase begins at its planned time, however late this runs: after a restart too."""
        self._tidy()
        now_ns = self._gateway.clock.now_ns()
        while (run := self._next_due()) and run.due_ns <= now_ns:
            run.skip(run.due_ns)
            self._announce(run)
        return now_ns

    def _tidy(self) -> None:
        gateway = self._gateway
        for key, run in list(self._runs.items()):
            session = gateway.recordings.sessions.get(run.recording)
            if session is None or not self._takes_part(run, session):
                del self._runs[key]
                self._unsaved.add(key)
            elif not session.running and run.state != "finished":
                run.end(session.stop_ns)
                self._unsaved.add(key)

    def _takes_part(self, run: Run, session: Session) -> bool:
        subject = run.subject
        return subject is None or (subject in self._gateway.registry.subjects and session.covers(subject))

    def _announce(self, run: Run) -> None:
        recordings, key = self._gateway.recordings, _key(run.recording, run.subject)
        session = recordings.find(run.recording)
        recordings.set_phase(session, run.phase, run.since_ns)
        self._runs[key] = run
        self._unsaved.add(key)
        # A phase for everybody replaces each subject's own, so those with their own run get theirs back.
        for own in self._runs.values() if run.subject is None else ():
            if own.recording == run.recording and own.subject and own.state != "finished":
                recordings.set_phase(session, own.phase, run.since_ns)
        self._gateway.hub.tell("protocol", recording=run.recording, **run.view(run.since_ns))
        self._news.set()

    async def _save(self) -> None:
        """The phase goes to the disk first: after a crash it is then written twice, rather than never."""
        if keys := set(self._unsaved):
            with contextlib.suppress(TimeoutError):
                await within(asyncio.shield(self._gateway.recordings.recorder.flush()), _FLUSH_S)
            self._store(keys)

    def _store(self, keys: set[str]) -> None:
        store = self._gateway.store
        with store.if_possible():
            for key in keys:
                if run := self._runs.get(key):
                    store.put(_KIND, key, run.stored())
                else:
                    store.delete(_KIND, key)
                self._unsaved.discard(key)


def _key(recording: str, subject: str | None) -> str:
    return f"{recording}/{subject or ''}"


def _whom(subject: str | None) -> str:
    return subject or "all subjects"
