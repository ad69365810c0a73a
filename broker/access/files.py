"""Files that only their owner can read, and that a reader never sees half written."""

import contextlib
import json
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from schemas.base import Json
from schemas.errors import Unavailable

Stamp = tuple[int, int, int] | None


def access_folder(data_dir: Path) -> Path:
    return data_dir / "access"


def make_private_folder(folder: Path) -> None:
    folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    folder.mkdir(mode=0o700, exist_ok=True)


def write_private(path: Path, text: str) -> None:
    temporary = None
    try:
        make_private_folder(path.parent)
        descriptor, temporary = tempfile.mkstemp(prefix=f".{path.name}.", dir=path.parent)
        with os.fdopen(descriptor, "w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(descriptor)
        Path(temporary).replace(path)
    except OSError as error:
        if temporary:
            Path(temporary).unlink(missing_ok=True)
        raise Unavailable(f"{path} cannot be written: {error.strerror}") from None


def write_json(path: Path, document: Json) -> None:
    write_private(path, json.dumps(document, indent=2) + "\n")


def read_json(path: Path) -> Json:
    """Empty where there is no such file."""
    try:
        document = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return {}
    except (OSError, ValueError) as error:
        raise Unavailable(f"{path} cannot be read: {error}") from None
    if not isinstance(document, dict):
        raise Unavailable(f"{path} cannot be read: it must hold a JSON object")
    return document


def stamp(path: Path) -> Stamp:
    """Changes whenever the file does."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns, status.st_size


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Held from reading a file to writing it, as several commands may share one data folder."""
    lock = FileLock(path.with_suffix(".lock"), timeout=30, mode=0o600)
    try:
        make_private_folder(path.parent)
        lock.acquire()
    except Timeout:
        raise Unavailable(f"another process has held {path} for 30 s") from None
    except OSError as error:
        raise Unavailable(f"{path} cannot be written: {error.strerror}") from None
    try:
        yield
    finally:
        lock.release()
