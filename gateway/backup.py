"""A data folder as one zip file, taken while the gateway runs, and back again."""

import contextlib
import json
import os
import shutil
import sqlite3
import stat
import struct
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path, PurePosixPath
from typing import IO, BinaryIO

from biosignals.recording.ledger import OPEN_ENDED_NS
from biosignals.recording.reader import SUFFIX
from biosignals.recording.scan import MAGIC, RECORD_HEAD, Scanner
from gateway.folder import STATE_FILE, locked_data_dir
from gateway.store import Store
from schemas.errors import Conflict, Invalid, Unavailable, Unknown, show

FORMAT_VERSION = 1
MANIFEST = "bodybus-backup.json"
RECORDINGS = "recordings"
#: The rest is rebuilt at each start, or is an agent's spool, whose ids must never go back in time.
FOLDERS = (RECORDINGS, "access")
_NO_CONTENT = ("gateway.lock", "lost+found")
_FOOTER = struct.Struct("<BQQQI8s")
_DATA_END_BYTES = RECORD_HEAD.size + 4
_STEP_BYTES = 1 << 20


@dataclass(frozen=True)
class Contents:
    made_at: str
    recordings: int
    #: The ids of those that were running.
    running: list[str]


def back_up(data_dir: Path, out: Path) -> Contents:
    """`out` appears only once it is whole, and only its owner can read it."""
    try:
        if not (data_dir / STATE_FILE).is_file():
            raise Unknown(f"{data_dir} has no {STATE_FILE}: name a gateway's folder with --data-dir")
        if os.path.lexists(out):
            raise Conflict(f"{out} exists: choose another --out")
        with tempfile.TemporaryDirectory(prefix=".bodybus-backup-", dir=out.parent) as scratch:
            with (
                _private_file(partial := Path(scratch, "backup")) as file,
                zipfile.ZipFile(file, "w") as archive,
            ):
                contents = _fill(archive, data_dir, Path(scratch, STATE_FILE))
            partial.replace(out)
    except (OSError, sqlite3.Error) as error:
        raise Unavailable(f"{data_dir} cannot be backed up to {out}: {_reason(error)}") from None
    return contents


def restore(backup: Path, data_dir: Path) -> Contents:
    """The folder gets all of it, or nothing."""
    try:
        with _opened(backup) as archive:
            entries = [_checked(entry, backup) for entry in archive.infolist() if entry.filename != MANIFEST]
            made_at = _made_at(archive, backup)
            with locked_data_dir(data_dir):
                _require_room(data_dir, sum(entry.file_size for entry in entries))
                data_dir.chmod(0o700)
                # Inside the folder, which may be a volume of its own.
                with tempfile.TemporaryDirectory(prefix=".restoring-", dir=data_dir) as scratch:
                    return _unpack(archive, entries, Path(scratch), made_at)
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError) as error:
        raise Invalid(f"{backup} is damaged, or is not a bodybus backup: {error}") from None
    except OSError as error:
        raise Unavailable(f"{backup} cannot be restored to {data_dir}: {_reason(error)}") from None


def _fill(archive: zipfile.ZipFile, data_dir: Path, snapshot: Path) -> Contents:
    # A recording is in the state before it has a file, so the snapshot knows of every file in this list.
    listed = [path for folder in FOLDERS for path in sorted((data_dir / folder).rglob("*")) if _is_kept(path)]
    made_at = datetime.now().astimezone().isoformat(timespec="seconds")
    with (
        contextlib.closing(sqlite3.connect(data_dir / STATE_FILE, timeout=30)) as state,
        contextlib.closing(sqlite3.connect(snapshot)) as copy,
    ):
        state.backup(copy)
    copied = {path for path in listed if _add(archive, path, path.relative_to(data_dir).as_posix())}
    with contextlib.closing(Store(snapshot)) as store:
        for key in store.documents("recording"):
            path = data_dir / RECORDINGS / f"{key}{SUFFIX}"
            if path not in copied and (path in listed or path.exists()):
                store.delete("recording", key)  # It was begun, or deleted, meanwhile.
        contents = _contents(store, made_at)
    _add(archive, snapshot, STATE_FILE)
    archive.writestr(_entry(MANIFEST), json.dumps({"format": FORMAT_VERSION, "made_at": made_at}))
    return contents


def _is_kept(path: Path) -> bool:
    """Not locks, nor what is being written under a temporary name."""
    if path.name.startswith(".") or not path.is_file():
        return False
    return path.suffix == SUFFIX if path.parent.name == RECORDINGS else path.suffix != ".lock"


def _add(archive: zipfile.ZipFile, path: Path, name: str) -> bool:
    try:
        source = path.open("rb")
    except FileNotFoundError:
        return False
    with source, archive.open(_entry(name), "w", force_zip64=True) as target:
        if path.suffix == SUFFIX:
            _copy_recording(source, target, path)
        else:
            shutil.copyfileobj(source, target, _STEP_BYTES)
    return True


def _entry(name: str) -> zipfile.ZipInfo:
    entry = zipfile.ZipInfo(name, max(datetime.now(), datetime(1980, 1, 1)).timetuple()[:6])
    entry.external_attr = (stat.S_IFREG | 0o600) << 16
    return entry


def _copy_recording(source: BinaryIO, target: IO[bytes], path: Path) -> None:
    """Whole chunks never change. A summary does, when late frames come, so it is read first and at once."""
    left, summary = _summary(source) or (_end_of_whole_chunks(source, path), b"")
    source.seek(0)
    while left and (data := source.read(min(left, _STEP_BYTES))):
        left -= target.write(data)
    target.write(summary)


def _summary(source: BinaryIO) -> tuple[int, bytes] | None:
    """Of a finished file: where its chunks end, and all that follows them."""
    size = source.seek(0, os.SEEK_END)
    source.seek(max(0, size - _FOOTER.size))
    footer = source.read(_FOOTER.size)
    if len(footer) < _FOOTER.size or not footer.endswith(MAGIC):
        return None
    end = _FOOTER.unpack(footer)[2] - _DATA_END_BYTES
    source.seek(end := end if 0 < end < size else size - _FOOTER.size)
    summary = source.read(size - end)
    return (end, summary) if summary.endswith(footer) else None


def _end_of_whole_chunks(source: BinaryIO, path: Path) -> int:
    scanner, end = Scanner(source, path), 0
    with contextlib.suppress(Invalid):
        for chunk in scanner.chunks():
            end = chunk.offset + chunk.length
    # What this release cannot read is kept as it is.
    return end or scanner.size


def _contents(store: Store, made_at: str) -> Contents:
    recordings = store.documents("recording")
    running = [key for key, body in recordings.items() if body["stop_ns"] == OPEN_ENDED_NS]
    return Contents(made_at, len(recordings), running)


def _opened(backup: Path) -> zipfile.ZipFile:
    if not backup.is_file():
        raise Unknown(f"{backup} is not a file")
    return zipfile.ZipFile(backup)


def _made_at(archive: zipfile.ZipFile, backup: Path) -> str:
    if missing := {MANIFEST, STATE_FILE} - set(archive.namelist()):
        raise Invalid(f"{backup} is not a bodybus backup: it has no {min(missing)}")
    with archive.open(MANIFEST) as file:
        manifest = json.loads(file.read(_STEP_BYTES))
    version = manifest.get("format") if isinstance(manifest, dict) else None
    if version != FORMAT_VERSION:
        raise Invalid(f"{backup} has format {show(version)}, and this release reads {FORMAT_VERSION}")
    return str(manifest.get("made_at"))


def _checked(entry: zipfile.ZipInfo, backup: Path) -> zipfile.ZipInfo:
    name, parts = entry.filename, PurePosixPath(entry.filename).parts
    # Windows takes a backslash for a separator and a colon for a drive, and drops a name's last spaces.
    plain = not any(part.startswith("..") or "\\" in part or ":" in part for part in parts)
    if not (plain and (name == STATE_FILE or (len(parts) > 1 and parts[0] in FOLDERS))):
        places = ", ".join([STATE_FILE, *(f"{folder}/" for folder in FOLDERS)])
        raise Invalid(f"{backup} holds {show(name)}, which is outside the data folder's {places}")
    if entry.is_dir() or stat.S_IFMT(entry.external_attr >> 16) not in (0, stat.S_IFREG):
        raise Invalid(f"{backup} holds {show(name)}, which is not a plain file")
    return entry


def _require_room(data_dir: Path, needed_bytes: int) -> None:
    if found := sorted(path.name for path in data_dir.iterdir() if path.name not in _NO_CONTENT):
        raise Conflict(f"{data_dir} is not empty (it holds {found[0]}): choose another --data-dir")
    if needed_bytes > (free_bytes := shutil.disk_usage(data_dir).free):
        raise Unavailable(f"the backup needs {needed_bytes} bytes, and {data_dir} has {free_bytes} free")


def _unpack(
    archive: zipfile.ZipFile, entries: list[zipfile.ZipInfo], scratch: Path, made_at: str
) -> Contents:
    for entry in entries:
        for folder in reversed(PurePosixPath(entry.filename).parents):
            (scratch / folder).mkdir(mode=0o700, exist_ok=True)
        with archive.open(entry) as source, _private_file(scratch / entry.filename) as target:
            shutil.copyfileobj(source, target, _STEP_BYTES)
    with contextlib.closing(Store(scratch / STATE_FILE)) as store:
        contents = _contents(store, made_at)
    for name in (*FOLDERS, STATE_FILE):
        if (scratch / name).exists():
            (scratch / name).rename(scratch.parent / name)
    return contents


@contextlib.contextmanager
def _private_file(path: Path) -> Iterator[BinaryIO]:
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


def _reason(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)
