"""`bodybus export`. It needs no gateway."""

import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

from biosignals.exports import Format
from bodybus.cli.options import DEFAULT_DATA_DIR, DataDir
from bodybus.cli.summary import Named, find_recording
from bodybus.cli.terminal import print_lines, print_notes, showing_progress

_SHOWN_NOTES = 20


def export(
    recording: Named,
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

    path = find_recording(recording, data_dir)
    # So that an export which is told to stop still removes what it had written.
    before = signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    try:
        with showing_progress(f"Exporting {path.name}") as progress:
            written, notes = save(path, format, out, overwrite, progress)
    finally:
        signal.signal(signal.SIGTERM, before)
    more = len(notes) - _SHOWN_NOTES
    print_notes(notes[:_SHOWN_NOTES] + ([f"{more} more notes are in the export."] if more > 0 else []))
    print_lines([f"Wrote {'the folder ' if written.is_dir() else ''}{written}"])


PANEL = "Files"
COMMANDS = (export,)
