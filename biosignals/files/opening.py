"""Tell a file's format from its content, and hand it to the reader."""

from dataclasses import replace
from pathlib import Path

from biosignals.files.model import Options, Progress, SignalFile, no_progress
from schemas.errors import Invalid, Unknown


def open_file(
    path: str | Path,
    *,
    rate_hz: float | None = None,
    unit: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    allow_cut: bool = False,
    progress: Progress = no_progress,
) -> SignalFile:
    """Open a file of any known format, or raise a `Problem` that says why not."""
    from biosignals.files.edf import is_edf, read_edf

    path = Path(path).expanduser()
    options = Options(rate_hz, unit, encoding, decimal, allow_cut, progress)
    try:
        with path.open("rb") as source:
            head = source.read(4096)
    except OSError as error:
        raise Unknown(f"{path} cannot be read: {error.strerror}") from None
    if not is_edf(head):
        raise Invalid(f"{path.name} is not an EDF or BDF file")
    opened = read_edf(path, options)
    streams = tuple(
        replace(stream, channels=tuple(replace(c, unit=c.unit or unit or "") for c in stream.channels))
        for stream in opened.streams
    )
    return replace(opened, streams=streams)
