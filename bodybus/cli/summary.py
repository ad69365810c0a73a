"""`bodybus summary` and `bodybus report`, which need no gateway."""

import contextlib
import json
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from bodybus.cli.options import DEFAULT_DATA_DIR, AsJson, DataDir

Named = Annotated[
    str,
    Argument(
        metavar="RECORDING", help="Its file; or its id or name, in the data folder.", show_default=False
    ),
]


def summary(
    recording: Named,
    as_json: AsJson = False,
    features: Annotated[
        Path | None, Option(metavar="FILE", help="Also write the features, second by second, as CSV.")
    ] = None,
    data_dir: DataDir = DEFAULT_DATA_DIR,
) -> None:
    """Show a recording's figures by subject and phase."""
    from rich.console import Console

    from biosignals.summary import jobs
    from biosignals.summary.text import print_summary

    path = find_recording(recording, data_dir)
    if features:
        _write(features, "--features", jobs.features_csv(path))
    if as_json:
        print(json.dumps(jobs.summary(path)))
    else:
        print_summary(Console(highlight=False), jobs.summary(path))


def report(
    recording: Named,
    out: Annotated[Path, Option(metavar="FILE", help="The HTML page to write.", show_default=False)],
    data_dir: DataDir = DEFAULT_DATA_DIR,
) -> None:
    """Write one HTML page with a recording's plots, summary and integrity report."""
    from biosignals.summary import jobs

    _write(out, "--out", jobs.report(find_recording(recording, data_dir)))
    print(f"Wrote {out}")


def find_recording(recording: str, data_dir: Path) -> Path:
    """Of several recordings with one name, the newest."""
    from biosignals.recording.reader import SUFFIX
    from schemas.errors import Unknown, show

    with contextlib.suppress(OSError):
        if Path(recording).is_file():
            return Path(recording)
    folder = data_dir / "recordings"
    wanted = re.compile(re.escape(recording) + r"(-\d{8}-\d{6}(-\d+)?)?")
    found = sorted(
        (path for path in folder.glob(f"*{SUFFIX}") if wanted.fullmatch(path.stem)),
        key=lambda path: path.stem,
    )
    if not found:
        raise Unknown(f"{show(recording)} is not a file, nor the id or name of a recording in {folder}")
    return found[-1]


def _write(path: Path, option: str, pieces: Iterable[bytes]) -> None:
    """What was there stays until the new file is whole."""
    from biosignals.recording.reader import SUFFIX
    from schemas.errors import invalid

    if path.suffix == SUFFIX or path.is_dir():
        raise invalid(option, str(path), "must name a file, and not a recording")
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            try:
                file.writelines(pieces)
                file.close()
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)
    except OSError as error:
        raise invalid(option, str(path), f"cannot be written: {error.strerror}") from None


PANEL = "Files"
COMMANDS = (summary, report)
