"""Rows of numbers that move to a temporary file once they are many, so that memory stays flat."""

import os
import tempfile
import weakref
from collections.abc import Iterator

import numpy as np

from biosignals.files.model import BLOCK_VALUES, Floats
from schemas.errors import Unavailable

_MEMORY_BYTES = 4 << 20


class ByteSpool:
    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_MEMORY_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def append(self, data: bytes) -> None:
        try:
            self._file.seek(0, os.SEEK_END)
            self._file.write(data)
            self._file.flush()
        except OSError as error:
            raise Unavailable(
                f"A working file in {tempfile.gettempdir()} cannot be written: {error.strerror}. "
                "Set TMPDIR to a folder with room."
            ) from None

    def read(self, start: int, count: int) -> bytes:
        self._file.seek(start)
        return self._file.read(count)

    def lines(self) -> Iterator[bytes]:
        self._file.seek(0)
        while line := self._file.readline():
            yield line


class Spool:
    def __init__(self, columns: int) -> None:
        self.columns = columns
        self.rows = 0
        self._bytes = ByteSpool()

    def append(self, values: Floats) -> None:
        self._bytes.append(np.ascontiguousarray(values, dtype=np.float64).tobytes())
        self.rows += len(values)

    def chunks(self, most_rows: int = BLOCK_VALUES) -> Iterator[tuple[int, Floats]]:
        """Rows, with the number of the first."""
        step, row_bytes = max(1, min(most_rows, BLOCK_VALUES // self.columns)), 8 * self.columns
        for first in range(0, self.rows, step):
            data = bytearray(self._bytes.read(first * row_bytes, step * row_bytes))
            yield first, np.frombuffer(data, dtype=np.float64).reshape(-1, self.columns)
