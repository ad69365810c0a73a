"""The slow, blocking part of starting an agent: imports, its emulator, its folder and its spool."""

import contextlib
from dataclasses import dataclass
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from node_agents.driver import Kind
from node_agents.emulation.base import Emulator, Setup
from node_agents.kinds import check_spec
from node_agents.memory import recall
from node_agents.spool import Spool
from schemas.base import Model
from schemas.devices import DeviceSpec
from schemas.errors import Conflict, Invalid, Unavailable, validate
from schemas.states import State


@dataclass
class Prepared:
    spec: DeviceSpec
    kind: Kind
    settings: Model
    state: State
    #: Whether the last agent ended while the device was streaming.
    cut_off: bool
    emulator: Emulator | None
    folder: Path
    spool: Spool
    lock: BaseFileLock

    def release(self) -> None:
        self.spool.close()
        self.lock.release()


def make_emulator(spec: DeviceSpec, kind: Kind, began_s: float) -> Emulator | None:
    if spec.emulation is None or kind.emulator is None:
        return None
    return kind.emulator(Setup(spec.kind, spec.emulation, spec.name, spec.subject, spec.config, began_s))


def prepare(spec: DeviceSpec, spools: Path, clock: str, began_s: float, resume: bool) -> Prepared:
    """With `resume`, the device gets the settings that it last had, unless its table has changed."""
    kind, settings = check_spec(spec)
    emulator = make_emulator(spec, kind, began_s)
    folder, state, cut_off = spools / spec.name, State.ACTIVE if spec.autostart else State.IDLE, False
    lock = FileLock(folder / "lock", thread_local=False)
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock.acquire(timeout=0.5)
        spool = Spool(folder, round(spec.spool_mb * 2**20), clock)
    except Timeout:
        raise Conflict(f"the name {spec.name} is taken: another agent is using {folder}") from None
    except OSError as error:
        lock.release()
        raise Unavailable(f"no spool can be kept in {folder}: {error.strerror}") from None
    if memory := recall(folder):
        cut_off = memory.state is State.ACTIVE and spool.continues
        if resume and (memory.kind, memory.given_config) == (spec.kind, spec.config):
            state = memory.state if memory.crashed else state
            with contextlib.suppress(Invalid):
                settings = validate(kind.settings, memory.config)
    return Prepared(spec, kind, settings, state, cut_off, emulator, folder, spool, lock)
