"""Users' text, made safe for file names, headers and tables."""

import csv
import io
import itertools
import json
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from biosignals.recording.csv import as_text

#: A path inside an export, and the file's bytes. They must be taken before the next file is asked for.
File = tuple[str, Iterable[bytes]]

FLATTENED = "Control characters in the labels of events are spaces. events.csv has the originals."

_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ufffe\uffff]")
_SPELLED = str.maketrans({"µ": "u", "\u03bc": "u", "°": "deg", "\u03a9": "Ohm", "\u2126": "Ohm", "ß": "ss"})


def one_line(text: str) -> str:
    return _CONTROLS.sub(" ", text)


def ascii_only(text: str) -> str:
    """Accents fall away, and a character with no Latin form becomes `_`."""
    letters = unicodedata.normalize("NFKD", one_line(text).translate(_SPELLED))
    return "".join(each if each.isascii() else "_" for each in letters if not unicodedata.combining(each))


def file_stem(text: str) -> str:
    return re.sub("[^A-Za-z0-9_-]+", "-", ascii_only(text)).strip("-")[:200] or "unnamed"


class Names:
    """Gives out names that differ even where case does not count, by numbering repeats."""

    def __init__(self, *taken: str, joint: str = "-", width: int | None = None) -> None:
        self._taken, self._joint, self._width = {name.casefold() for name in taken}, joint, width

    def take(self, wanted: str) -> str:
        ends = itertools.chain([""], (f"{self._joint}{number}" for number in itertools.count(2)))
        names = (wanted[: self._width and self._width - len(end)].rstrip() + end for end in ends)
        name = next(name for name in names if name.casefold() not in self._taken)
        self._taken.add(name.casefold())
        return name


def csv_table(header: Sequence[str], rows: Iterable[Sequence[object]] = ()) -> Iterator[bytes]:
    for row in itertools.chain([header], rows):
        yield _row([as_text(cell) if isinstance(cell, str) else cell for cell in row], ",")


def tsv_table(header: Sequence[str], rows: Iterable[Sequence[object]] = ()) -> Iterator[bytes]:
    """As BIDS has it: a row is one line, and no cell is empty."""
    for row in itertools.chain([header], rows):
        cells = (as_text(one_line(cell).strip()) if isinstance(cell, str) else cell for cell in row)
        yield _row(["n/a" if cell in (None, "") else cell for cell in cells], "\t")


def json_file(document: Any) -> list[bytes]:
    return [(json.dumps(document, ensure_ascii=False, indent=2) + "\n").encode()]


def json_line(document: Any) -> str:
    """On one line by any reader's count, and legal in XML."""
    return _CONTROLS.sub(lambda found: f"\\u{ord(found[0]):04x}", json.dumps(document, ensure_ascii=False))


def _row(cells: Sequence[object], delimiter: str) -> bytes:
    row = io.StringIO()
    csv.writer(row, delimiter=delimiter).writerow(cells)
    return (row.getvalue().removesuffix("\r\n") + "\n").encode()
