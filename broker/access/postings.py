"""Where a data folder's own brokers are, so that its credentials go to them and to no other."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from broker.access.files import access_folder, make_private_folder, read_json, write_json
from broker.access.tls import Trust
from schemas.base import Model
from schemas.errors import Conflict, Problem, Unavailable, validate


class Posting(Model):
    member: str
    port: int
    #: Every name that it goes by. The first is the best from this machine.
    hosts: tuple[str, ...]
    #: Those to give to other machines.
    public: tuple[str, ...] = ()
    #: None: it has no TLS.
    trust: Trust | None = None
    #: Where its settings are, for a Mosquitto.
    mosquitto: str | None = None


def _path(data_dir: Path, member: str) -> Path:
    return access_folder(data_dir) / "brokers" / f"{member}.json"


def post(data_dir: Path, posting: Posting) -> None:
    write_json(_path(data_dir, posting.member), posting.plain())


def postings(data_dir: Path) -> list[Posting]:
    """Of brokers that have stopped, too."""
    found = []
    for path in sorted(_path(data_dir, "any").parent.glob("*.json")):
        with contextlib.suppress(Problem):
            found.append(validate(Posting, read_json(path)))
    return found


@contextlib.contextmanager
def occupying(data_dir: Path, member: str) -> Iterator[None]:
    """Held while the broker runs. Once it has stopped or died, any program may have its port."""
    path = _path(data_dir, member)
    lock = FileLock(path.with_suffix(".lock"), timeout=2, mode=0o600)
    try:
        make_private_folder(access_folder(data_dir))
        make_private_folder(path.parent)
        lock.acquire()
        path.unlink(missing_ok=True)
    except Timeout:
        raise Conflict(
            f"another broker is using {data_dir}: give its address as --broker, or choose another --data-dir"
        ) from None
    except OSError as error:
        raise Unavailable(f"{data_dir} cannot be used as --data-dir: {error.strerror}") from None
    try:
        yield
    finally:
        lock.release()


def is_running(data_dir: Path, posting: Posting) -> bool:
    """A Mosquitto is not our process, so we take the word of whoever wrote its settings."""
    if posting.mosquitto:
        return True
    try:
        with FileLock(_path(data_dir, posting.member).with_suffix(".lock"), timeout=0, mode=0o600):
            return False
    except OSError as error:
        return isinstance(error, Timeout)
