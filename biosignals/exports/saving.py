"""Putting an export on the disk: all of it, or none."""

import os
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path

from biosignals.exports import Format
from biosignals.exports.export import Export, zipped
from schemas.errors import Conflict, Unavailable, invalid


def save(
    recording: Path,
    format: Format,
    out: Path,
    overwrite: bool = False,
    progress: Callable[[float], None] = lambda done: None,
) -> tuple[Path, list[str]]:
    """`out` is the .xdf, a .zip, or else a folder. Returns what was written, and the export's notes."""
    suffix = out.suffix.lower()
    if suffix == ".xdf" and format is not Format.XDF:
        raise invalid("--out", str(out), f"must be a .zip or a folder, for {format}")
    if format is Format.XDF and suffix not in (".xdf", ".zip"):
        out, suffix = out / f"{recording.stem}.xdf", ".xdf"
    is_file = suffix in (".xdf", ".zip")
    try:
        _check_free(out, is_file, overwrite)
        # On the same file system, so that the last step is a rename.
        near = next(folder for folder in (out.absolute(), *out.absolute().parents) if folder.is_dir())
        with tempfile.TemporaryDirectory(prefix=".bodybus-export-", dir=near) as staging:
            export, staged = Export(recording, format, progress), Path(staging, "export")
            if is_file:
                _write(staged, zipped(export.files()) if suffix == ".zip" else export.single())
            else:
                for name, content in export.files():
                    _write(staged / name, content)
            _check_free(out, is_file, overwrite, Path(staging).name)
            _move(staged, out)
    except OSError as error:
        raise Unavailable(f"{out} cannot be written: {error.strerror or error}") from None
    return out, export.notes


def _check_free(out: Path, is_file: bool, overwrite: bool, staging: str = "") -> None:
    if blocking := next((each for each in out.parents if each.is_file()), None):
        raise Conflict(f"{blocking} is a file, not a folder: choose another --out")
    if out.is_dir():
        if is_file:
            raise Conflict(f"{out} is a folder: choose another --out")
        if any(each.name != staging for each in out.iterdir()):
            raise Conflict(
                f"{out} is not empty, and a folder is never overwritten: choose a new or empty one"
            )
    elif out.exists() or out.is_symlink():
        if not is_file:
            raise Conflict(f"{out} is a file, and this export is a folder: choose another --out, or a .zip")
        if not overwrite:
            raise Conflict(f"{out} exists: choose another --out, or give --overwrite")


def _write(path: Path, content: Iterable[bytes]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("xb") as file:
        file.writelines(content)
        file.flush()
        os.fsync(file.fileno())


def _move(staged: Path, out: Path) -> None:
    if out.is_dir():
        # The folder itself stays, as it may be a shell's working directory.
        for child in list(staged.iterdir()):
            child.rename(out / child.name)
    else:
        out.parent.mkdir(parents=True, exist_ok=True)
        staged.replace(out)
