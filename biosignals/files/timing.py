"""From time stamps and packet counters to a rate, sample indices and a clock, in flat memory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from biosignals.files.model import Block, Clock, Floats, Integers, split_at_jumps
from biosignals.files.spool import Spool

#: Gives a column, piece by piece, from its start at each call.
Column = Callable[[], Iterator[Floats]]

_JITTERY_GAP_S = 0.5
_RESET_S = 1.0
_SLOW_PERIOD_S = 0.1
_FIT_WINDOW_S = 10.0
_COUNTER_MODULUS = 256
_HIGHEST_INDEX = 2.0**52


@dataclass(frozen=True)
class Pace:
    """How time stamps advance. A step above `gap_s` means lost samples."""

    period_s: float
    gap_s: float
    is_regular: bool
    #: The relative doubt in `period_s`.
    doubt: float

    @property
    def rate_hz(self) -> float:
        """The roundest rate that the stamps cannot tell from their own."""
        rate = 1 / self.period_s
        rounded = (float(step * round(rate / step)) for step in (50, 64, 5, 1))
        return next((r for r in rounded if abs(r - rate) <= rate * self.doubt), float(f"{rate:.7g}"))


@dataclass(frozen=True)
class Timeline:
    """From each of `rows` on, a sample's index is its row plus the entry of `lost`."""

    rows: Integers = field(default_factory=lambda: np.zeros(1, dtype=np.int64))
    lost: Integers = field(default_factory=lambda: np.zeros(1, dtype=np.int64))
    clock: Clock = field(default_factory=Clock)
    notes: tuple[str, ...] = ()

    def indices(self, rows: Integers) -> Integers:
        return rows + self.lost[np.searchsorted(self.rows, rows, "right") - 1]

    def blocks(self, spool: Spool) -> Iterator[Block]:
        for first, values in spool.chunks():
            yield from split_at_jumps(self.indices(np.arange(first, first + len(values))), values)


def measure_pace(stamps: Column) -> Pace | None:
    """None where the stamps do not rise."""
    head = next(_steps(stamps), np.empty(0))[1:]
    rising = head[head > 0]
    if not len(rising) or np.median(head) < 0:
        return None
    usual = float(np.median(rising))
    # Stamps taken on arrival come in bursts: a long step is then made up by short ones, and is no gap.
    jittery = np.mean(head < 0.55 * usual) > 0.001 or np.mean(head > 1.6 * usual) > 0.1
    gap_s = max(_JITTERY_GAP_S, 2.5 * usual) if jittery else 1.6 * usual
    count, total = -1, 0.0
    for steps in _steps(stamps):
        kept = steps[(steps <= gap_s) & (steps > -_RESET_S)]
        count, total = count + len(kept), total + float(kept.sum())
    if count < 1 or total <= 0:
        return None
    low, high = np.percentile(head[head <= gap_s], [10, 90])
    period_s = total / count
    is_regular = period_s < _SLOW_PERIOD_S or (not jittery and high - low <= 0.1 * usual)
    rounding = float(np.ptp(head[head <= gap_s])) / total
    return Pace(period_s, gap_s, bool(is_regular), min(0.02, rounding + (0.003 if jittery else 2e-4)))


def from_stamps(stamps: Column, pace: Pace, rate_hz: float, start_s: float = 0.0) -> Timeline:
    """The first stamp becomes `start_s`. The clock follows the stamps, with their jitter smoothed."""
    gaps, resets, elapsed = _Gaps(), 0, 0.0
    anchors: list[Floats] = []
    window = max(2, round(_FIT_WINDOW_S * rate_hz))
    for steps in _steps(stamps):
        reset = steps <= -_RESET_S
        steps[reset], resets = pace.period_s, resets + int(reset.sum())
        indices = gaps.add(np.where(steps > pace.gap_s, np.maximum(np.rint(steps * rate_hz) - 1, 0), 0))
        times = elapsed + np.cumsum(steps)
        elapsed = float(times[-1])
        splits = (np.diff(indices // window) > 0) | (steps[1:] > max(pace.gap_s, _JITTERY_GAP_S))
        edges = [0, *(np.flatnonzero(splits) + 1).tolist(), len(indices)]
        anchors += [_fit(indices[a:b], times[a:b], pace.period_s, window) for a, b in pairwise(edges)]
    indices_, times_ = np.concatenate(anchors).T
    times_[0] = 0.0
    if np.abs(times_ - indices_ / rate_hz).max() < 0.25 / rate_hz:
        indices_, times_ = np.zeros(1), np.zeros(1)
    clock = Clock(indices_, np.maximum.accumulate(times_) + start_s)
    notes = [f"The time stamps step back {resets} time(s); the samples were kept in order."] if resets else []
    return gaps.timeline(clock, notes)


def irregular(stamps: Column, start_s: float = 0.0) -> Timeline:
    times = np.concatenate(list(stamps()))
    return Timeline(clock=Clock(np.arange(len(times), dtype=np.float64), times - times[0] + start_s))


def counter_step(counts: Floats) -> tuple[int, float]:
    """The usual step of a packet counter, and the share of steps that are the usual one."""
    if len(counts) < 2:
        return 1, 1.0
    steps, seen = np.unique(np.diff(counts) % _COUNTER_MODULUS, return_counts=True)
    return int(steps[seen.argmax()]), float(seen.max() / seen.sum())


def from_counter(counter: Column, step: int, rate_hz: float, stamps: Column | None, wraps: bool) -> Timeline:
    """A counter that `wraps` has eight bits, so a long pause takes its length from the stamps."""
    gaps, repeats = _Gaps(), 0
    waits = _steps(stamps) if stamps else None
    for steps in _steps(counter, first=step):
        steps = steps % _COUNTER_MODULUS if wraps else steps
        backwards = (steps <= 0) | (wraps & (steps > _COUNTER_MODULUS - 8 * step))
        lost = np.where(backwards, 0, np.maximum(np.rint(steps / step) - 1, 0))
        if waits is not None:
            waited = next(waits)
            lost = np.where((steps != step) & (waited > _RESET_S), np.rint(waited * rate_hz) - 1, lost)
        repeats += int(backwards.sum())
        gaps.add(lost)
    notes = [f"The sample counter repeats or steps back {repeats} time(s); those rows were kept."]
    return gaps.timeline(Clock(), notes if repeats else [])


class _Gaps:
    def __init__(self) -> None:
        self._rows = [np.zeros(1, dtype=np.int64)]
        self._lost = [np.zeros(1, dtype=np.int64)]
        self._row = 0
        self._total = 0

    def add(self, lost_before: Floats) -> Integers:
        """Take the number of samples lost before each of the next rows, and give the rows' indices."""
        totals = np.minimum(self._total + np.cumsum(lost_before), _HIGHEST_INDEX).astype(np.int64)
        rows = np.arange(self._row, self._row + len(totals))
        self._rows.append(rows[lost_before > 0])
        self._lost.append(totals[lost_before > 0])
        self._row, self._total = self._row + len(totals), int(totals[-1])
        return rows + totals

    def timeline(self, clock: Clock, notes: list[str]) -> Timeline:
        rows = np.concatenate(self._rows)
        if self._total:
            notes = [*notes, f"{self._total} sample(s) are missing, in {len(rows) - 1} gap(s)."]
        return Timeline(rows, np.concatenate(self._lost), clock, tuple(notes))


def _steps(column: Column, first: float = 0.0) -> Iterator[Floats]:
    """The step to each row from the one before; `first` for the first row."""
    previous = None
    for values in column():
        steps = np.diff(values, prepend=values[0] if previous is None else previous)
        if previous is None:
            steps[0] = first
        previous = values[-1]
        yield steps


def _fit(indices: Integers, times: Floats, period_s: float, window: int) -> Floats:
    """The ends of the line through some stamps, as rows of index and time."""
    x = indices - indices.mean()
    slope = float(x @ (times - times.mean()) / (x @ x)) if len(x) > max(1, window // 2) else period_s
    ends = [0, -1] if len(x) > 1 else [0]
    return np.column_stack([indices[ends], times.mean() + slope * x[ends]])
