"""The broker's accounts, generated into the data folder: this machine's own, and one for each enrolment."""

import contextlib
import logging
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from pydantic import Field, StringConstraints

from broker.access.files import Stamp, access_folder, locked, read_json, stamp, write_json
from schemas.base import Model, Name
from schemas.bounds import MAX_DEVICES, MAX_ENROLMENTS
from schemas.errors import Conflict, Invalid, Problem, Unavailable, Unknown, invalid, show, validate
from schemas.messages import LOCAL_STATION

log = logging.getLogger(__name__)

Names = Annotated[tuple[Name, ...], Field(max_length=MAX_DEVICES)]
_LEVEL = r"([A-Za-z0-9_-]+|\+)"
TopicFilter = Annotated[str, StringConstraints(max_length=256, pattern=f"^({_LEVEL}/)*({_LEVEL}|#)$")]


def new_password() -> str:
    return secrets.token_hex(24)


class Enrolment(Model):
    """What one station may do. Its name is the station's, and its user name at the broker."""

    name: Name
    devices: Names = ()
    #: Outputs elsewhere, which rules on its devices may ask to fire.
    outputs: Names = ()
    #: The subjects whom its own study file may name.
    subjects: Names = ()
    #: Further topics that it may read.
    listens: tuple[TopicFilter, ...] = Field((), max_length=64)
    password: str = Field(default_factory=new_password, repr=False)


class Accounts(Model):
    gateway: str = Field(repr=False)
    #: For agents that run in this data folder, whichever devices they serve.
    local: str = Field(repr=False)
    #: Between the members of a cluster.
    routes: str = Field(repr=False)
    enrolments: dict[str, Enrolment] = Field(default_factory=dict)


class Roster:
    """The accounts of one data folder. Another process may change them at any time."""

    def __init__(self, data_dir: Path) -> None:
        self._path = access_folder(data_dir) / "accounts.json"
        self._stamp: Stamp = None
        self._accounts: Accounts | None = None

    def current(self) -> Accounts | None:
        """None where no broker has been set up here. A file that goes bad leaves them as they were."""
        if (now := stamp(self._path)) != self._stamp:
            self._stamp = now
            try:
                self._accounts = self._read() or self._accounts
            except Problem as problem:
                log.error("%s", problem.detail)
        return self._accounts

    def enrolments(self) -> dict[str, Enrolment]:
        return accounts.enrolments if (accounts := self.current()) else {}

    def ensure(self) -> Accounts:
        if accounts := self._read():
            return accounts
        with self._changing() as accounts:
            return accounts

    def enrol(self, wanted: Enrolment) -> Enrolment:
        """Enrolling a name again changes its rights, and keeps its password."""
        if wanted.name == LOCAL_STATION:
            raise Conflict(f"the name {wanted.name} is reserved")
        with self._changing() as accounts:
            others = {name: each for name, each in accounts.enrolments.items() if name != wanted.name}
            if len(others) >= MAX_ENROLMENTS:
                raise invalid("name", wanted.name, f"there are already {MAX_ENROLMENTS} enrolments")
            for other in others.values():
                if shared := sorted(set(other.devices) & set(wanted.devices)):
                    raise Conflict(f"{', '.join(shared)} is enrolled with {other.name}: choose with --device")
            if old := accounts.enrolments.get(wanted.name):
                wanted = wanted.model_copy(update={"password": old.password})
            accounts.enrolments[wanted.name] = wanted
        return wanted

    def revoke(self, name: str) -> None:
        with self._changing() as accounts:
            if accounts.enrolments.pop(name, None) is None:
                raise Unknown(f"there is no enrolment {show(name)}")

    @contextlib.contextmanager
    def _changing(self) -> Iterator[Accounts]:
        with locked(self._path):
            accounts = self._read() or Accounts(
                gateway=new_password(), local=new_password(), routes=new_password()
            )
            yield accounts
            write_json(self._path, accounts.plain())

    def _read(self) -> Accounts | None:
        try:
            return validate(Accounts, document) if (document := read_json(self._path)) else None
        except Invalid as problem:
            # Only the keys: the values may be passwords.
            keys = ", ".join(error.field for error in problem.errors)
            raise Unavailable(f"{self._path} cannot be read: check {keys}") from None
