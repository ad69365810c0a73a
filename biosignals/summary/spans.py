"""Which phase a subject was in, and when their biopotentials were blanked."""

import bisect
import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from biosignals.detectors.base import Floats
from biosignals.loops.limits import blank_s
from biosignals.summary.figures import WHOLE
from schemas.base import Json
from schemas.errors import validate
from schemas.protocols import BREAKS
from schemas.stimulation import Limits, Output

#: Where a train's event does not say when it began, it is taken to be this long before the event.
_CONFIRMED_WITHIN_S = 0.05


class Span(NamedTuple):
    label: str
    start_s: float
    end_s: float

    def overlap_s(self, from_s: float, to_s: float) -> float:
        return max(0.0, min(to_s, self.end_s) - max(from_s, self.start_s))


class Phases:
    """One subject's. Time before the first phase, and in a protocol's breaks, belongs to none."""

    def __init__(self, events: Sequence[Json], subject: str | None, duration_s: float) -> None:
        begun = [
            (min(max(event["time_s"], 0.0), duration_s), event["label"])
            for event in events
            if event["type"] == "phase" and event["subject"] in (None, subject)
        ] or [(0.0, WHOLE)]
        #: With the breaks.
        self.shown: list[Span] = []
        for (start_s, label), (end_s, _) in itertools.pairwise([*begun, (duration_s, "")]):
            if self.shown and self.shown[-1].label == label:
                start_s = self.shown.pop().start_s
            if end_s > start_s:
                self.shown.append(Span(label, start_s, end_s))
        self.spans = [span for span in self.shown if span.label not in BREAKS]
        self.by_label: dict[str, list[Span]] = {}
        for span in self.spans:
            self.by_label.setdefault(span.label, []).append(span)
        self._starts = [span.start_s for span in self.spans]
        self._ends = [span.end_s for span in self.spans]

    def between(self, from_s: float, to_s: float) -> list[Span]:
        return self.spans[bisect.bisect_right(self._ends, from_s) : bisect.bisect_right(self._starts, to_s)]

    def cut(self, times_s: Floats, margin_s: float = 0.0) -> Iterator[tuple[str, slice]]:
        """The part of some rising times that lies in each phase, and at least `margin_s` from its ends."""
        for span in self.between(times_s[0], times_s[-1]) if len(times_s) else ():
            low, high = np.searchsorted(times_s, (span.start_s + margin_s, span.end_s - margin_s))
            if low < high:
                yield span.label, slice(low, high)


class Blanking:
    """The trains that live detectors were blanked for: those of a subject's outputs, and of unworn ones."""

    def __init__(self, events: Sequence[Json]) -> None:
        self._spans: defaultdict[str, list[tuple[float, float]]] = defaultdict(list)
        outputs: dict[str, tuple[Limits, Output]] = {}
        for event in events:
            if event["type"] == "device" and event.get("output"):
                limits = validate(Limits, event.get("limits") or {})
                outputs[event["device"]] = (limits, validate(Output, event["output"]))
            elif event["type"] == "stimulation" and event.get("outcome") != "refused":
                self._add(event, outputs.get(event["device"]))

    def of(self, subject: str | None, device: str) -> Floats:
        """Rising edges: a time is blanked where an odd number of them lie before it."""
        edges: list[float] = []
        for from_s, to_s in sorted(self._spans[f"subject {subject}"] + self._spans[f"device {device}"]):
            if edges and from_s <= edges[-1]:
                edges[-1] = max(edges[-1], to_s)
            else:
                edges += (from_s, to_s)
        return np.array(edges)

    def _add(self, event: Json, described: tuple[Limits, Output] | None) -> None:
        is_current = "amplitude_ua" in (event.get("train") or {})
        limits, output = described or (Limits(), Output(type="current" if is_current else "trigger"))
        if not (tail_s := blank_s(limits, output)) and output.type != "current":
            return
        began_ns = event.get("began_ns")
        lead_s = (event["time_ns"] - began_ns) / 1e9 if began_ns else _CONFIRMED_WITHIN_S
        span = (event["time_s"] - lead_s, event["time_s"] + event.get("duration_s", 0.0) + tail_s)
        self._spans[f"subject {event['subject']}"].append(span)
        if event["subject"] is None and (cause := event.get("cause")):
            self._spans[f"device {cause['source'].partition('/')[0]}"].append(span)


def is_blanked(edges_s: Floats, times_s: Floats) -> NDArray[np.bool_]:
    blanked: NDArray[np.bool_] = np.searchsorted(edges_s, times_s) % 2 == 1
    return blanked
