"""What each column of a table means, by the program that wrote it."""

import re
from dataclasses import dataclass, field

import numpy as np

from biosignals.files import cells
from biosignals.files.model import HIGHEST_RATE_HZ, Channel, Floats, Options
from biosignals.files.table import Table
from biosignals.files.timing import counter_step
from biosignals.files.units import SECONDS, microvolts_per, plain_unit, split_unit
from schemas.errors import Invalid

_TIME = re.compile(
    r"((elapsed|phone|sensor|unix|lsl|rel|relative|date|local|system)[ _]?)?time([ _]?stamps?)?"
    r"|t|ts|zeit|temps|tiempo|seconds?|secs?|ms|millis|milliseconds",
    re.IGNORECASE,
)
_INDEX = re.compile(r"index|idx|n|no\.?|#|unnamed: 0|counter|sample([ _]?(#|no\.?|number|index))?", re.I)
_MARKER = re.compile(r"(marker|event|trigger|stim|label|annotation|phase)s?([ _]?(\d+|channel))?", re.I)
_INTERVAL = re.compile(r"(rr|r-r|ibi|nn|pp)i?([ _-]?intervals?)?(_m?s)?", re.IGNORECASE)
_STATED_RATE = re.compile(
    r"""\b(?:sampl(?:e|ing)[ _]?(?:rate|freq\w*)|srate|fs|rate_hz)(?: ?[\[(_]Hz[\])]?)?"""
    r"""[ \t"']*[=:,;\t ][ \t"']*"""
    r"(\d+(?:[.,]\d+)*) ?(k?)",
    re.IGNORECASE,
)
_STATED_UNIT = re.compile(r"\bunits?[ \t]*[=:,;\t][ \t]*(\w+)", re.IGNORECASE)
# Columns in a BrainFlow file, and how many of them, after the counter, are biopotentials.
_BRAINFLOW_CHANNELS = {7: 4, 8: 4, 15: 4, 24: 8, 32: 16}
_BOARD_RATES_HZ = (125.0, 200.0, 250.0, 256.0, 500.0, 1000.0, 1600.0, 2000.0, 4000.0, 8000.0, 16000.0)
_OPENBCI_EXG = re.compile(r"exg channel (\d{1,3})")
_MUSE_SITES = {"tp9", "af7", "af8", "tp10"}
_POLAR_RATE_HZ = 130.0
_YEAR_2001_S = 1e9


@dataclass
class Plan:
    """`channels` is by column. `tick_s` is one unit of the time column, where that is known."""

    format: str
    channels: dict[int, Channel]
    name: str = "signals"
    time: int | None = None
    tick_s: float | None = None
    #: Whether the time column counts from a start that markers elsewhere share.
    keeps_origin: bool = False
    counter: int | None = None
    counter_wraps: bool = False
    markers: list[int] = field(default_factory=list)
    rate_hz: float | None = None
    #: The rates that such a device has. Stamps that come near one of them mean that one.
    device_rates_hz: tuple[float, ...] = ()
    is_intervals: bool = False
    #: Whether rows may carry further columns of no interest.
    is_ragged: bool = False
    skipped_rows: int = 0
    notes: list[str] = field(default_factory=list)


def plan_table(table: Table, options: Options) -> Plan:
    if re.search(r"%\s*OpenBCI", table.above) or "exg channel 0" in map(str.lower, table.header):
        return _openbci(table)
    if not table.header:
        return _brainflow(table, options) or _beat_intervals(table, options) or _unnamed(table)
    plan = _named(table)
    if plan.time is None and plan.rate_hz is None and not any(c.unit for c in plan.channels.values()):
        # What stands above the rows may be a title, and no header.
        return _brainflow(table, options) or _beat_intervals(table, options) or plan
    labels = {channel.label.lower() for channel in plan.channels.values()}
    if labels >= _MUSE_SITES and "timestamps" in map(str.lower, table.header):
        plan.format, plan.name, plan.tick_s, plan.device_rates_hz = "muse-lsl CSV", "exg", 1.0, (256.0,)
        plan.channels = {column: Channel(c.label, c.unit or "uV") for column, c in plan.channels.items()}
    elif "ecg" in labels and labels <= {"ecg", "hr", "rr"} and plan.tick_s == 1e-9:
        _as_polar(table, plan, options)
    return plan


def _openbci(table: Table) -> Plan:
    plan = Plan("OpenBCI GUI text", {}, "exg", rate_hz=_stated_rate(table), is_ragged=True)
    plan.device_rates_hz = _BOARD_RATES_HZ
    titles = [title.lower() for title in table.header]
    named = {int(found[1]): n for n, title in enumerate(titles) if (found := _OPENBCI_EXG.fullmatch(title))}
    if named:
        plan.channels = {named[number]: Channel(f"EXG{number}", "uV") for number in sorted(named)}
    elif stated := re.search(r"Number of channels\W*([1-9]\d{0,2})", table.above):
        plan.channels = _exg(int(stated[1]))
    else:
        count = 16 if table.width > 16 else 8 if table.width > 8 and plan.rate_hz != 200 else 4
        plan.channels = _exg(count)
        plan.notes.append(f"The file states no channel count. Its {table.width} columns mean {count}.")
    # Version 5 can write a row of zeros where the column names belong.
    is_zero = all(cells.is_missing(cell) or cells.parse_number(cell) == 0 for cell in table.head[0].cells)
    if is_zero and not table.header and "Board" in table.above:
        plan.skipped_rows = 1
    for column in set(range(table.width)) - set(plan.channels):
        if table.is_numeric(column) and (tick_s := _unix_tick(table.sample(column)[plan.skipped_rows :])):
            plan.time, plan.tick_s = column, tick_s
    plan.markers = [column for column, title in enumerate(titles) if _MARKER.fullmatch(title)]
    if len(plan.channels) >= 8:  # A Ganglion numbers packets of two samples.
        plan.counter = next((column for column, title in enumerate(titles) if _INDEX.fullmatch(title)), 0)
        plan.counter_wraps = True
    return plan


def _brainflow(table: Table, options: Options) -> Plan | None:
    count, time = _BRAINFLOW_CHANNELS.get(table.width), table.width - 2
    if count is None or _unix_tick(table.sample(time)) != 1.0:
        return None
    plan = Plan("BrainFlow", _exg(count), "exg", time, 1.0, markers=[time + 1])
    plan.device_rates_hz = _BOARD_RATES_HZ
    if count >= 8:
        plan.counter, plan.counter_wraps = 0, True
    if count == 16 and counter_step(table.sample(0))[0] == 2 and options.rate_hz is None:
        plan.rate_hz = 125.0
        plan.notes.append(
            "The file states no rate. 32 columns and a counter that steps by 2 mean a Cyton with Daisy, "
            "at 125 Hz; --rate states another."
        )
    return plan


def _beat_intervals(table: Table, options: Options) -> Plan | None:
    """Two columns, where the second, taken as milliseconds, adds up to the seconds in the first."""
    if table.width != 2 or options.rate_hz is not None:
        return None
    times, intervals = table.sample(0), table.sample(1)
    if len(times) < 3 or len(times) != len(intervals) or not 250 <= np.median(intervals) <= 2500:
        return None
    if not 0.8 < (times[-1] - times[0]) / (intervals[1:].sum() / 1000 or 1) < 1.25:
        return None
    plan = Plan("Beat intervals", {1: Channel("ibi", options.unit or "ms")}, "ibi", 0, 1.0, True)
    plan.is_intervals = True
    if options.unit is None:
        plan.notes.append(
            "The file states no units. Column 2 adds up to the seconds in column 1, so it was read as beat "
            "intervals in ms; --rate and --unit state otherwise."
        )
    return plan


def _unnamed(table: Table) -> Plan:
    plan = Plan("CSV", {}, rate_hz=_stated_rate(table))
    for column in range(table.width):
        values = table.sample(column)
        steps = np.diff(values)
        rises_evenly = column == 0 and len(steps) > 1 and 0 < steps.min() > np.median(steps) / 2
        if table.width > 1 and rises_evenly and np.median(steps) == 1 and not _unix_tick(values):
            plan.counter = column
            plan.notes.append("The file has no header. Column 1 was read as the sample number.")
        elif plan.time is None and table.width > 1 and (rises_evenly or _is_time(table, column)):
            plan.time, plan.tick_s = column, 1.0 if table.is_clock(column) else _unix_tick(values)
            plan.notes.append(f"The file has no header. Column {column + 1} was read as the time.")
        elif not table.is_numeric(column):
            plan.notes.append(f"Column {column + 1} holds text, and was left out.")
        elif len(values):
            plan.channels[column] = Channel(f"ch{len(plan.channels) + 1}", _stated_unit(table))
    return _checked(table, plan)


def _named(table: Table) -> Plan:
    plan = Plan("CSV", {}, rate_hz=_stated_rate(table))
    times: list[tuple[int, int, float | None]] = []
    for column in range(table.width):
        title = table.header[column] if column < len(table.header) else ""
        label, unit = split_unit(title)
        unit = plain_unit(unit or "".join(table.units_row[column : column + 1]))
        values, stem = table.sample(column), re.sub(r"[ _/](s|sec|[mnuµ]s)$", "", label, flags=re.IGNORECASE)
        # A later column T, or one in another unit, measures something else.
        is_time = _TIME.fullmatch(stem) and (stem != "T" or not column) and unit.lower() in ("", *SECONDS)
        if table.is_clock(column):
            times.append((1, column, 1.0))
        elif is_time and len(values) and values[-1] >= values[0]:
            tick_s = SECONDS.get(unit.lower()) or SECONDS.get(stem.lower()) or _unix_tick(values)
            times.append((0 if tick_s else 2, column, tick_s))
        elif is_time and len(values) > 2 and (np.diff(values) <= 0).all():
            raise Invalid(f"{table.name}: the times in column {title} fall. Sort the rows by time")
        elif is_time and not table.is_numeric(column):
            times.append((3, column, None))  # If it is the only one, its first cell is reported.
        elif _MARKER.fullmatch(label) and not unit:
            plan.markers.append(column)
        elif (_INDEX.fullmatch(label) or (column == 0 and not label)) and _counts(values) and table.width > 1:
            plan.counter = column
        elif not table.is_numeric(column):
            plan.notes.append(f"Column {title or column + 1} holds text, and was left out.")
        elif label or len(values):
            plan.channels[column] = Channel(label or f"ch{column + 1}", unit or _stated_unit(table))
    if times:
        _, plan.time, plan.tick_s = min(times)
        plan.keeps_origin = table.header[:2] == ["time_s", "index"]
        plan.counter = None
    plan.is_intervals = all(_INTERVAL.fullmatch(channel.label) for channel in plan.channels.values())
    return _checked(table, plan)


def _as_polar(table: Table, plan: Plan, options: Options) -> None:
    """ECGLogger and Polar Sensor Logger. The former adds a heart rate to some rows, and names no unit."""
    column, channel = next(item for item in plan.channels.items() if item[1].label.lower() == "ecg")
    unit = channel.unit or options.unit
    if not unit:
        unit = "mV" if np.abs(table.sample(column)).max(initial=0) < 25 else "uV"
        plan.notes.append(
            f"The file states no unit. The size of its values means {unit}; --unit states another."
        )
    plan.format, plan.name, plan.channels = "Polar CSV", "exg", {column: Channel("ecg", unit)}
    plan.device_rates_hz = (_POLAR_RATE_HZ,)


def _checked(table: Table, plan: Plan) -> Plan:
    if not plan.channels:
        raise Invalid(
            f"{table.name} has no column of signal values. If it lists markers, give it with --events."
        )
    return plan


def _exg(count: int) -> dict[int, Channel]:
    return {1 + number: Channel(f"EXG{number}", "uV") for number in range(count)}


def _stated_rate(table: Table) -> float | None:
    found = _STATED_RATE.search(table.above)
    if not found or cells.could_be_grouped(found[1]):
        return None
    rate = (cells.parse_number(found[1]) or 0.0) * (1000 if found[2] else 1)
    return rate if 1e-6 <= rate <= HIGHEST_RATE_HZ else None


def _stated_unit(table: Table) -> str:
    found = _STATED_UNIT.search(table.above)
    return found[1] if found and microvolts_per(found[1]) else ""


def _unix_tick(values: Floats) -> float | None:
    """The length of a tick, if the values can be Unix times of this century."""
    for tick_s in (1.0, 1e-3, 1e-6, 1e-9):
        if len(values) and values.min() * tick_s >= 0.5 * _YEAR_2001_S and values.max() * tick_s < 4.2e9:
            return tick_s if values[-1] >= values[0] else None
    return None


def _is_time(table: Table, column: int) -> bool:
    values = table.sample(column)
    return table.is_clock(column) or (
        _unix_tick(values) is not None and int((np.diff(values) < 0).sum()) < 0.1 * len(values)
    )


def _counts(values: Floats) -> bool:
    return len(values) < 3 or float(np.median(np.diff(values))) == 1
