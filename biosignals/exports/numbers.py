"""Tables of numbers as text. Working a digit at a time over whole columns is far quicker than `%`."""

import itertools
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from biosignals.clock.refit import Floats

_FIXED = re.compile(r"%\.(\d+)f")
_EXACT = 2.0**50


def number_rows(table: Floats, formats: Sequence[str], delimiter: str) -> bytes:
    """As the `%` formats would write it, but that a value half-way may round either way in its last digit."""
    fixed = [int(found[1]) for each in formats if (found := _FIXED.fullmatch(each))]
    if len(fixed) < len(formats) or not np.all(np.abs(table).max(axis=0) < _EXACT / 10.0 ** np.array(fixed)):
        row = delimiter.join(formats) + "\n"
        return ((row * len(table)) % tuple(table.ravel().tolist())).encode()
    cells, at = [], 0
    for decimals, alike in itertools.groupby(fixed):
        count = len(list(alike))
        cells.append(_cells(table[:, at : at + count], decimals, delimiter))
        at += count
    rows = np.concatenate(cells, axis=1)
    rows[:, -1] = ord("\n")
    return rows.tobytes().translate(None, b"\0")


def _cells(values: Floats, decimals: int, delimiter: str) -> NDArray[np.uint8]:
    """A row of characters for each row of values. Every cell is equally wide, with 0 where it has nothing."""
    rest = np.rint(np.abs(values) * 10.0**decimals).astype(np.uint64)
    digits = max(decimals + 1, len(str(rest.max())))
    places = np.zeros((digits + 3, *values.shape), np.uint8)
    places[0] = np.signbit(values) * np.uint8(ord("-"))
    places[-1] = ord(delimiter)
    if decimals:
        places[-2 - decimals] = ord(".")
    for digit in range(digits):
        ahead = rest // 10
        character = (rest - ahead * 10).astype(np.uint8) + ord("0")
        places[-2 - digit - (digit >= decimals)] = character * (rest > 0) if digit > decimals else character
        rest = ahead
    return places.transpose(1, 2, 0).reshape(len(values), -1)
