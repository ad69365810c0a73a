"""Tables of text: OpenBCI GUI, BrainFlow, muse-lsl, Polar and plain CSV. One pass parses and spools them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from biosignals.files import cells, timing
from biosignals.files.dialects import Plan, plan_table
from biosignals.files.model import Clock, Floats, Marker, Options, SignalFile, Stream
from biosignals.files.spool import Spool
from biosignals.files.table import Row, Table
from biosignals.files.timing import Column, Pace, Timeline
from biosignals.files.units import SECONDS
from biosignals.text import read_lines
from schemas.errors import Invalid, show

_BATCH_CELLS = 50_000
_DAY_S = 86_400.0
_SAME_RATE = 0.03


@dataclass
class _Run:
    """Rows that carry one label in a marker column."""

    row: int
    label: str
    count: int = 1


def read_delimited(path: Path, options: Options) -> SignalFile:
    notes: list[str] = []
    size = path.stat().st_size
    with path.open("rb") as source:
        table = Table(
            read_lines(source, path.name, notes.append, encoding=options.encoding), path.name, options.decimal
        )
        plan = plan_table(table, options)
        notes += plan.notes
        values, stamps, counts = Spool(len(plan.channels)), Spool(1), Spool(1)
        runs: dict[int, list[_Run]] = {column: [] for column in plan.markers}
        rows = _whole_rows(table, plan, path, options, notes)
        while batch := list(islice(rows, max(1, _BATCH_CELLS // table.width))):
            for column, found in runs.items():
                _extend_runs(found, batch, column, values.rows)
            block = np.column_stack([table.numbers(batch, column) for column in plan.channels])
            values.append(np.where(np.isfinite(block), block, np.nan))
            for wanted, spool in ((plan.time, stamps), (plan.counter, counts)):
                if wanted is not None:
                    spool.append(_positions(table, batch, wanted))
            options.progress(source.tell() / size)
    if not values.rows:
        raise Invalid(f"{path.name} has a header and no samples")

    is_clock = plan.time is not None and table.is_clock(plan.time)
    times = partial(_column, stamps, is_clock) if stamps.rows else None
    if plan.is_intervals and options.rate_hz is None:
        rate_hz, timeline = 0.0, _interval_timeline(plan, times, values)
    else:
        counter = partial(_column, counts, False) if counts.rows else None
        rate_hz, timeline = _timeline(path, plan, options, times, counter, notes)
    channels = tuple(plan.channels.values())
    stream = Stream(
        plan.name, rate_hz, values.rows, channels, partial(timeline.blocks, values), timeline.clock
    )
    markers = sorted(_marker(run, stream, timeline) for found in runs.values() for run in found)
    return SignalFile(path, plan.format, (stream,), tuple(markers), (*notes, *timeline.notes))


def _whole_rows(table: Table, plan: Plan, path: Path, options: Options, notes: list[str]) -> Iterator[Row]:
    """The rows of samples. Only a repeated header, and text after the last row, are passed over."""
    columns = [*plan.channels, *(column for column in (plan.time, plan.counter) if column is not None)]
    needed, width = max(columns) + 1, table.width
    narrowest = min((len(row.cells) for row in table.head if row.is_ended), default=0)
    first_title = table.header[0] if table.header else None
    remark: Row | None = None
    for row in islice(table.rows(), plan.skipped_rows, None):
        count = len(row.cells)
        if not row.cells or not row.cells[0][-1:].isdigit():
            if width > 1 and not any(row.cells):
                continue
            if (
                count
                and first_title == cells.clean(row.cells[0])
                and table.header == [*map(cells.clean, row.cells)]
            ):
                continue
            if _is_remark(row) and (row.is_ended or len("".join(row.cells)) > 2):
                remark = remark or row
                continue
        if remark:
            text = " ".join(remark.cells).strip()
            raise Invalid(f"{path.name}, line {remark.line}: {show(text)} is not a row of numbers")
        if not row.is_ended and (count < narrowest or row.cells[-1].strip() in ("-", "+")):
            cause = f"its last line, {row.line}, ends in column {count} of {max(width, count)}"
            notes.append(options.accept_cut(path, cause))
        elif count < needed or (count > width and not plan.is_ragged and "".join(row.cells[width:]).strip()):
            raise Invalid(
                f"{path.name}, line {row.line}: {count} column(s), where the table has {max(width, needed)}"
            )
        else:
            yield row
    if remark:
        notes.append(f"The text from line {remark.line} on is not part of the table, and was left out.")


def _is_remark(row: Row) -> bool:
    return not any(map(cells.is_value, row.cells)) and not all(map(cells.is_missing, row.cells))


def _positions(table: Table, rows: list[Row], column: int) -> Floats:
    found = table.clock_times(rows, column) if table.is_clock(column) else table.numbers(rows, column)
    usable = np.abs(found) < 1e30
    if not usable.all():
        raise table.error(rows[int(usable.argmin())], column, "does not say when the sample was taken")
    return found


def _extend_runs(runs: list[_Run], rows: list[Row], column: int, first: int) -> None:
    labels: dict[str, str] = {}
    for number, row in enumerate(rows, first):
        cell = row.cells[column] if column < len(row.cells) else ""
        if cell not in labels:
            labels[cell] = _label(cell)
        if not (label := labels[cell]):
            continue
        if runs and runs[-1].label == label and runs[-1].row + runs[-1].count == number:
            runs[-1].count += 1
        else:
            runs.append(_Run(number, label))


def _label(cell: str) -> str:
    """Empty for a cell that marks nothing. 1.000000 is the marker 1."""
    code = cells.parse_number(cell.strip("[] "))
    if code is None:
        return cells.clean(cell)
    return f"{code:.15g}" if code and np.isfinite(code) else ""


def _marker(run: _Run, stream: Stream, timeline: Timeline) -> Marker:
    first, last = timeline.indices(np.array([run.row, run.row + run.count - 1])).tolist()
    start, end = stream.time_at([first, last + 1]).tolist()
    return Marker(round(start, 9), run.label, round(end - start, 9) if run.count > 1 else 0.0)


def _column(spool: Spool, is_clock: bool) -> Iterator[Floats]:
    """A time of day goes on counting after midnight."""
    previous, days = None, 0
    for _, chunk in spool.chunks():
        values = chunk[:, 0]
        if is_clock:
            steps = np.diff(values, prepend=values[0] if previous is None else previous)
            passed = days + np.cumsum((steps < -_DAY_S / 2) & (values < _DAY_S))
            previous, days = values[-1], passed[-1]
            values = values + passed * _DAY_S
        yield values


def _scaled(times: Column, tick_s: float) -> Column:
    origin = next(times())[0]
    return lambda: ((piece - origin) * tick_s for piece in times())


def _interval_timeline(plan: Plan, times: Column | None, values: Spool) -> Timeline:
    if times:
        start_s = float(next(times())[0]) if plan.keeps_origin else 0.0
        return timing.irregular(_scaled(times, plan.tick_s or 1.0), start_s)
    intervals = np.nan_to_num(np.concatenate([chunk[:, 0] for _, chunk in values.chunks()]))
    unit = next(iter(plan.channels.values())).unit
    tick_s = SECONDS.get(unit) or (1e-3 if np.median(intervals) > 50 else 1.0)
    return Timeline(clock=Clock(np.arange(values.rows, dtype=np.float64), np.cumsum(intervals) * tick_s))


def _timeline(
    path: Path, plan: Plan, options: Options, times: Column | None, counter: Column | None, notes: list[str]
) -> tuple[float, Timeline]:
    rate_hz = options.rate_hz or plan.rate_hz
    if options.rate_hz and plan.rate_hz and options.rate_hz != plan.rate_hz:
        notes.append(f"The file states {plan.rate_hz:g} Hz, and was read at {options.rate_hz:g} Hz.")
    tick_s = plan.tick_s or (_guess_tick(times, rate_hz, notes) if times else None)
    start_s = float(next(times())[0]) if times and plan.keeps_origin else 0.0
    stamps = _scaled(times, tick_s) if times and tick_s else None
    pace = timing.measure_pace(stamps) if stamps else None
    if rate_hz is None:
        if stamps and pace and not pace.is_regular:
            notes.append("The samples come at no regular rate. --rate reads them as if they did.")
            return 0.0, timing.irregular(stamps, start_s)
        rate_hz = _measured_rate(path, plan, pace, notes)
    elif pace and abs(pace.period_s * rate_hz - 1) > _SAME_RATE:
        notes.append(f"The time stamps show {1 / pace.period_s:.4g} rows a second, and not {rate_hz:g}.")
        if options.rate_hz:
            stamps, pace = None, None

    if counter:
        step, share = timing.counter_step(next(counter()))
        if step and (share >= 0.9 or not plan.counter_wraps):
            wraps = plan.counter_wraps or float(next(counter()).max()) < 256
            return rate_hz, timing.from_counter(counter, step, rate_hz, stamps, wraps)
        notes.append(
            f"The sample counter is out of step in {1 - share:.0%} of the rows: packets were lost, repeated "
            "or reordered. Every row was kept, in the file's order."
        )
    return rate_hz, timing.from_stamps(stamps, pace, rate_hz, start_s) if stamps and pace else Timeline()


def _guess_tick(times: Column, rate_hz: float | None, notes: list[str]) -> float | None:
    """For a time column that names no unit. Steps such as 4 may be milliseconds, or seconds."""
    steps = np.diff(next(times()))
    usual = float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0
    if rate_hz:
        ticks = (1.0, 1e-3, 1e-6, 1e-9, 1 / rate_hz)
        return next((tick for tick in ticks if 0.6 < usual * tick * rate_hz < 1.6), None)
    if 0 < usual < 0.1:
        notes.append("The time column names no unit, and was read as seconds.")
        return 1.0
    return None


def _measured_rate(path: Path, plan: Plan, pace: Pace | None, notes: list[str]) -> float:
    if pace is None:
        cause = "" if plan.time is None else ", and its time column names no unit or does not rise"
        raise Invalid(f"{path.name} states no sample rate{cause}. Give the rate in Hz with --rate.")
    near = [rate for rate in plan.device_rates_hz if abs(pace.period_s * rate - 1) <= _SAME_RATE]
    if not near and len(plan.device_rates_hz) > 1:
        raise Invalid(
            f"{path.name} states no sample rate, and its time stamps show {1 / pace.period_s:.4g} rows a "
            "second, which no such board has. Give the rate in Hz with --rate."
        )
    rate_hz = min(near, key=lambda rate: abs(pace.period_s * rate - 1), default=pace.rate_hz)
    notes.append(f"The rate, {rate_hz:g} Hz, comes from the time stamps; --rate states another.")
    return rate_hz
