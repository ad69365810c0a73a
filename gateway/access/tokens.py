"""Tokens, kept as hashes in a file that `bodybus token` can change while the gateway runs."""

import contextlib
import hashlib
import logging
import re
import secrets
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Literal, Self

from pydantic import ConfigDict, Field, model_validator

from broker.access.files import Stamp, access_folder, locked, read_json, stamp, write_json
from schemas.base import Json, Model, Name
from schemas.bounds import MAX_TOKENS
from schemas.errors import Conflict, Invalid, Problem, Unavailable, Unknown, invalid, show, validate

log = logging.getLogger(__name__)

_SHORTEST_SAFE = 16


class Holder(Model):
    """Whoever holds a token, and what they may do."""

    model_config = ConfigDict(
        json_schema_extra={"examples": [{"name": "bench-2", "role": "operator", "may_arm": False}]}
    )

    name: Name
    role: Literal["viewer", "operator"] = "viewer"
    may_arm: bool = Field(False, strict=True)

    @model_validator(mode="after")
    def _only_operators_arm(self) -> Self:
        if self.may_arm and self.role != "operator":
            raise ValueError("the right to arm needs the role operator")
        return self


#: Anyone on this machine, while no token is asked for.
LOCAL = Holder(name="local", role="operator", may_arm=True)
#: The holder of --token.
OWNER = Holder(name="owner", role="operator", may_arm=True)
#: The holder of the token that is made for a gateway beyond loopback.
FIRST = Holder(name="first", role="operator", may_arm=True)


class _Kept(Model):
    holder: Holder
    created: str


class _File(Model):
    #: By the token's SHA-256. Ours have 256 random bits, so a slow hash would add nothing.
    tokens: dict[str, _Kept] = Field(default_factory=dict)
    #: Hashes of revoked values of --token, which a restart would otherwise bring back.
    revoked: list[str] = Field(default_factory=list)


def digest_of(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


class Tokens:
    """`given` is --token. `exposed` says that the gateway listens beyond loopback."""

    def __init__(self, data_dir: Path, given: str | None = None, exposed: bool = False) -> None:
        self._path = access_folder(data_dir) / "tokens.json"
        self._given = digest_of(given) if given else None
        self._required = exposed or bool(given)
        self._stamp: Stamp = stamp(self._path)
        self._file = self._read()
        if given and not re.fullmatch("[!-~]{1,512}", given):
            raise Invalid("--token must be 1 to 512 printable ASCII characters, with no space")
        if self._given in self._file.revoked:
            raise Invalid("this --token was revoked: choose another")
        if given and exposed and len(given) < _SHORTEST_SAFE:
            log.warning("--token has under %d characters, and can be guessed", _SHORTEST_SAFE)

    @property
    def required(self) -> bool:
        """Once true it stays so, so that revoking the last token lets nobody in."""
        if not self._required and any(kept.holder != FIRST for kept in self._current().tokens.values()):
            self._required = True
        return self._required

    def holder(self, digest: str) -> Holder | None:
        file = self._current()
        if digest == self._given:
            return None if digest in file.revoked else OWNER
        return kept.holder if (kept := file.tokens.get(digest)) else None

    def listed(self) -> list[Json]:
        given = [{**OWNER.plain(), "created": None}] if self._given and self.holder(self._given) else []
        return given + [
            {**kept.holder.plain(), "created": kept.created} for kept in self._current().tokens.values()
        ]

    def add(self, holder: Holder) -> str:
        """The new token, which is never known again."""
        if holder.name in (LOCAL.name, OWNER.name, FIRST.name):
            raise Conflict(f"the name {holder.name} is reserved")
        return self._add(holder)

    def make_first(self) -> str | None:
        """A token, where one is needed and there is none."""
        return self._add(FIRST) if self.required and not self.listed() else None

    def revoke(self, name: str) -> None:
        with self._changing() as file:
            if name == OWNER.name and self._given and self._given not in file.revoked:
                file.revoked.append(self._given)
            elif digest := next((key for key, kept in file.tokens.items() if kept.holder.name == name), None):
                del file.tokens[digest]
            else:
                raise Unknown(f"there is no token {show(name)}")

    def _add(self, holder: Holder) -> str:
        token = f"bb_{secrets.token_urlsafe(32)}"
        with self._changing() as file:
            if any(kept.holder.name == holder.name for kept in file.tokens.values()):
                raise Conflict(f"the name {holder.name} is taken by another token")
            if len(file.tokens) >= MAX_TOKENS:
                raise invalid(
                    "name", holder.name, f"there are already {MAX_TOKENS} tokens, which is the limit"
                )
            created = datetime.now().astimezone().isoformat(timespec="seconds")
            file.tokens[digest_of(token)] = _Kept(holder=holder, created=created)
        return token

    @contextlib.contextmanager
    def _changing(self) -> Iterator[_File]:
        with locked(self._path):
            file = self._read()
            yield file
            write_json(self._path, file.plain())

    def _read(self) -> _File:
        try:
            return validate(_File, read_json(self._path))
        except Invalid as problem:
            raise Unavailable(f"{self._path} cannot be read: {problem.detail}") from None

    def _current(self) -> _File:
        if (now := stamp(self._path)) != self._stamp:
            self._stamp = now
            try:
                self._file = self._read()
            except Problem as problem:
                # Forgetting them all would leave nobody able to stop an output.
                log.error("%s; the tokens stay as they were", problem.detail)
        return self._file
