"""What an agent keeps beside its spool, so that it carries on as it was even with no gateway."""

import json
import logging
from pathlib import Path

from schemas.base import Json, Report
from schemas.states import State

log = logging.getLogger(__name__)


class Memory(Report):
    #: The settings hold only while the device's table still has this kind and config.
    kind: str
    given_config: Json
    config: Json
    state: State
    #: After a crash the device goes back to its state; otherwise it starts as its table says.
    crashed: bool = True


def recall(folder: Path) -> Memory | None:
    try:
        return Memory.model_validate(json.loads((folder / "settings.json").read_bytes()))
    except (OSError, ValueError):
        return None


def remember(folder: Path, memory: Memory) -> None:
    try:
        (folder / "settings.tmp").write_text(memory.model_dump_json(), encoding="utf-8")
        (folder / "settings.tmp").replace(folder / "settings.json")
    except OSError as error:
        log.warning("the settings in %s cannot be saved: %s", folder, error.strerror)
