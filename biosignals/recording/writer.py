"""Appending to an MCAP file, across crashes and after it was finished. The library's writer cannot resume."""

import os
import shutil
import tempfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import zstandard
from mcap import records as mcap
from mcap.data_stream import RecordBuilder

from biosignals.recording.entries import FORMAT_VERSION, Entry, Owner
from biosignals.recording.scan import MAGIC, PROFILE, Chunk, Scanner, owner_of

_CHUNK_BYTES = 2 << 20
_HEADER = mcap.Header(profile=PROFILE, library=f"bodybus format {FORMAT_VERSION}")


def _packed(*records: Any) -> bytes:
    builder = RecordBuilder()
    for record in records:
        record.write(builder)
    return bytes(builder.end())


class RecordingWriter:
    """Each chunk holds one owner's frames and repeats their channels, so it can be read with nothing else.

    Opening an existing file repairs it, and shows each of its entries to `found`. Every call blocks.
    """

    def __init__(self, path: Path, start_ns: int, found: Callable[[Entry], object] = id) -> None:
        self._start_ns = start_ns
        self._channels: dict[tuple[str, Owner], tuple[mcap.Channel, bytes]] = {}
        self._counts: Counter[int] = Counter()
        self._chunks = 0
        self._times = (2**63, 0)
        self._compressor = zstandard.ZstdCompressor(level=1)
        self._end = 0
        self.finished = False
        is_new = not path.exists()
        self._file = os.fdopen(
            os.open(path, os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o600), "r+b", 0
        )
        # The chunk indexes wait here for the summary, so that memory stays flat.
        self._indexes = tempfile.SpooledTemporaryFile(1 << 18)  # noqa: SIM115
        try:
            self._recover(path, found)
            if is_new:
                sync_folder(path.parent)
        except BaseException:
            self.close()
            raise

    def append(self, entries: Iterable[Entry]) -> None:
        """Returns once they are on the disk. If it raises, the file is as it was, less its summary."""
        parts = [] if self._end else [MAGIC + _packed(_HEADER)]
        offset, chunks = self._end + sum(map(len, parts)), []
        for group in _groups(entries):
            chunk, packed = self._pack(group, offset)
            indexes = _message_indexes(chunk)
            parts += [packed, *indexes.values()]
            offset += len(packed) + sum(map(len, indexes.values()))
            chunks.append((chunk, indexes))
        self.finished = False
        self._write(lambda: self.write(b"".join(parts)))
        self._end = offset
        for chunk, indexes in chunks:
            self._count(chunk, indexes)

    def finish(self) -> None:
        """Add the summary and the footer. A later `append` takes them off again."""
        if not self.finished:
            self._write(self._write_summary)
            self.finished = True

    def close(self) -> None:
        self._file.close()
        self._indexes.close()

    def write(self, data: bytes) -> None:
        view = memoryview(data)
        while view:
            view = view[self._file.write(view) :]

    def _write(self, write: Callable[[], None]) -> None:
        self._file.truncate(self._end)
        self._file.seek(self._end)
        try:
            write()
            os.fsync(self._file.fileno())
        except OSError:
            self._file.truncate(self._end)
            raise

    def _write_summary(self) -> None:
        data_end = _packed(mcap.DataEnd(data_section_crc=0))
        channels = [packed for channel, packed in self._channels.values()]
        statistics = mcap.Statistics(
            attachment_count=0,
            channel_count=len(channels),
            channel_message_counts=dict(self._counts),
            chunk_count=self._chunks,
            message_count=self._counts.total(),
            message_end_time=self._times[1],
            message_start_time=min(self._times),
            metadata_count=0,
            schema_count=0,
        )
        self.write(b"".join([data_end, *channels, _packed(statistics)]))
        self._indexes.seek(0)
        shutil.copyfileobj(self._indexes, self)
        footer = mcap.Footer(summary_start=self._end + len(data_end), summary_offset_start=0, summary_crc=0)
        self.write(_packed(footer) + MAGIC)

    def _recover(self, path: Path, found: Callable[[Entry], object]) -> None:
        missing = b""
        with path.open("rb") as file:
            scanner = Scanner(file, path)
            for chunk in scanner.chunks():
                for channel in chunk.channels.values():
                    self._channels.setdefault((channel.topic, owner_of(channel)), (channel, _packed(channel)))
                indexes = _message_indexes(chunk)
                self._count(chunk, indexes)
                tail = b"".join(indexes.values())
                self._end = chunk.offset + chunk.length + len(tail)
                missing = tail[len(tail) - max(0, self._end - scanner.size) :]
                for entry in chunk.entries():
                    found(entry)
        self.finished = scanner.finished
        if missing:
            self._file.seek(scanner.size)
            self.write(missing)

    def _channel(self, entry: Entry) -> tuple[mcap.Channel, bytes]:
        key = (entry.topic, owner := entry.owner)
        if key not in self._channels:
            number = 1 + max((channel.id for channel, _ in self._channels.values()), default=0)
            metadata = {"device": owner.device, "subject": owner.subject, "since_ns": str(owner.since_ns)}
            channel = mcap.Channel(
                id=number,
                topic=entry.topic,
                message_encoding="msgpack",
                metadata={**metadata, "start_ns": str(self._start_ns)},
                schema_id=0,
            )
            self._channels[key] = (channel, _packed(channel))
        return self._channels[key]

    def _pack(self, entries: list[Entry], offset: int) -> tuple[Chunk, bytes]:
        chunk, builder = Chunk(offset, 0, 0, b"", {}, []), RecordBuilder()
        for entry in entries:
            channel, packed = self._channel(entry)
            if channel.id not in chunk.channels:
                chunk.channels[channel.id] = channel
                builder.write(packed)
            chunk.messages.append((channel.id, entry.received_ns, builder.count, b""))
            mcap.Message(channel.id, entry.received_ns, entry.payload, entry.received_ns, 0).write(builder)
        chunk.records = bytes(builder.end())
        compressed = self._compressor.compress(chunk.records)
        first_ns, last_ns = _time_span(chunk)
        packed = _packed(
            mcap.Chunk("zstd", compressed, last_ns, first_ns, zlib.crc32(chunk.records), len(chunk.records))
        )
        chunk.length, chunk.compressed_size = len(packed), len(compressed)
        return chunk, packed

    def _count(self, chunk: Chunk, indexes: dict[int, bytes]) -> None:
        first_ns, last_ns = _time_span(chunk)
        offsets, offset = {}, chunk.offset + chunk.length
        for number, packed in indexes.items():
            offsets[number] = offset
            offset += len(packed)
        index = mcap.ChunkIndex(
            chunk_length=chunk.length,
            chunk_start_offset=chunk.offset,
            compression="zstd",
            compressed_size=chunk.compressed_size,
            message_end_time=last_ns,
            message_index_length=offset - chunk.offset - chunk.length,
            message_index_offsets=offsets,
            message_start_time=first_ns,
            uncompressed_size=len(chunk.records),
        )
        self._indexes.seek(0, os.SEEK_END)
        self._indexes.write(_packed(index))
        self._counts.update(number for number, *_ in chunk.messages)
        self._chunks += 1
        self._times = (min(self._times[0], first_ns), max(self._times[1], last_ns))


def _groups(entries: Iterable[Entry]) -> Iterator[list[Entry]]:
    groups: dict[Owner, list[Entry]] = {}
    sizes: Counter[Owner] = Counter()
    # The gateway's own come first, so that a reader knows of the stop before the blocks that straddle it.
    for entry in sorted(entries, key=lambda entry: bool(entry.owner.device)):
        if entry.owner.device and Owner() in groups:
            yield groups.pop(Owner())
        groups.setdefault(entry.owner, []).append(entry)
        sizes[entry.owner] += len(entry.payload)
        if sizes[entry.owner] >= _CHUNK_BYTES:
            del sizes[entry.owner]
            yield groups.pop(entry.owner)
    yield from groups.values()


def _time_span(chunk: Chunk) -> tuple[int, int]:
    times = [log_time for _, log_time, _, _ in chunk.messages]
    return min(times), max(times)


def _message_indexes(chunk: Chunk) -> dict[int, bytes]:
    places: dict[int, list[tuple[int, int]]] = {number: [] for number in chunk.channels}
    for number, log_time, offset, _ in chunk.messages:
        places[number].append((log_time, offset))
    return {number: _packed(mcap.MessageIndex(number, found)) for number, found in places.items()}


def sync_folder(path: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
