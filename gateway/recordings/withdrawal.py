"""Withdrawal of consent: taking one subject out of the gateway's state and out of every recording."""

import asyncio
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from biosignals.recording.erasure import COPY_SUFFIX, copy_of, mentions
from biosignals.recording.reader import SUFFIX, parts_of
from biosignals.recording.writer import sync_folder
from gateway.collection import unknown
from gateway.core import Gateway
from gateway.recordings.session import WITHDRAWN, Session
from schemas.base import Json, is_name
from schemas.errors import Conflict, Invalid, Problem, Unavailable

#: In the store until the last recording is done, so that a restart finishes the work.
_PENDING = "withdrawal"
_TRIES = 3


@dataclass
class _Receipt:
    subject: str
    rewritten: list[str] = field(default_factory=list)
    deleted: list[str] = field(default_factory=list)
    #: What a person must still see to.
    notes: list[str] = field(default_factory=list)


class Withdrawals:
    def __init__(self, gateway: Gateway) -> None:
        self._gateway, self._store, self._recordings = gateway, gateway.store, gateway.recordings
        self._turn = asyncio.Lock()

    async def withdraw(self, name: str) -> Json:
        """It carries on if the caller goes away."""
        done: asyncio.Future[Json | Problem] = asyncio.get_running_loop().create_future()

        async def work() -> None:
            try:
                done.set_result(await self._withdraw(name))
            except Problem as problem:
                done.set_result(problem)
            finally:
                if not done.done():
                    done.set_result(Problem("the withdrawal was cut short: send it again"))

        self._gateway.context.tasks.spawn(work())
        if isinstance(result := await asyncio.shield(done), Problem):
            raise result
        return result

    async def resume(self) -> None:
        """Recordings that began after the request are left alone: the pseudonym may be another's by now."""
        async with self._turn:
            for name, pending in self._store.documents(_PENDING).items():
                try:
                    await self._finish(_Receipt(name), pending["until_ns"])
                except Problem as problem:
                    advice = f"Send DELETE /subjects/{name}/data again"
                    self._gateway.hub.alert(
                        _PENDING, f"a withdrawal is unfinished: {problem.detail}. {advice}"
                    )

    def _clear_logs(self, name: str) -> None:
        for log in self._store.log_names():
            self._store.log_delete(log, subject=name)

    async def _withdraw(self, name: str) -> Json:
        if not is_name(name):
            raise unknown("subject", name)
        async with self._turn:
            self._check_free(name)
            known = self._forget(name) or name in self._store.documents(_PENDING)
            receipt, now_ns = _Receipt(name), self._gateway.clock.now_ns()
            self._store.put(_PENDING, name, {"until_ns": now_ns})
            self._store.checkpoint()
            await self._finish(receipt, now_ns)
        if not (known or receipt.rewritten or receipt.deleted):
            raise unknown("subject", name)
        receipt.notes += self._study_notes(name)
        return vars(receipt)

    async def _finish(self, receipt: _Receipt, until_ns: int) -> None:
        await self._erase_recordings(receipt, until_ns)
        self._gateway.hub.tell("withdrawal", subject=receipt.subject)
        self._store.delete(_PENDING, receipt.subject)
        self._store.checkpoint()

    def _check_free(self, name: str) -> None:
        if worn := [device.name for device in self._gateway.registry.worn_by(name)]:
            raise Conflict(f"{name} still wears {', '.join(worn)}: take those off the subject first")
        for session in self._recordings.running:
            if session.covers(name):
                raise Conflict(f"recording {session.id} is running, and covers {name}: stop it first")

    def _forget(self, name: str) -> bool:
        """First, so that nothing new of theirs comes in. Returns whether the gateway knew of them."""
        registry = self._gateway.registry
        if known := name in registry.subjects:
            registry.remove_subject(name)
        for device in registry.devices.values():
            if any(owner.subject == name for owner in device.owners):
                known = True
                if device.owners[-2:][0].subject == name:
                    device.recent.clear()
                device.owners[:] = [
                    replace(owner, subject=WITHDRAWN) if owner.subject == name else owner
                    for owner in device.owners
                ]
                self._store.put("device", device.name, device.stored())
        self._clear_logs(name)
        self._store.delete("study", f"subject/{name}")
        return known

    async def _erase_recordings(self, receipt: _Receipt, until_ns: int) -> None:
        recordings = self._recordings
        await recordings.recorder.flush()
        if reason := next(iter(recordings.recorder.errors.values()), None):
            raise Unavailable(f"recordings cannot be written: {reason}. Mend that, and send this again")
        for stale in recordings.folder.glob(f"*{COPY_SUFFIX}"):
            stale.unlink()
        for session in list(recordings.sessions.values()):
            if session.covers(receipt.subject) and session.start_ns <= until_ns and not session.running:
                await self._erase(receipt, session.file.path, session)
        # Files that were copied into the folder, or whose entry was lost with the database.
        paths = sorted(recordings.folder.glob(f"*{SUFFIX}"))
        beside = {part for path in paths for part in parts_of(path)[1:]}
        for path in paths:
            if path not in beside and path.stem not in recordings.sessions:
                await self._erase(receipt, path, None)

    async def _erase(self, receipt: _Receipt, path: Path, session: Session | None) -> None:
        name = receipt.subject
        named = session is not None and _names(session, name)
        found: Json = {"outcome": "absent"}
        try:
            if path.exists():
                found = await self._rewrite(path, name, named, session)
        except Invalid as problem:
            receipt.notes.append(f"{path.name} could not be read, and was left as it is: {problem.detail}")
        except OSError as error:
            raise Unavailable(f"{path} cannot be replaced: {error.strerror}. Send this again") from None
        if session and session.id not in self._recordings.sessions:
            return
        if found["outcome"] == "empty":
            await self._delete(path, session)
            receipt.deleted.append(path.stem)
            return
        if session and (named or found["outcome"] == "copied"):
            self._restate(session, name, found.get("integrity"))
        if found["outcome"] == "copied":
            receipt.rewritten.append(path.stem)
            receipt.notes += [f"{path.name} still has {name} in {place}." for place in found["mentions"]]
            if size := found["damaged_bytes"]:
                receipt.notes.append(f"{path.name} had {size} damaged bytes, which were left out.")

    def _restate(self, session: Session, name: str, integrity: Json | None) -> None:
        session.subjects = session.subjects and [each for each in session.subjects if each != name]
        session.phases.pop(name, None)
        session.integrity = integrity
        if integrity:
            session.owed = {key: last for key, last in session.owed.items() if key in integrity["owed_by"]}
        self._store.put("recording", session.id, session.stored())

    async def _rewrite(self, path: Path, name: str, always: bool, session: Session | None) -> Json:
        """Another subject's late samples may reach the file meanwhile, and then the copy is made again."""
        recorder = self._recordings.recorder

        def swap(before: dict[Path, tuple[int, int]], copied: bool) -> bool:
            if _state(path) != before:
                return False
            if copied:
                if session:
                    session.file.close()
                for part in before:
                    copy_of(part).replace(part)
                sync_folder(path.parent)
            return True

        for _ in range(_TRIES):
            before = await recorder.call(lambda: _state(path))
            try:
                found: Json = await self._gateway.jobs.call(
                    "biosignals.recording.erasure:erase", str(path), name, always
                )
                if await recorder.call(partial(swap, before, found["outcome"] == "copied")):
                    return found
            finally:
                for part in before:
                    copy_of(part).unlink(missing_ok=True)
            if not path.exists():
                return {"outcome": "absent"}
        raise Conflict(f"late samples are still arriving for {path.stem}: send this again when they have")

    async def _delete(self, path: Path, session: Session | None) -> None:
        if session:
            await self._recordings.delete(session)
        for part in reversed(parts_of(path)):
            part.unlink(missing_ok=True)
        await asyncio.to_thread(sync_folder, path.parent)

    def _study_notes(self, name: str) -> list[str]:
        """A study file's tables are kept to see what is edited. Clearing them here would count as an edit."""
        study, devices = self._gateway.study, self._gateway.registry.devices.values()
        notes = [
            f"The study file of {device.name} still names {name}: edit it, and restart its agent."
            for device in devices
            if device.own_spec and device.own_spec.get("subject") == name
        ]
        if study and name in [each.name for each in study.subject] + [each.subject for each in study.device]:
            notes.append(f"The gateway's study file still names {name}: edit it, and restart the gateway.")
        return notes + [
            f"The name of device {device.name} still has {name} in it."
            for device in devices
            if mentions(name, device.name)
        ]


def _names(session: Session, name: str) -> bool:
    streams = (session.integrity or {}).get("streams", {}).values()
    return name in (
        *(session.subjects or ()),
        *session.phases,
        *(s for each in streams for s in each["subjects"]),
    )


def _state(path: Path) -> dict[Path, tuple[int, int]]:
    stats = ((part, part.stat()) for part in parts_of(path) if part.exists())
    return {part: (stat.st_size, stat.st_mtime_ns) for part, stat in stats}
