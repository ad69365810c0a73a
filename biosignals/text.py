"""Text as people save it: byte-order marks, UTF-16 and UTF-32, and legacy code pages."""

import codecs
import io
import re
from collections.abc import Callable, Iterator
from typing import BinaryIO

from schemas.errors import Invalid, invalid

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
# Which bytes of a Latin character are zero.
_ZEROS = {
    "utf-32-le": (False, True, True, True),
    "utf-32-be": (True, True, True, False),
    "utf-16-le": (False, True, False, True),
    "utf-16-be": (True, False, True, False),
}
_SNIFFED_BYTES = 4096
_LONGEST_LINE = 1 << 20
_STRAY = re.compile("[\udc80-\udcff]")
_MARK = "\ufeff"


def decode_text(data: bytes, name: str, *, encoding: str | None = None) -> str:
    """The text of the file `name`, with no byte-order mark.

    A legacy code page cannot be told from its bytes, so it is an error unless `encoding` states it.
    """
    codec = _codec(data[:_SNIFFED_BYTES], encoding)
    try:
        return data.decode(codec).lstrip(_MARK)
    except UnicodeError as error:
        start = getattr(error, "start", 0)
        line = data[:start].decode(codec, "replace").count("\n") + 1
        raise Invalid(
            f"{name}, line {line}: byte 0x{data[start]:02X} is not {codec.upper()} text. "
            "Save the file as UTF-8."
        ) from None


def read_lines(
    source: BinaryIO, name: str, note: Callable[[str], None], *, encoding: str | None = None
) -> Iterator[str]:
    """The lines of a table, each with its end as \\n, in flat memory.

    Numbers are the same in every legacy code page, and only labels differ. So such a file is read
    as Windows-1252, and `note` is told.
    """
    codec = _codec(source.read(_SNIFFED_BYTES), encoding)
    source.seek(0)
    lenient = codec == "utf-8" and encoding is None
    text = io.TextIOWrapper(source, codec, "surrogateescape" if lenient else "strict")
    number, noted = 0, False
    try:
        while line := text.readline(_LONGEST_LINE):
            number += 1
            if len(line) == _LONGEST_LINE:
                raise Invalid(f"{name}, line {number}: longer than {_LONGEST_LINE} characters")
            if not line.isascii():
                line, legacy = _repair(line) if lenient else (line, False)
                line = line.lstrip(_MARK)
                if legacy and not noted:
                    noted = True
                    note(
                        f"Line {number} is not UTF-8, and was read as Windows-1252. "
                        "If labels look wrong, name the code page with --encoding."
                    )
            yield line
    except UnicodeError:
        raise Invalid(
            f"{name} is not {codec.upper()} text after line {number}: it is cut, damaged or in another "
            "encoding, which --encoding can name"
        ) from None
    finally:
        if not source.closed:
            text.detach()


def decode_label(data: bytes) -> str:
    """A short text inside a binary file, where ASCII or UTF-8 is the rule and Windows-1252 is common."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def is_text(head: bytes) -> bool:
    """Whether a file that begins with these bytes can be text."""
    text = head.decode(_codec(head, None), "replace")
    controls = sum(character < " " and character not in "\t\n\r\f\x1a\x1b" for character in text)
    return controls <= len(text) // 50


def _repair(line: str) -> tuple[str, bool]:
    repaired = _STRAY.sub(lambda found: bytes([ord(found[0]) - 0xDC00]).decode("cp1252", "replace"), line)
    return repaired, repaired != line


def _codec(head: bytes, stated: str | None) -> str:
    if stated is not None:
        try:
            "".encode(stated)
        except (LookupError, ValueError):
            raise invalid("encoding", stated, "must name an encoding, such as cp1252 or shift_jis") from None
    for mark, codec in _MARKS:
        if head.startswith(mark):
            return codec
    quads = [head[start : start + 4] for start in range(0, len(head) - 3, 4)]
    for codec, zeros in _ZEROS.items():
        if sum(tuple(byte == 0 for byte in quad) == zeros for quad in quads) > len(quads) / 2:
            return codec
    return codecs.lookup(stated or "utf-8").name
