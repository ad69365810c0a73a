"""WFDB records, through wfdb: a .hea header, its signal files, and annotations in .atr."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from biosignals.files.model import (
    BLOCK_VALUES,
    HIGHEST_RATE_HZ,
    LOWEST_RATE_HZ,
    Block,
    Channel,
    Marker,
    Options,
    SignalFile,
    Stream,
)
from biosignals.text import decode_label
from schemas.errors import Invalid, Problem, Unknown
from schemas.extras import require

# The compressed formats are left out: their size says nothing.
_BYTES_PER_SAMPLE = {
    "8": 1,
    "80": 1,
    "16": 2,
    "61": 2,
    "160": 2,
    "24": 3,
    "32": 4,
    "212": 1.5,
    "310": 4 / 3,
    "311": 4 / 3,
}


def read_wfdb(path: Path, options: Options) -> SignalFile:
    # An absolute path, which wfdb cannot take for an address.
    record = str(path.absolute().with_suffix(""))
    notes: list[str] = []
    with _wfdb(path) as wfdb:
        header = wfdb.rdheader(record)
        if not header.n_sig or not LOWEST_RATE_HZ <= header.fs <= HIGHEST_RATE_HZ:
            raise Invalid(f"{path.name} lists no signals, or no rate")
        frames = header.sig_len
        if not isinstance(header, wfdb.MultiRecord):
            frames = _frames(path, header, options, notes)
        end = {"sampto": 1} if header.sig_len else {}
        first = wfdb.rdrecord(record, smooth_frames=False, **end)
    by_size: dict[int, list[int]] = {}
    for number, size in enumerate(first.samps_per_frame or [1] * first.n_sig):
        by_size.setdefault(size or 1, []).append(number)
    channels = _channels(path, first)
    streams = tuple(
        Stream(
            name="signals" if len(by_size) == 1 else f"{header.fs * size:g}hz",
            rate_hz=float(header.fs * size),
            samples=frames * size,
            channels=tuple(channels[number] for number in numbers),
            blocks=partial(_blocks, path, record, numbers, size, frames, bool(header.sig_len)),
        )
        for size, numbers in by_size.items()
    )
    return SignalFile(path, "WFDB", streams, _annotations(path, record, header.fs), tuple(notes))


@contextmanager
def _wfdb(path: Path) -> Iterator[ModuleType]:
    """The library, with its failures worded for people."""
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # Its use of pandas.
            yield require("wfdb", "files")
    except Problem:
        raise
    except FileNotFoundError as error:
        raise Unknown(f"{path.name} needs {Path(error.filename or '').name} beside it") from None
    except Exception as error:  # wfdb raises plain exceptions.
        raise Invalid(f"{path.name} is not a sound WFDB record: {error}") from None


def _frames(path: Path, header: Any, options: Options, notes: list[str]) -> int:
    """How many frames the signal files hold, up to the number in the header."""
    if len(header.file_name or ()) != header.n_sig:
        raise Invalid(
            f"{path.name} is cut: it promises {header.n_sig} signals, and lists {len(header.file_name or ())}"
        )
    frame_bytes: dict[str, float] = {}
    for name, kind, size in zip(header.file_name, header.fmt, header.samps_per_frame, strict=True):
        if kind in _BYTES_PER_SAMPLE:
            frame_bytes[name] = frame_bytes.get(name, 0) + _BYTES_PER_SAMPLE[kind] * (size or 1)
    frames = header.sig_len
    for name, size in frame_bytes.items():
        data = path.with_name(name)
        held = int(
            (data.stat().st_size - (header.byte_offset[header.file_name.index(name)] or 0)) / size + 1e-6
        )
        if held < 1:
            raise Invalid(f"{name} is cut: it holds no samples")
        if frames and held < frames:
            notes.append(
                options.accept_cut(data, f"{path.name} promises {frames} samples, and it holds {held}")
            )
        frames = min(frames or held, held)
    return int(frames)


def _channels(path: Path, record: Any) -> list[Channel]:
    """wfdb drops what is not ASCII, which would turn µV into V."""
    lines = [line for line in decode_label(path.read_bytes()).splitlines() if re.match(r"\s*[^#\s]", line)]
    micro = [re.search(r"/[µ\u03bc]V", line) is not None for line in lines[1:]] + [False] * record.n_sig
    return [
        Channel(
            record.sig_name[number] or f"ch{number + 1}",
            "µV" if micro[number] else record.units[number] or "",
        )
        for number in range(record.n_sig)
    ]


def _blocks(
    path: Path, record: str, numbers: list[int], size: int, frames: int, can_seek: bool
) -> Iterator[Block]:
    """wfdb reads a part of a record only if the header states its length."""
    step = max(1, BLOCK_VALUES // (size * len(numbers))) if can_seek else frames
    for first in range(0, frames, step):
        span = {"sampfrom": first, "sampto": min(first + step, frames)} if can_seek else {}
        with _wfdb(path) as wfdb:
            part = wfdb.rdrecord(record, channels=numbers, smooth_frames=False, **span)
        yield Block(first * size, np.column_stack(part.e_p_signal).astype(np.float64))


def _annotations(path: Path, record: str, rate_hz: float) -> tuple[Marker, ...]:
    if not path.with_suffix(".atr").exists():
        return ()
    with _wfdb(path.with_suffix(".atr")) as wfdb:
        found = wfdb.rdann(record, "atr")
    return tuple(
        Marker(round(sample / (found.fs or rate_hz), 9), note.strip("\0 ") or str(symbol))
        for sample, symbol, note in zip(found.sample.tolist(), found.symbol, found.aux_note, strict=True)
    )
