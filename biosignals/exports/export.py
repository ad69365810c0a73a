"""An export, as files or as the one stream of bytes that is downloaded."""

import time
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from biosignals.exports import Format, bids, csv, edf, xdf
from biosignals.exports.parts import Part, parts_of_tracks
from biosignals.exports.source import Source
from biosignals.exports.text import File
from biosignals.recording.reader import parts_of

_FILES = {Format.XDF: xdf.files, Format.EDF: edf.files, Format.BIDS: bids.files, Format.CSV: csv.files}
_READ_TWICE: dict[Format, Callable[[Part], bool]] = {
    Format.EDF: edf.is_regular,
    Format.BIDS: bids.is_biopotential,
}
#: The share of the progress bar that opening the recording takes.
_OPENING = 0.25
_PIECE_BYTES = 1 << 18
#: Deflating these costs more time than the rest of their export, and saves little.
_STORED = (".xdf", ".edf", ".bdf", ".gz")


class Export:
    """Making one reads the recording through. `progress` is told the share done, from 0 to 1."""

    def __init__(
        self, path: Path, format: Format, progress: Callable[[float], None] = lambda done: None
    ) -> None:
        self.format, self._progress, self._done = format, progress, 0
        size = sum(each.stat().st_size for each in parts_of(path) if each.is_file())
        self._source = Source(
            path, lambda read: progress(_OPENING * min(1, read / max(size, 1))), self._advance
        )
        twice = _READ_TWICE.get(format, lambda part: False)
        self._total = sum(
            (segment.end_index - segment.first_index) * len(part.stream.channels) * (1 + twice(part))
            for part in parts_of_tracks(self._source.recording.tracks)
            for segment in part.segments
        )

    @property
    def id(self) -> str:
        return self._source.recording.id

    @property
    def notes(self) -> list[str]:
        """What it could not hold, or holds otherwise than one might expect. Whole once it is written."""
        return self._source.notes

    def files(self) -> Iterator[File]:
        yield from _FILES[self.format](self._source)
        if self.format is not Format.XDF:
            lines = self.notes or ["Nothing was left out or altered."]
            folder = bids.EXTRAS if self.format is Format.BIDS else ""
            yield f"{folder}notes.txt", [f"{line}\n".encode() for line in lines]
        self._progress(1.0)

    def single(self) -> Iterator[bytes]:
        """The .xdf itself, or a zip of any other format."""
        if self.format is Format.XDF:
            return (piece for _, content in self.files() for piece in content)
        return zipped(self.files())

    def _advance(self, values: int) -> None:
        self._done += values
        self._progress(_OPENING + (1 - _OPENING) * min(1, self._done / self._total))


def download(path: str, format: str) -> Iterator[bytes]:
    """The gateway's job."""
    return Export(Path(path), Format(format)).single()


class _Pipe:
    """With no `seek`, so that zipfile writes each size after its file."""

    def __init__(self) -> None:
        self.held = bytearray()

    def write(self, data: bytes) -> int:
        self.held += data
        return len(data)

    def take(self) -> bytes:
        piece, self.held = bytes(self.held), bytearray()
        return piece

    def flush(self) -> None:
        pass

    def close(self) -> None:
        pass


def zipped(files: Iterable[File]) -> Iterator[bytes]:
    pipe = _Pipe()
    with zipfile.ZipFile(pipe, "w") as archive:
        for name, content in files:
            entry = zipfile.ZipInfo(name, max(time.localtime()[:6], (1980, 1, 1, 0, 0, 0)))
            entry.compress_type, entry.external_attr = zipfile.ZIP_DEFLATED, 0o100644 << 16
            # It has a public name only from Python 3.13, which keeps this one too.
            entry._compresslevel = 0 if name.endswith(_STORED) else 1  # type: ignore[attr-defined]
            with archive.open(entry, "w", force_zip64=True) as file:
                for piece in content:
                    file.write(piece)
                    if len(pipe.held) >= _PIECE_BYTES:
                        yield pipe.take()
    yield pipe.take()
