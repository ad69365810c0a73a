"""A walk over an XDF file's chunks, before pyxdf reads it and believes every length and count."""

import mmap
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree import ElementTree

from biosignals.files.model import Options
from schemas.errors import Invalid

MAGIC = b"XDF:"
MOST_CHANNELS = 1 << 16
_HEADER, _SAMPLES = 2, 3
_WIDTHS = (1, 4, 8)
_BOUNDARY = bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4")
#: The fewest bytes that a value takes.
_VALUE_BYTES = {"int8": 1, "int16": 2, "int32": 4, "int64": 8, "float32": 4, "double64": 8, "string": 2}


@dataclass
class Walk:
    #: Where the last whole chunk ends. pyxdf would fill a cut one with stale values.
    size: int
    #: Where the tags are of chunks that cannot hold the samples that they count.
    damaged: list[int] = field(default_factory=list)


def walk_chunks(path: Path, options: Options, notes: list[str]) -> Walk:
    with path.open("rb") as file:
        size, at = path.stat().st_size, len(MAGIC)
        walk, sample_bytes = Walk(size), {}
        while at < size:
            file.seek(at)
            head = file.read(24)
            if (width := head[0]) not in _WIDTHS:
                # Damage, which pyxdf reports. It too goes on from the next boundary.
                with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
                    found = data.find(_BOUNDARY, at)
                at = found + len(_BOUNDARY) if found >= 0 else size
                continue
            start, length, body = at + 1 + width, _number(head[1 : 1 + width]), head[1 + width :]
            if start + length > size:
                cause = f"it ends at byte {size}, in a chunk that runs to {start + length}"
                notes.append(options.accept_cut(path, cause))
                return Walk(at, walk.damaged)
            tag, stream = _number(body[:2]), body[2:6]
            if tag == _HEADER:
                file.seek(start + 6)
                sample_bytes[stream] = _least_sample_bytes(file.read(max(0, length - 6)), path)
            elif tag == _SAMPLES and len(body) > 6 and body[6] in _WIDTHS:
                count = _number(body[7 : 7 + body[6]])
                if count * sample_bytes.get(stream, 1) > length - 7 - body[6]:
                    walk.damaged.append(start)
            at = start + length
    return walk


def _number(data: bytes) -> int:
    return int.from_bytes(data, "little")


def _least_sample_bytes(header: bytes, path: Path) -> int:
    try:
        info = ElementTree.fromstring(header.decode(errors="replace"))
        channels = int(info.findtext("channel_count", ""))
    except (ElementTree.ParseError, ValueError) as error:
        raise Invalid(
            f"{path.name} is a damaged XDF file: a stream's header is unreadable: {error}"
        ) from None
    if not 0 <= channels <= MOST_CHANNELS:
        raise Invalid(
            f"{path.name} is damaged: a stream states {channels} channels, of {MOST_CHANNELS} at most"
        )
    return 1 + channels * _VALUE_BYTES.get(info.findtext("channel_format", ""), 1)
