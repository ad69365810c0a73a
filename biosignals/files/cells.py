"""Numbers and times in table cells, as locales and spreadsheets spell them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from datetime import UTC, datetime

_MISSING = frozenset(
    [
        "",
        "-",
        "--",
        "?",
        "na",
        "n/a",
        "#n/a",
        "nan",
        "null",
        "none",
        "inf",
        "+inf",
        "-inf",
        "infinity",
        "-infinity",
        "-nan",
    ]
)
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_SIGNS = _FULL_WIDTH | {0x2212: ord("-"), 0x2013: ord("-"), 0x200B: None, 0x200E: None, 0xFEFF: None}
_SPACED_GROUPS = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'’](?=\d{3}(?!\d))")
_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_CLOCK = re.compile(
    r"(?:\d[\w./-]*[ T,]+)?\[?(?:(\d+):)?(\d+):(\d\d(?:[.,]\d+)?) ?([ap]m)?(?: [\d/]+\])?", re.IGNORECASE
)


def clean(cell: str) -> str:
    """Without padding, invisible characters, or the quotes that keep a spreadsheet from reading it."""
    text = (
        (cell if cell.isascii() else unicodedata.normalize("NFC", cell).translate(_SIGNS))
        .strip()
        .rstrip("\0")
    )
    if text.startswith('="'):
        text = text[1:]
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        return text[1:-1].strip()
    return text


def is_missing(cell: str) -> bool:
    return clean(cell).lower() in _MISSING


def parse_number(cell: str, decimal: str | None = None) -> float | None:
    """NaN for a missing value, and None for text. `decimal` settles only such cells as 1,234."""
    text = _bare(cell)
    if text.lower() in _MISSING:
        return math.nan
    if _PLAIN.fullmatch(text) and not (decimal and decimal not in text and _EITHER.fullmatch(text)):
        return float(text.replace(",", "."))
    for mark, pattern in _GROUPED.items():
        if pattern.fullmatch(text):
            return float(text.replace("." if mark == "," else ",", "").replace(",", "."))
    return None


def parse_clock(cell: str) -> float | None:
    """Seconds, for an ISO date and time or a time of day. Any other date is passed over."""
    text = clean(cell)
    if ":" not in text:
        return None
    if text[4:5] == "-":
        try:
            moment = datetime.fromisoformat(text)
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        except ValueError:
            pass
    if not (match := _CLOCK.fullmatch(text)):
        return None
    hours = float(match[1] or 0)
    if match[4]:
        hours = hours % 12 + 12 * (match[4].lower() == "pm")
    return hours * 3600 + float(match[2]) * 60 + float(match[3].replace(",", "."))


def is_value(cell: str) -> bool:
    """Whether the cell holds a number or a time."""
    number = parse_number(cell)
    return not math.isnan(number) if number is not None else parse_clock(cell) is not None


def is_damaged_number(cell: str) -> bool:
    """Such as a spreadsheet's error, or a number with a word beside it."""
    return re.fullmatch(r"#[A-Z/0]+[!?]|\D{0,8}\d+[.,]\d+\D{0,8}", clean(cell)) is not None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells prove."""
    marks = set()
    for text in map(_bare, cells):
        if _EITHER.fullmatch(text):
            continue
        if _PLAIN.fullmatch(text):
            marks |= {mark for mark in ".," if mark in text}
        else:
            marks |= {mark for mark, pattern in _GROUPED.items() if pattern.fullmatch(text)}
    return marks


def could_be_grouped(cell: str) -> bool:
    """Whether its comma may mark either decimals or thousands."""
    return "," in cell and _EITHER.fullmatch(_bare(cell)) is not None


def _bare(cell: str) -> str:
    return _SPACED_GROUPS.sub("", clean(cell).removeprefix("'"))
