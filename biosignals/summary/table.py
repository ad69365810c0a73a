"""Every subject's features on one time grid, as CSV."""

import math
import tempfile
from collections.abc import Iterator

import numpy as np

from biosignals.recording.csv import text_row
from biosignals.summary.spans import Span
from biosignals.summary.study import Summary

_CELLS_AT_ONCE = 1 << 18
_ITEM = np.dtype(np.float32)


def features_table(summary: Summary) -> Iterator[bytes]:
    """A row for each second, which begins at `time_s`. Columns wait in a file until the last is known."""
    length, header = math.ceil(summary.recording.duration_s), ["time_s"]
    # For a phase's column, the text of each number in it.
    texts: list[list[str] | None] = []
    with tempfile.TemporaryFile() as spool:
        for wearer in summary.wearers():
            header.append(f"{wearer.name}/phase")
            texts.append([text_row([span.label])[:-1] for span in wearer.phases.shown])
            spool.write(_span_numbers(wearer.phases.shown, length).tobytes())
            for measure in wearer.ranked():
                for figure, column in measure.grid.columns().items():
                    header.append(f"{wearer.name}/{measure.source.name}/{figure}")
                    texts.append(None)
                    spool.write(column.astype(_ITEM).tobytes())
        yield text_row(header).encode()
        step = max(1, _CELLS_AT_ONCE // len(header))
        for first in range(0, length, step):
            count = min(step, length - first)
            columns = [list(map(str, range(first, first + count)))]
            for number, labels in enumerate(texts):
                spool.seek((number * length + first) * _ITEM.itemsize)
                values = np.frombuffer(spool.read(count * _ITEM.itemsize), _ITEM).tolist()
                columns.append([_cell(value, labels) for value in values])
            yield "".join(",".join(row) + "\n" for row in zip(*columns, strict=True)).encode()


def _span_numbers(spans: list[Span], length: int) -> np.typing.NDArray[np.float32]:
    """The span that holds the middle of each second."""
    numbers = np.searchsorted([span.start_s for span in spans], np.arange(length) + 0.5, "right") - 1
    return np.where(numbers < 0, np.nan, numbers).astype(np.float32)


def _cell(value: float, labels: list[str] | None) -> str:
    if not math.isfinite(value):
        return ""
    return f"{value:.6g}" if labels is None else labels[int(value)]
