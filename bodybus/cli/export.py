"""`bodybus export`. It needs no gateway."""

import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

from biosignals.exports import Format
from bodybus.cli.files import _print, _progress, _tell
from bodybus.cli.options import DEFAULT_DATA_DIR, DataDir

_SHOWN_NOTES = 20
_SHOWN_IDS = 10


def export(
    recording: Annotated[
        str, typer.Argument(metavar="RECORDING", help="A .mcap file, or an id under --data-dir.")
    ],
    format: Annotated[
        Format, typer.Option(case_sensitive=False, help="edf is BDF where 24 bits are needed.")
    ],
    out: Annotated[
        Path, typer.Option(metavar="PATH", help="The .xdf, a .zip, or else a new or empty folder.")
    ],
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an .xdf or .zip.")] = False,
    data_dir: DataDir = DEFAULT_DATA_DIR,
) -> None:
    """Write a recording as XDF, EDF+ or BDF+, BIDS or CSV."""
    from biosignals.exports.saving import save

    path = _find(recording, data_dir)
    # So that an export which is told to stop still removes what it had written.
    before = signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    try:
        with _progress(f"Exporting {path.name}") as progress:
            written, notes = save(path, format, out, overwrite, progress)
    finally:
        signal.signal(signal.SIGTERM, before)
    more = len(notes) - _SHOWN_NOTES
    _tell(notes[:_SHOWN_NOTES] + ([f"{more} more notes are in the export."] if more > 0 else []))
    _print([f"Wrote {'the folder ' if written.is_dir() else ''}{written}"])


def _find(recording: str, data_dir: Path) -> Path:
    from schemas.base import is_name
    from schemas.errors import Unknown, show

    folder = data_dir / "recordings"
    for path in (Path(recording), *([folder / f"{recording}.mcap"] if is_name(recording) else [])):
        try:
            if path.is_file():
                return path
        except OSError as error:
            raise Unknown(f"{show(str(path))} cannot be read: {error.strerror}") from None
    ids = sorted(path.stem for path in folder.glob("*.mcap") if is_name(path.stem))
    listed = ", ".join(ids[-_SHOWN_IDS:]) + (" and others" if len(ids) > _SHOWN_IDS else "")
    known = f"which has {listed}" if ids else "which has none; --data-dir names another place"
    raise Unknown(f"{show(recording)} is neither a file nor a recording in {folder}, {known}")


PANEL = "Files"
COMMANDS = (export,)
