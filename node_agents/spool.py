"""An agent's frames on disk, by id, until the gateway has them safe. docs/recordings.md gives the format."""

import logging
import os
import secrets
import struct
import time
import zlib
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from io import FileIO
from pathlib import Path

import msgpack

from schemas.base import Json
from schemas.errors import Invalid
from schemas.frames import FrameError, decode
from schemas.ranges import Ranges
from schemas.streams import Block, parse_block

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_RECORD_HEAD = struct.Struct("<II")
_LARGEST_FILE_BYTES = 4 << 20
#: While the disk fails, frames wait in memory: about two minutes of 16 channels at 2 kHz.
_MEMORY_BYTES = 16 << 20
#: So that data which is safe elsewhere does not linger here.
_OLDEST_FILE_S = 30.0
#: Ids that a power cut took from the disk may have reached the gateway, so a new run skips past them.
_RESTART_SKIP = 1 << 20

#: By stream: the next index, and the time of the sample before it on the gateway's clock.
Ends = dict[str, list[int]]


@dataclass
class _File:
    path: Path
    first: int
    end: int
    size: int
    ends_before: Ends
    #: Only where the disk would not take them.
    frames: list[bytes] | None = None


class Spool:
    """Bounded: when it is full it gives up its oldest file, and notes the span in `given_up`."""

    def __init__(self, folder: Path, limit_bytes: int, clock: str) -> None:
        self._folder, self._limit_bytes, self._clock = folder, limit_bytes, clock
        self._file_bytes = min(_LARGEST_FILE_BYTES, limit_bytes // 8)
        self._files: deque[_File] = deque()
        self._open: FileIO | None = None
        self._opened_s = 0.0
        self._cached: tuple[_File, list[bytes]] | None = None
        self._unsynced: set[Path] = set()
        self.epoch = secrets.token_hex(6)
        self.next = self.safe = self.size = self._in_memory = 0
        self.ends: Ends = {}
        #: Whether `ends` was written on this same clock, so that no power cut can have shortened it.
        self.continues = False
        #: By stream: first index, end index, from ns, to ns.
        self.given_up: dict[str, list[int]] = {}
        self.overflows = 0
        self.error: str | None = None
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._recover()

    @property
    def held(self) -> list[tuple[int, int]]:
        return list(Ranges((max(file.first, self.safe), file.end) for file in self._files))

    def append(self, payload: bytes, block: Block | None = None) -> None:
        """Store the frame whose id is `next`. If the disk fails, it waits in memory and `error` says why."""
        if block and block.name not in self.ends:
            self.ends[block.name] = [block.index, block.time_at(-1)]
            if self._files:
                self._files[-1].ends_before[block.name] = self.ends[block.name]
        try:
            file = self._writable()
            file.size += self._write(payload)
            file.end += 1
            self.error = None
        except OSError as error:
            if self.error is None:
                log.error("the spool in %s cannot be written: %s", self._folder, error.strerror)
            self.error = error.strerror
            self._close_file()
            self._keep_in_memory(payload)
        self.next += 1
        if block:
            self.ends[block.name] = [block.end, block.last_ns]
        while self.size > self._limit_bytes and len(self._files) > 1:
            self._give_up_oldest()

    def free(self, safe: int) -> None:
        self.safe = max(self.safe, min(safe, self.next))
        if (
            self._open
            and self._files[-1].first < self.safe
            and time.monotonic() - self._opened_s > _OLDEST_FILE_S
        ):
            self._close_file()
        while len(self._files) > 1 and self._files[0].end <= self.safe:
            self._drop_oldest()

    def read(self, start: int, end: int) -> Iterator[bytes]:
        for file in [file for file in self._files if file.first < end and start < file.end]:
            last = min(end, file.end) - file.first
            if file.frames is not None:
                yield from file.frames[max(start - file.first, 0) : last]
                continue
            if self._cached is None or self._cached[0] is not file or len(self._cached[1]) < last:
                self._cached = (file, _records(file.path)[1:])
                file.end = min(file.end, file.first + len(self._cached[1]))
            yield from self._cached[1][max(start - file.first, 0) : last]

    def take_unsynced(self) -> set[Path]:
        """The files written since the last call, for `sync` to flush off the event loop."""
        paths, self._unsynced = self._unsynced, set()
        return paths

    def close(self) -> None:
        """With all of it safe, only the numbering is kept."""
        self._close_file()
        if self._files and self.safe >= self._files[-1].end > self._files[0].first:
            try:
                self._writable()
                self.free(self.safe)
            except OSError as error:
                log.warning("the spool in %s cannot be emptied: %s", self._folder, error.strerror)
            self._close_file()

    def _writable(self) -> _File:
        if self._open and self._files[-1].size < self._file_bytes:
            return self._files[-1]
        self._close_file()
        path = self._path_of(self.next)
        self._open, self._opened_s = FileIO(path, "w"), time.monotonic()
        header = {"version": FORMAT_VERSION, "epoch": self.epoch, "clock": self._clock, "ends": self.ends}
        self._files.append(_File(path, self.next, self.next, 0, dict(self.ends)))
        try:
            self._files[-1].size = self._write(msgpack.packb(header))
        except OSError:
            self._files.pop().path.unlink()
            raise
        return self._files[-1]

    def _keep_in_memory(self, payload: bytes) -> None:
        """With no room there either, its id is only used up, and the recording counts it as lost."""
        if self._in_memory + len(payload) > _MEMORY_BYTES:
            return
        last = self._files[-1] if self._files else None
        room = min(self._file_bytes, _MEMORY_BYTES // 8)
        if last is None or last.frames is None or last.end != self.next or last.size >= room:
            last = _File(self._path_of(self.next), self.next, self.next, 0, dict(self.ends), [])
            self._files.append(last)
        assert last.frames is not None
        last.frames.append(payload)
        last.end += 1
        last.size += len(payload)
        self.size += len(payload)
        self._in_memory += len(payload)

    def _path_of(self, first: int) -> Path:
        return self._folder / f"{first:020d}.spool"

    def _write(self, payload: bytes) -> int:
        assert self._open is not None
        record = _RECORD_HEAD.pack(len(payload), zlib.crc32(payload)) + payload
        view = memoryview(record)
        while view:
            view = view[self._open.write(view) :]
        self.size += len(record)
        self._unsynced.add(self._files[-1].path)
        return len(record)

    def _close_file(self) -> None:
        if self._open:
            self._open.close()
        self._open = None

    def _give_up_oldest(self) -> None:
        file = self._drop_oldest()
        if file.end <= self.safe:
            return
        self.overflows += 1
        for stream, (end, to_ns) in self._files[0].ends_before.items():
            start, from_ns = file.ends_before.get(stream, (0, 0))
            if start < end:
                start, _, from_ns, _ = self.given_up.get(stream, (start, end, from_ns, to_ns))
                self.given_up[stream] = [start, end, from_ns, to_ns]

    def _drop_oldest(self) -> _File:
        file = self._files.popleft()
        if file.frames is None:
            file.path.unlink(missing_ok=True)
        else:
            self._in_memory -= file.size
        self.size -= file.size
        if self._cached and self._cached[0] is file:
            self._cached = None
        return file

    def _recover(self) -> None:
        for path in sorted(self._folder.glob("[0-9]" * 20 + ".spool")):
            if (header := _header(path)) is None:
                path.rename(path.with_suffix(".damaged")) if path.stat().st_size > 4096 else path.unlink()
                continue
            first, self.epoch, self.continues = (
                int(path.stem),
                header["epoch"],
                header["clock"] == self._clock,
            )
            if self._files and first - self._files[-1].first < _RESTART_SKIP:
                self._files[-1].end = first
            elif self._files:
                self._files[-1].end += len(_records(self._files[-1].path)) - 1
            self._files.append(_File(path, first, first, path.stat().st_size, header["ends"]))
            self.size += self._files[-1].size
        if self._files:
            last = self._files[-1]
            frames = _records(last.path)[1:]
            last.end += len(frames)
            self.next, self.ends = last.end + _RESTART_SKIP, dict(last.ends_before)
            for block in filter(None, map(_block_in, frames)):
                self.ends[block.name] = [block.end, block.last_ns]


def sync(paths: set[Path]) -> None:
    for path in paths:
        try:
            with path.open("r+b") as file:
                os.fsync(file.fileno())
        except OSError:
            continue  # Freed meanwhile; or a failing disk, which the next write reports.


def _records(path: Path, most: int | None = None) -> list[bytes]:
    """Up to the first that is cut or damaged."""
    records: list[bytes] = []
    try:
        with path.open("rb") as file:
            while len(records) != most and len(head := file.read(_RECORD_HEAD.size)) == _RECORD_HEAD.size:
                length, crc = _RECORD_HEAD.unpack(head)
                if not 0 < length <= _LARGEST_FILE_BYTES or zlib.crc32(payload := file.read(length)) != crc:
                    break
                records.append(payload)
    except OSError as error:
        log.error("%s cannot be read: %s", path, error.strerror)
    return records


def _header(path: Path) -> Json | None:
    """None where it is damaged."""
    try:
        [record] = _records(path, most=1)
        header: Json = msgpack.unpackb(record)
        if header["version"] > FORMAT_VERSION:
            raise Invalid(
                f"{path} has format {header['version']}, and this release reads up to {FORMAT_VERSION}"
            )
        ends = [list(map(type, end)) == [int, int] for end in header["ends"].values()]
        return header if type(header["epoch"]) is type(header["clock"]) is str and all(ends) else None
    except (ValueError, TypeError, KeyError, AttributeError, msgpack.UnpackException):
        return None


def _block_in(payload: bytes) -> Block | None:
    try:
        frame = decode(payload)
        return parse_block(frame.argument, frame.data, 0)
    except FrameError:
        return None
