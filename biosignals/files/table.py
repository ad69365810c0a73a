"""Find the table in a text file: its separator, decimal mark, header and first row."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice

import numpy as np

from biosignals.files import cells
from biosignals.files.model import Floats
from schemas.errors import Invalid, show

_HEAD_LINES = 300
_JUDGED_LINES = 30
_COMMENT = re.compile(r"""\s*["']?(%|//|#(?!N/A|[A-Z/0]+[!?]|\s*[,;\t]))""")
_CONTENT = re.compile(r"""[^\s,;|"\0\x1a\u200b]""")
_ONE_COLUMN = "\0"
_SPACES = " "


@dataclass(frozen=True, slots=True)
class Row:
    line: int
    cells: list[str]
    #: False for a last line with no line end.
    is_ended: bool = True


class Table:
    """`above` is the text before the first row. `head` holds the first rows; `rows()` gives all, once."""

    def __init__(self, lines: Iterator[str], name: str, decimal: str | None = None) -> None:
        self.name = name
        self._stated_decimal = decimal
        self._rest = _content(lines)
        first_lines = list(islice(self._rest, _HEAD_LINES))
        while first_lines and _COMMENT.match(first_lines[-1][1]):
            more = list(islice(self._rest, _HEAD_LINES))
            if not more:
                break
            first_lines += more
        plain = [(number, text) for number, text in first_lines if not _COMMENT.match(text)]
        if not first_lines:
            raise Invalid(f"{name} is empty")
        self._separator = _separator([text for _, text in plain], name, decimal)
        self._margin = 0
        rows = [self._row(*line) for line in plain]
        self.head = rows[_first_row(rows, name) :]
        above = [(number, text) for number, text in first_lines if number < self.head[0].line]
        self.above = "".join(text for _, text in above)
        self.header, self.units_row = self._header(above)
        self._drop_margin()

    def rows(self) -> Iterator[Row]:
        later = (self._row(number, text) for number, text in self._rest if not _COMMENT.match(text))
        return chain(self.head, later)

    @cached_property
    def width(self) -> int:
        """Of the header, or else of the usual row, without the empty cells at its end."""
        return max(_filled(self.header), _usual(_filled(row.cells) for row in self.head))

    def column(self, column: int) -> list[str]:
        return [row.cells[column] for row in self.head if column < len(row.cells)]

    def is_numeric(self, column: int) -> bool:
        present = [cell for cell in self.column(column)[:_JUDGED_LINES] if not cells.is_missing(cell)]
        return 2 * sum(cells.parse_number(cell) is not None for cell in present) >= len(present)

    def is_clock(self, column: int) -> bool:
        return any(cells.parse_clock(cell) is not None for cell in self.column(column)[:3])

    def sample(self, column: int) -> Floats:
        """The numbers that the column's first rows hold."""
        decimal = self._decimal(column)
        parsed = np.array([cells.parse_number(cell, decimal) for cell in self.column(column)], np.float64)
        return parsed[np.isfinite(parsed)]

    def numbers(self, rows: Sequence[Row], column: int) -> Floats:
        """NaN where a cell is empty. A cell that holds text is an error."""
        texts = [row.cells[column] for row in rows]
        decimal = self._decimal(column)
        joined = "\0".join(texts)
        if "_" not in joined and not (decimal == "," and "." in joined):
            try:
                plain = joined.replace(",", ".").split("\0") if decimal == "," else texts
                return np.fromiter(map(float, plain), np.float64, len(texts))
            except ValueError:
                pass
        return self._checked(rows, column, [cells.parse_number(text, decimal) for text in texts], "number")

    def clock_times(self, rows: Sequence[Row], column: int) -> Floats:
        return self._checked(rows, column, [cells.parse_clock(row.cells[column]) for row in rows], "time")

    def error(self, row: Row, column: int, cause: str) -> Invalid:
        title = f" ({self.header[column]})" if column < len(self.header) and self.header[column] else ""
        where = f"{self.name}, line {row.line}, column {self._margin + column + 1}{title}"
        return Invalid(f"{where}: {show(row.cells[column].strip())} {cause}")

    def _checked(self, rows: Sequence[Row], column: int, parsed: list[float | None], kind: str) -> Floats:
        if None in parsed:
            raise self.error(rows[parsed.index(None)], column, f"is not a {kind}")
        return np.array(parsed, dtype=np.float64)

    @cached_property
    def _marks(self) -> list[set[str]]:
        widest = max(len(row.cells) for row in self.head)
        return [cells.decimal_marks(self.column(column)) for column in range(widest)]

    def _decimal(self, column: int) -> str | None:
        if self._stated_decimal or column >= len(self._marks):
            return self._stated_decimal
        for marks in (self._marks[column], set().union(*self._marks)):
            if len(marks) == 1:
                return next(iter(marks))
        for row in self.head:
            if column < len(row.cells) and cells.could_be_grouped(row.cells[column]):
                if self._separator == ";":
                    return ","
                raise self.error(
                    row, column, 'may hold decimals or thousands. Give --decimal "," or --decimal "."'
                )
        return None

    def _row(self, number: int, text: str) -> Row:
        return Row(number, _split(text, self._separator)[self._margin :], text.endswith("\n"))

    def _header(self, above: list[tuple[int, str]]) -> tuple[list[str], list[str]]:
        """The names of the columns, and the row of units that some programs put under them."""
        width = _usual(_filled(row.cells) for row in self.head)
        found: list[list[str]] = []
        for _, text in reversed(above):
            commented = _COMMENT.match(text) is not None
            names = _split(text.lstrip("#%/ ") if commented else text, self._separator)
            names = [" ".join(cells.clean(name).split()) for name in names]
            is_setting = "=" in text or (width == 1 and re.search("[:,;]", names[0]) is not None)
            fits = _filled(names) == width if commented else _filled(names) >= min(width, max(2, width - 1))
            if fits and not (is_setting and (commented or width == 1)):
                found.append(names)
                if len(found) == 2 or not _is_units_row(names):
                    break
            elif found or (not commented and _filled(names) > 1):
                break
        if len(found) == 2:
            return found[1], [unit.strip("[]()-") for unit in found[0]]
        return (found[0] if found else []), []

    def _drop_margin(self) -> None:
        """A table pasted into a sheet may start some columns in."""
        rows = [self.header, *(row.cells for row in self.head)]
        self._margin = min(next(n for n, c in enumerate(row) if c.strip()) for row in rows if _filled(row))
        self.header, self.units_row = self.header[self._margin :], self.units_row[self._margin :]
        self.head = [Row(row.line, row.cells[self._margin :], row.is_ended) for row in self.head]


def _content(lines: Iterator[str]) -> Iterator[tuple[int, str]]:
    """Numbered lines that are not blank. A quoted cell may run on to the next line."""
    held: tuple[int, str] | None = None
    for number, text in enumerate(lines, 1):
        is_open = '"' in text and text.count('"') % 2 == 1
        if held and is_open:
            yield held[0], held[1].rstrip("\n") + " " + text
            held = None
            continue
        if held:
            yield held
        held = (number, text) if is_open else None
        # A lone "" is how a missing value is written in a table of one column.
        if not is_open and (_CONTENT.search(text) or text.strip() == '""'):
            yield number, text.rstrip("\x1a")
    if held:
        yield held


def _split(text: str, separator: str) -> list[str]:
    text = text.rstrip("\n")
    if '"' in text:
        try:
            if separator == _SPACES:
                text = text.strip()
            return next(csv.reader([text], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            pass
    return text.split(None if separator == _SPACES else separator)


def _separator(lines: list[str], name: str, decimal: str | None) -> str:
    judged = lines[-_JUDGED_LINES:]
    rows_with_values, share = {}, {}
    for separator in ("\t", ";", "|", ",", _SPACES, _ONE_COLUMN):
        rows = [_split(text, separator) for text in judged]
        values = [[*map(cells.is_value, row)] for row in rows if len(row) > 1 or separator == _ONE_COLUMN]
        rows_with_values[separator] = sum(map(any, values))
        share[separator] = sum(sum(row) / len(row) for row in values)
    best = max(rows_with_values.values())
    if not best:
        raise Invalid(f"{name} is text, but holds no rows of numbers")
    for separator in "\t;|":
        if rows_with_values[separator] > best / 2:
            return separator
    if rows_with_values[_ONE_COLUMN] > best / 2 and not _comma_separates(lines, name, decimal):
        return _ONE_COLUMN
    if 2 * sum(re.search(r"\D,|,\D", text.strip()) is not None for text in judged) > len(judged):
        return ","
    return "," if share[","] >= share[_SPACES] else _SPACES


def _comma_separates(lines: list[str], name: str, decimal: str | None) -> bool:
    """Lines such as 12,5 may be one column or two."""
    pairs = [pair for text in lines if (pair := re.fullmatch(r"\s*(-?\d+),(\d+)\s*", text))]
    others = [text for text in lines if not cells.is_value(text)]
    if any("," in text and all(map(cells.is_value, text.split(","))) for text in others):
        return True
    if not pairs:
        return any("," in text and '"' not in text and cells.is_value(text) for text in lines[-3:]) and bool(
            others and "," in others[-1]
        )
    if decimal:
        return decimal == "."
    if any(pair[1] == "-0" or re.match(r"0\d", pair[2]) for pair in pairs):
        return False
    titles = [text for text in lines[: lines.index(pairs[0].string)] if not cells.is_value(text)]
    if titles:
        return "," in titles[-1]
    if (
        len(pairs) > 2
        and len(steps := set(np.diff([float(pair[1]) for pair in pairs]))) == 1
        and steps != {0}
    ):
        return True
    raise Invalid(
        f"{name}: {show(pairs[0][0].strip())} may be one number or two columns. "
        'Give --decimal "," for one number, or --decimal "." for two columns'
    )


def _first_row(rows: list[Row], name: str) -> int:
    judged = [flags for row in rows[-_JUDGED_LINES:] if any(flags := [*map(cells.is_value, row.cells)])]
    counts = Counter(column for flags in judged for column, flag in enumerate(flags) if flag)
    numeric = [column for column, count in counts.items() if count > len(judged) / 2] or list(counts)

    def share(row: Row, *tests: Callable[[str], bool]) -> float:
        present = [row.cells[column] for column in numeric if column < len(row.cells)]
        return sum(any(test(cell) for test in tests) for cell in present) / len(numeric)

    for place, row in enumerate(rows if numeric else ()):
        values = share(row, cells.is_value)
        is_whole = share(row, cells.is_value, cells.is_missing) == 1
        is_units = any(cell.strip() for cell in row.cells) and _is_units_row([*map(cells.clean, row.cells)])
        if is_units or _names_columns_by_number(row, rows[place + 1 : place + 2]):
            continue
        if values > 0.5 or (values and is_whole):
            return place
        # A damaged first row is still a row, so that it is reported and not taken for the header.
        above = rows[place - 1].cells if place else []
        is_under_header = _filled(above) > max(numeric) and not any(map(cells.is_value, above))
        is_last = all(
            share(later, cells.is_value, cells.is_missing) > 0.5 for later in rows[place + 1 : place + 2]
        )
        could_be_data = share(row, cells.is_value, cells.is_missing, cells.is_damaged_number)
        if is_under_header and is_last and could_be_data >= 0.5 and (values or could_be_data == 1):
            return place
    raise Invalid(f"{name} is text, but holds no rows of numbers")


def _names_columns_by_number(row: Row, following: list[Row]) -> bool:
    """Such as time,1,2,3, or the 0,1,2 that pandas writes."""
    names = [cell.strip() for cell in row.cells[: _filled(row.cells)]]
    is_titled = bool(names) and not cells.is_value(names[0])
    names = names[is_titled:]
    numbered = any(names == [str(first + n) for n in range(len(names))] for first in (0, 1))
    if is_titled:
        return numbered and len(names) > 1
    return numbered and len(names) > 2 and any("." in cell for later in following for cell in later.cells)


def _is_units_row(names: list[str]) -> bool:
    units = r"[\[(]?(|-|[nuµμm]?(V|s|sec)|seconds?|(micro|milli)?volts?|g|bpm|counts?|h*:?mm:ss.*)[\])]?"
    return all(re.fullmatch(units, name, re.IGNORECASE) for name in names)


def _filled(row: Sequence[str]) -> int:
    return next((len(row) - back for back, cell in enumerate(reversed(row)) if cell.strip()), 0)


def _usual(widths: Iterator[int]) -> int:
    return Counter(widths).most_common(1)[0][0]
