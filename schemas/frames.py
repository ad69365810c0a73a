"""The PennBMBI frame, in msgpack: header, argument, data."""

import secrets
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import msgpack

from schemas.base import Json
from schemas.bounds import MAX_FRAME_BYTES, MAX_NESTING
from schemas.errors import require_sendable

VERSION = 1
#: Neither can be a device's name.
GATEWAY = "_gateway"
EVERYONE = "*"


class Command(StrEnum):
    """In order of priority, highest first."""

    RST = "RST"
    STD = "STD"
    WKP = "WKP"
    CFG = "CFG"
    ACC = "ACC"
    DTX = "DTX"

    @property
    def priority(self) -> int:
        return list(Command).index(self)


_COMMANDS = {command.value: command for command in Command}


class FrameError(ValueError):
    """A peer sent something that is not a frame, or a frame that does not hold what it must."""


@dataclass(slots=True)
class Frame:
    command: Command
    host: str
    client: str
    id: int
    argument: Json = field(default_factory=dict)
    data: bytes = b""
    ack: bool = False
    #: Both on the gateway's clock.
    issued_ns: int | None = None
    deadline_ns: int | None = None

    def encode(self) -> bytes:
        header: Json = {
            "version": VERSION,
            "command": self.command.value,
            "ack": self.ack,
            "host": self.host,
            "client": self.client,
            "id": self.id,
        }
        if self.deadline_ns is not None:
            header["issued_ns"], header["deadline_ns"] = self.issued_ns, self.deadline_ns
        try:
            packed: bytes = msgpack.packb({"header": header, "argument": self.argument, "data": self.data})
        except (OverflowError, UnicodeError):
            require_sendable(self.argument)
            raise
        return packed

    def reply(self, host: str, argument: Json) -> "Frame":
        return Frame(self.command, host, self.host, self.id, argument, ack=True)


def new_id() -> int:
    """Random, so that ids do not repeat after a restart. 53 bits survive JSON."""
    return secrets.randbits(53)


def decode(payload: bytes) -> Frame:
    if len(payload) > MAX_FRAME_BYTES:
        raise FrameError(f"a frame of {len(payload)} bytes is over the limit of {MAX_FRAME_BYTES}")
    try:
        parts = msgpack.unpackb(payload)
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise FrameError(f"not msgpack: {error or type(error).__name__}") from None
    if not isinstance(parts, dict):
        raise FrameError("a frame must be a map of header, argument and data")
    header = take(parts, "header", dict)
    if header.get("version") != VERSION:
        raise FrameError(f"version {header.get('version')!r:.20} is not {VERSION}")
    command = _COMMANDS.get(take(header, "command", str))
    if command is None:
        raise FrameError(f"command {header['command']!r:.20} is not one of {', '.join(_COMMANDS)}")
    return Frame(
        command,
        take(header, "host", str),
        take(header, "client", str),
        take_count(header, "id"),
        take(parts, "argument", dict, {}),
        take(parts, "data", bytes, b""),
        take(header, "ack", bool, False),
        take(header, "issued_ns", int, None),
        take(header, "deadline_ns", int, None),
    )


def take(table: Json, key: str, kind: type | tuple[type, ...], default: Any = ...) -> Any:
    """One checked value of a peer's map. Frames come too fast to build a model from each."""
    value = table.get(key)
    if value is None and default is not ...:
        return default
    if not isinstance(value, kind):
        wanted = kind.__name__ if isinstance(kind, type) else kind[0].__name__
        raise FrameError(f"{key} must be {wanted}, not {type(value).__name__}")
    return value


def take_count(table: Json, key: str, default: Any = ...) -> int:
    value: int = take(table, key, int, default)
    if not 0 <= value < 2**62:
        raise FrameError(f"{key} = {value} must be from 0 to 2^62")
    return value


def require_json(value: Any, depth: int = 0) -> None:
    """Refuse what msgpack can carry and JSON cannot, before it reaches the API or the database."""
    if depth > MAX_NESTING:
        raise FrameError(f"nested deeper than {MAX_NESTING}")
    if isinstance(value, dict):
        if not all(isinstance(key, str) for key in value):
            raise FrameError("keys must be text")
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            require_json(item, depth + 1)
    elif isinstance(value, float):
        if value - value != 0:
            raise FrameError("numbers must be finite")
    elif not (value is None or isinstance(value, str | int)):
        raise FrameError(f"{type(value).__name__} has no place in an argument")
