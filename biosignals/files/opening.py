"""Tell a file's format from its content, and hand it to the reader."""

import math
from dataclasses import replace
from pathlib import Path

from biosignals.files.delimited import read_delimited
from biosignals.files.edf import is_edf, read_edf
from biosignals.files.model import Channel, Options, Progress, SignalFile, no_progress
from biosignals.files.units import UNCALIBRATED, plain_unit
from biosignals.files.wfdb_record import read_wfdb
from biosignals.files.xdf import read_xdf
from biosignals.files.xdf_chunks import MAGIC as XDF_MAGIC
from biosignals.text import is_text
from schemas.errors import Invalid, Unknown, invalid

_HEAD_BYTES = 4096
_MCAP_MAGIC = b"\x89MCAP"
_KNOWN = "bodybus reads EDF, BDF, XDF, WFDB, its own recordings, and tables of text such as CSV"
_BINARY_SUFFIXES = {".edf": "an EDF", ".bdf": "a BDF", ".xdf": "an XDF", ".mcap": "an MCAP"}
_FOREIGN = {
    b"PK\x03\x04": "a zip archive or a spreadsheet: unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Office document: save the sheet as CSV",
    b"\x1f\x8b": "compressed with gzip: unpack it",
    b"%PDF": "a PDF document",
    b"\x89PNG": "a PNG picture",
    b"\xff\xd8\xff": "a JPEG picture",
    b"RIFF": "a sound or video file",
    b"\x89HDF": "an HDF5 file",
    b"MATLAB": "a MATLAB file",
    b"\x93NUMPY": "a NumPy array",
    b"GDF ": "a GDF file: convert it to EDF",
    b"Brain Vision": "a BrainVision file: convert it to EDF",
    b"BrainVision": "a BrainVision file: convert it to EDF",
    b"version https://git-lfs": "a Git LFS pointer: fetch the file itself with git lfs pull",
    b"<!DOCTYPE": "a web page: the download may have failed",
    b"<!doctype": "a web page: the download may have failed",
    b"<html": "a web page: the download may have failed",
    b"<?xml": "an XML document",
    b"{": "a JSON document",
}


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
    """Open a file of any known format, or raise a `Problem` that says why not.

    `rate_hz` and `unit` supply what the file does not state. `encoding` and `decimal` are for text.
    """
    options = Options(rate_hz, unit, encoding, decimal, allow_cut, progress)
    path = Path(path)
    try:
        opened = _read(path.expanduser(), options)
    except OSError as error:
        raise Invalid(f"{path} cannot be read: {error.strerror or error}") from None
    rates = sorted({stream.rate_hz for stream in opened.streams})
    if rate_hz and not any(math.isclose(rate_hz, rate, rel_tol=1e-4) for rate in rates):
        stated = ", ".join(f"{rate:g} Hz" for rate in rates if rate) or "no regular rate"
        raise invalid("--rate", rate_hz, f"{path.name} states its own: {stated}")
    return _with_unit(opened, unit) if unit else opened


def read_head(path: Path) -> bytes:
    """The first bytes of a file that exists and is not empty."""
    try:
        if path.is_dir():
            raise Invalid(f"{path} is a folder: name a file in it")
        if path.exists() and not path.is_file():
            raise Invalid(f"{path} is a pipe or a device: save its content to a file")
        with path.open("rb") as source:
            head = source.read(_HEAD_BYTES)
    except FileNotFoundError:
        raise Unknown(f"{path} does not exist") from None
    except (OSError, ValueError) as error:
        raise Invalid(f"{path} cannot be read: {getattr(error, 'strerror', error)}") from None
    if not head:
        raise Invalid(f"{path.name} is empty")
    return head


def _read(path: Path, options: Options) -> SignalFile:
    path = _wfdb_header(path) or path
    head, suffix = read_head(path), path.suffix.lower()
    if head.startswith(XDF_MAGIC):
        return read_xdf(path, options)
    if head.startswith(_MCAP_MAGIC):
        from biosignals.files.recording import read_recording  # It brings the bus's libraries.

        return read_recording(path, options)
    if is_edf(head):
        return read_edf(path, options)
    for magic, kind in _FOREIGN.items():
        if head.lstrip().startswith(magic):
            raise Invalid(f"{path.name} is {kind}. {_KNOWN}.")
    if suffix == ".hea":
        return read_wfdb(path, options)
    if suffix in _BINARY_SUFFIXES:
        raise Invalid(f"{path.name} is not {_BINARY_SUFFIXES[suffix]} file: it begins with {head[:12]!r}")
    if not is_text(head):
        hint = f" A WFDB signal file needs {path.stem}.hea beside it." if suffix == ".dat" else ""
        raise Invalid(f"{path.name} is in no known format: it begins with {head[:12]!r}. {_KNOWN}.{hint}")
    return read_delimited(path, options)


def _wfdb_header(path: Path) -> Path | None:
    """A record may be named by any of its files, or with no ending."""
    if path.name and (path.suffix in (".dat", ".atr") or not (path.suffix or path.exists())):
        header = path.with_suffix(".hea")
        return header if header.is_file() else None
    return None


def _with_unit(opened: SignalFile, unit: str) -> SignalFile:
    def stated(channel: Channel) -> Channel:
        return replace(channel, unit=unit) if channel.unit.lower() in UNCALIBRATED else channel

    streams = tuple(replace(s, channels=tuple(map(stated, s.channels))) for s in opened.streams)
    units = {channel.unit for stream in streams for channel in stream.channels}
    if units and plain_unit(unit) not in map(plain_unit, units):
        raise invalid("--unit", unit, f"{opened.path.name} states its own: {', '.join(sorted(units))}")
    return replace(opened, streams=streams)
