"""Reading an MCAP file chunk by chunk, past any damage. The library's readers stop at the first fault."""

import io
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import zstandard
from mcap.data_stream import ReadDataStream
from mcap.exceptions import McapError
from mcap.opcode import Opcode
from mcap.records import Channel, Header

from biosignals.recording.entries import FORMAT_VERSION, Entry, Owner, parse_entry
from schemas.errors import Invalid
from schemas.frames import FrameError

MAGIC = b"\x89MCAP0\r\n"
PROFILE = "bodybus"
RECORD_HEAD = struct.Struct("<BQ")
LARGEST_CHUNK_BYTES = 64 << 20
_CHUNK_HEAD = struct.Struct("<BQQQQI8sQ")
_MESSAGE_HEAD = struct.Struct("<HIQQ")
_COMPRESSION = b"\x04\x00\x00\x00zstd"
_COMPRESSION_AT = 37
_FOOTER_BYTES = 29
_SEARCH_BYTES = 1 << 20


@dataclass(slots=True)
class Chunk:
    offset: int
    length: int
    compressed_size: int
    records: bytes
    channels: dict[int, Channel]
    #: Channel id, log time, offset in `records`, and payload.
    messages: list[tuple[int, int, int, bytes]]

    def entries(self) -> Iterator[Entry]:
        owners = {number: owner_of(channel) for number, channel in self.channels.items()}
        for number, log_time, _, payload in self.messages:
            try:
                yield parse_entry(self.channels[number].topic, payload, log_time, owners[number])
            except FrameError:
                continue  # The recorder writes only frames that it has read, so this is a newer kind.


def owner_of(channel: Channel) -> Owner:
    metadata = channel.metadata
    return Owner(metadata.get("device", ""), metadata.get("subject", ""), int(metadata.get("since_ns", 0)))


class Scanner:
    """After `chunks` has run, `damage` holds the byte ranges that could not be read."""

    def __init__(self, file: BinaryIO, name: str | Path) -> None:
        self._file, self._name = file, name
        self._decompressor = zstandard.ZstdDecompressor()
        self.size = file.seek(0, io.SEEK_END)
        self.damage: list[tuple[int, int]] = []
        self.finished = False

    def chunks(self) -> Iterator[Chunk]:
        offset = self._after_header()
        while offset < self.size:
            if chunk := self.chunk_at(offset):
                yield chunk
                offset = self._after_indexes(chunk)
            elif self._read(offset, 1) == bytes([Opcode.DATA_END]) and self._has_footer():
                self.finished = True
                return
            elif (found := self._next_chunk(offset + 1)) is not None:
                self.damage.append((offset, found))
                offset = found
            else:
                # A cut tail is not damage: the file is simply unfinished.
                self.finished = self._has_footer()
                if self.finished:
                    self.damage.append((offset, self.size))
                return

    def chunk_at(self, offset: int) -> Chunk | None:
        head = self._read(offset, _CHUNK_HEAD.size)
        if len(head) < _CHUNK_HEAD.size:
            return None
        opcode, _, _, _, size, crc, compression, compressed_size = _CHUNK_HEAD.unpack(head)
        if (opcode, compression) != (Opcode.CHUNK, _COMPRESSION) or max(
            size, compressed_size
        ) > LARGEST_CHUNK_BYTES:
            return None
        compressed = self._file.read(compressed_size)
        try:
            records = self._decompressor.stream_reader(compressed).read(size + 1)
            if len(compressed) < compressed_size or len(records) != size or zlib.crc32(records) != crc:
                return None
            return _parse(Chunk(offset, len(head) + compressed_size, compressed_size, records, {}, []))
        except (zstandard.ZstdError, struct.error, McapError, ValueError):
            return None

    def _after_indexes(self, chunk: Chunk) -> int:
        """Their length follows from the chunk, so damage to them cannot hide the next one."""
        return chunk.offset + chunk.length + 15 * len(chunk.channels) + 16 * len(chunk.messages)

    def _after_header(self) -> int:
        start = self._read(0, 256)
        if not MAGIC.startswith(start[: len(MAGIC)]):
            if (found := self._next_chunk(0)) is None:
                raise Invalid(f"{self._name} is not a bodybus recording: it is not an MCAP file")
            self.damage.append((0, found))
            return found
        try:
            stream = ReadDataStream(io.BytesIO(start[len(MAGIC) + RECORD_HEAD.size :]))
            header = Header.read(stream)
        except (McapError, struct.error, ValueError):
            return len(MAGIC)
        end = len(MAGIC) + RECORD_HEAD.size + 8 + len(header.profile) + len(header.library)
        if end <= self.size and header.profile and header.profile != PROFILE:
            raise Invalid(f"{self._name} is not a bodybus recording: its MCAP profile is {header.profile!r}")
        version = header.library.removeprefix("bodybus format ")
        if version.isdecimal() and int(version) > FORMAT_VERSION:
            raise Invalid(f"{self._name} has format {version}, and this release reads up to {FORMAT_VERSION}")
        return end

    def _has_footer(self) -> bool:
        tail = self._read(max(0, self.size - _FOOTER_BYTES - len(MAGIC)), _FOOTER_BYTES + len(MAGIC))
        return tail.endswith(MAGIC) and tail[0] == Opcode.FOOTER

    def _next_chunk(self, offset: int) -> int | None:
        while offset < self.size:
            window = self._read(offset + _COMPRESSION_AT, _SEARCH_BYTES + len(_COMPRESSION))
            at = -1
            while (at := window.find(_COMPRESSION, at + 1)) >= 0:
                if self.chunk_at(offset + at):
                    return offset + at
            offset += _SEARCH_BYTES
        return None

    def _read(self, offset: int, count: int) -> bytes:
        self._file.seek(offset)
        return self._file.read(count)


def _parse(chunk: Chunk) -> Chunk:
    records, at = chunk.records, 0
    while at < len(records):
        opcode, length = RECORD_HEAD.unpack_from(records, at)
        body = at + RECORD_HEAD.size
        if opcode == Opcode.MESSAGE:
            number, _, log_time, _ = _MESSAGE_HEAD.unpack_from(records, body)
            if number not in chunk.channels:
                raise ValueError("a message comes before its channel")
            chunk.messages.append((number, log_time, at, records[body + _MESSAGE_HEAD.size : body + length]))
        elif opcode == Opcode.CHANNEL:
            channel = Channel.read(ReadDataStream(io.BytesIO(records[body : body + length])))
            owner_of(channel)
            chunk.channels[channel.id] = channel
        at = body + length
    if not chunk.messages:
        raise ValueError("a chunk holds no message")
    return chunk
