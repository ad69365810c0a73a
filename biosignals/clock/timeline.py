"""One stream's samples, each given its index and a time on the agent's clock."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from biosignals.clock.envelope import RunningFit
from biosignals.clock.wraps import Run, WrapFinder, split_at_gaps
from schemas.streams import Gap

_STAMP_TOLERANCE_S = 0.015
_STAMP_JUMP_S = 2.0
_EARLY_S = 0.1
_LATE_S = 1.0
_LATE_FOR_S = 5.0


@dataclass(slots=True)
class Placed:
    index: int
    counts: NDArray[Any]
    arrived_s: float
    #: The index of its segment's first sample.
    segment: int
    fit: RunningFit
    gap: Gap | None


class Timeline:
    """A lost sample uses up its index. A restart or a jump of a clock starts a new segment."""

    def __init__(self, rate_hz: float, flag: Callable[[str], None], index: int = 0) -> None:
        self.rate_hz = rate_hz
        #: Of the next sample.
        self.index = index
        self.fit: RunningFit | None = None
        self._flag = flag
        self._segment = index
        self._wraps: WrapFinder | None = None
        self._counter: int | None = None
        self._stamp_s: float | None = None
        self._odd_stamp_s: float | None = None
        self._late_since: tuple[float, float] | None = None
        self._told_lost = 0
        self._gap: Gap | None = None
        self._outage: tuple[float, str] | None = None

    @property
    def held(self) -> int:
        """How many indices the samples that have arrived, and are not placed yet, will use at least."""
        return self._wraps.held_span if self._wraps else 0

    def mark_segment(self) -> None:
        """Start a new segment with the sample clock running on."""
        self._segment = self.index

    def accept(
        self,
        counts: NDArray[Any],
        arrived_s: float,
        counters: NDArray[Any] | None = None,
        modulus: int = 0,
        stamp_s: float | None = None,
    ) -> list[Placed]:
        runs = [Run(counts, arrived_s)]
        if counters is not None:
            runs = split_at_gaps(counts, counters, modulus, self._counter, arrived_s)
            self._counter = int(counters[-1])
        elif stamp_s is not None:
            runs[0].lost = self._lost_by_stamp(stamp_s, len(counts), arrived_s)
        runs[0].lost += self._told_lost
        self._told_lost = 0
        if self.fit is None:
            return self._begin(runs)
        end = self.index + self.held
        for run in runs:
            end += run.lost + len(run.counts)
            run.late_s = arrived_s - self.fit.time_of(end - 1)
        if self._clock_jumped(runs[-1]):
            placed = self._end_segment()
            for run in runs:
                run.lost = 0
            return placed + self._begin(runs)
        if modulus:
            self._wraps = self._wraps or WrapFinder(self.rate_hz, modulus)
            runs = self._wraps.feed(runs)
        return [self._place(run, self.fit) for run in runs]

    def lose(self, count: int) -> None:
        """The driver knows that this many samples are missing before the next."""
        self._told_lost += max(count, 0)

    def skip(self, count: int, place: str = "radio", estimated: bool = False) -> None:
        """Use up the indices of lost samples now."""
        if count > 0:
            self.index += count
            before = self._gap or Gap(0, place)
            self._gap = Gap(before.count + count, before.place, before.estimated or estimated)

    def take_irregular(self, count: int) -> tuple[int, Gap | None]:
        """The first index of the next samples of a stream with no rate, and what was lost before them."""
        self.skip(self._told_lost)
        index, gap = self.index, self._gap
        self.index, self._gap, self._told_lost = index + count, None, 0
        return index, gap

    def interrupt(self) -> list[Placed]:
        """The link failed. What the device takes until samples come again is lost."""
        fit, placed = self.fit, self._restart()
        if fit:
            self._outage = (fit.time_of(self.index), "radio")
        return placed

    def resume_after(self, last_s: float) -> None:
        """An earlier agent's last sample was taken at this time, while the device was streaming."""
        self._outage = (last_s + 1 / self.rate_hz, "agent")

    def pause(self, now_s: float) -> list[Placed]:
        """The stream was stopped on purpose, so nothing is lost from now on."""
        placed = self._restart()
        self._close_outage(now_s)
        return placed

    def _restart(self) -> list[Placed]:
        self._counter = self._stamp_s = self._odd_stamp_s = None
        self._told_lost = 0
        return self._end_segment()

    def _end_segment(self) -> list[Placed]:
        placed = (
            [self._place(run, self.fit) for run in self._wraps.flush()] if self._wraps and self.fit else []
        )
        self.fit = self._wraps = self._late_since = None
        return placed

    def _begin(self, runs: list[Run]) -> list[Placed]:
        self.skip(0 if self._outage else runs[0].lost)
        runs[0].lost = 0
        span, arrived_s = sum(run.lost + len(run.counts) for run in runs), runs[-1].arrived_s
        self._close_outage(arrived_s - (span - 1) / self.rate_hz)
        self._segment = self.index
        self.fit = RunningFit(self.rate_hz, self.index + span - 1, arrived_s)
        return [self._place(run, self.fit) for run in runs]

    def _close_outage(self, until_s: float) -> None:
        if self._outage:
            since_s, place = self._outage
            self._outage = None
            self.skip(round((until_s - since_s) * self.rate_hz), place, estimated=True)

    def _place(self, run: Run, fit: RunningFit) -> Placed:
        if run.lost:
            self.skip(run.lost, estimated=run.estimated)
        placed = Placed(self.index, run.counts, run.arrived_s, self._segment, fit, self._gap)
        self.index += len(run.counts)
        self._gap = None
        fit.add(self.index - 1, run.arrived_s)
        return placed

    def _clock_jumped(self, run: Run) -> bool:
        if run.late_s < -_EARLY_S and self.fit and self.fit.settled:
            self._flag(f"samples came {-run.late_s:.3f} s before their time, so a new segment starts")
            return True
        if run.late_s < _LATE_S or self._wraps:
            self._late_since = None
        elif self._late_since is None or run.late_s < self._late_since[1] - _EARLY_S:
            self._late_since = (run.arrived_s, run.late_s)
        elif run.arrived_s - self._late_since[0] > _LATE_FOR_S:
            self._flag(f"samples stay {run.late_s:.1f} s late, so a new segment starts")
            return True
        return False

    def _lost_by_stamp(self, stamp_s: float, count: int, arrived_s: float) -> int:
        previous_s, odd_s = self._stamp_s, self._odd_stamp_s
        self._stamp_s, self._odd_stamp_s = stamp_s, None
        if previous_s is None or self.fit is None:
            return 0
        duration_s = count / self.rate_hz
        missing_s = stamp_s - previous_s - duration_s
        late_s = arrived_s - self.fit.time_of(self.index + count - 1)
        if -_STAMP_JUMP_S < missing_s < max(late_s, 0) + _STAMP_JUMP_S:
            return (
                round(missing_s * self.rate_hz)
                if missing_s > max(_STAMP_TOLERANCE_S, 1.5 / self.rate_hz)
                else 0
            )
        if odd_s is not None and abs(stamp_s - odd_s - duration_s) < _STAMP_JUMP_S:
            self._flag(f"the device's clock jumped by {missing_s:.1f} s, so a new segment starts")
            self._end_segment()
        else:
            self._flag(f"a time stamp is {missing_s:.1f} s off, and is ignored")
            self._stamp_s, self._odd_stamp_s = previous_s + duration_s, stamp_s
        return 0
