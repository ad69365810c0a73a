"""One subscription each: what waits for the reader, and the messages that it becomes."""

import json
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Generic, TypeVar

import numpy as np

from biosignals.loops.features import Reading
from gateway.live.backlog import Backlog
from gateway.live.requests import Subscribe
from gateway.live.samples import Trace, runs
from gateway.live.thinning import extreme_places
from schemas.base import Json
from schemas.errors import Invalid, Problem
from schemas.streams import Block, Stream

T = TypeVar("T")
Message = str | bytes
_EVENTS_KEPT = 1024
#: How long past its end a stretch of a feature's values waits for more.
_LATE_S = 0.2


def text(kind: str, **fields: object) -> str:
    return json.dumps({"type": kind, **fields}, separators=(",", ":"), default=str)


def error(subscription: object, problem: Problem) -> str:
    return text("error", id=subscription, problem=problem.plain())


def _finite(value: Any) -> Any:
    """JSON has no NaN, and a browser refuses a whole message that holds one."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _finite(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Feed(ABC, Generic[T]):
    def __init__(self, request: Subscribe, topic: str, backlog: Backlog[T]) -> None:
        self.request, self.topic, self.backlog = request, topic, backlog

    @abstractmethod
    def offer(self, item: T) -> None:
        """Called by the hub, so it does no more than keep the item."""

    def drain(self, overloaded: bool = False) -> list[Message]:
        messages: list[Message] = []
        if count := self.backlog.take_dropped():
            reason = "overload" if overloaded else "slow"
            messages.append(text("dropped", id=self.request.id, count=count, reason=reason))
        return [*messages, *self._messages(self.backlog.take())]

    @abstractmethod
    def _messages(self, items: list[T]) -> Iterator[Message]: ...


class StreamFeed(Feed[Block]):
    def __init__(self, request: Subscribe, described: Stream | None) -> None:
        """Raises `Invalid` where the request does not fit the stream as described."""
        super().__init__(request, f"stream {request.stream}", Backlog())
        self._stream = described
        self._trace = described and Trace(request, described)

    def offer(self, item: Block) -> None:
        self.backlog.add(item, len(item))

    def drain(self, overloaded: bool = False) -> list[Message]:
        if overloaded:
            self.backlog.shed()
        return super().drain(overloaded)

    def _messages(self, items: list[Block]) -> Iterator[Message]:
        for run in runs(items):
            if run[0].stream is not self._stream:
                yield from self._adapt(run[0].stream)
            if self._trace:
                yield from self._trace.messages(run)

    def _adapt(self, stream: Stream) -> Iterator[Message]:
        old, self._stream = self._stream, stream
        if old and old.layout == stream.layout:
            return
        if self._trace:
            yield from self._trace.finish()
        try:
            self._trace = Trace(self.request, stream)
        except Invalid as problem:
            self._trace = None
            yield error(self.request.id, problem)


class FeatureFeed(Feed[tuple[Reading, str]]):
    """Its items are a reading and its unit."""

    def __init__(self, request: Subscribe) -> None:
        super().__init__(request, f"feature {request.feature}", Backlog())
        self._stretch_s = 2 / request.points_per_s if request.points_per_s else 0.0
        self._origin_ns: int | None = None
        self._times_s, self._values = np.empty(0), np.empty(0)
        self._grown_s = 0.0
        self._events: list[Json] = []
        self._extras: Json = {}
        self._unit, self._gap, self._missed = "", True, False

    def offer(self, item: tuple[Reading, str]) -> None:
        output = item[0].output
        self.backlog.add(item, len(output.values) + len(output.events))

    def drain(self, overloaded: bool = False) -> list[Message]:
        dropped = self.backlog.take_dropped()
        self.backlog.count_dropped(dropped)
        self._missed |= dropped > 0
        return super().drain(overloaded)

    def _messages(self, items: list[tuple[Reading, str]]) -> Iterator[Message]:
        for reading, unit in items:
            if reading.after_gap or self._missed:
                yield from self._send(hold=False)
                self._gap, self._missed = True, False
            self._unit = "" if self.request.value else unit
            self._add(reading)
        yield from self._send(hold=time.monotonic() < self._grown_s + self._stretch_s + _LATE_S)

    def _add(self, reading: Reading) -> None:
        output, block = reading.output, reading.block
        self._origin_ns = self._origin_ns or block.time_ns
        values = output.extras.get(self.request.value, ()) if self.request.value else output.values
        if len(values):
            positions = output.positions[-len(values) :]
            if block.true_rate_hz:
                times_s = (positions + (reading.origin - block.index)) / block.true_rate_hz
            else:
                times_s = np.array([reading.time_ns(each) - block.time_ns for each in positions]) / 1e9
            self._times_s = np.append(self._times_s, times_s + (block.time_ns - self._origin_ns) / 1e9)
            self._values, self._grown_s = np.append(self._values, values), time.monotonic()
        self._extras |= {name: series[-1] for name, series in output.extras.items() if len(series)}
        self._events += [
            {"label": event.label, "time_ns": reading.time_ns(event.position), "details": event.details}
            for event in output.events
        ]

    def _send(self, hold: bool) -> Iterator[Message]:
        """With `hold`, the last stretch stays, as more of it may come."""
        times_s, values, cut = self._times_s, self._values, len(self._values)
        if self._stretch_s and cut:
            stretches = np.maximum.accumulate(times_s // self._stretch_s)
            cut = int(np.searchsorted(stretches, stretches[-1])) if hold else cut
            places = extreme_places(stretches[:cut], values[:cut]) if cut else np.empty(0, np.intp)
            times_s, values = times_s[places], values[places]
        if not (cut or self._events):
            return
        first_s = float(times_s[0]) if cut else 0.0
        yield text(
            "feature",
            id=self.request.id,
            unit=self._unit,
            time_ns=(self._origin_ns or 0) + round(first_s * 1e9) if cut else self._events[0]["time_ns"],
            offsets_s=np.round(times_s - first_s, 6).tolist(),
            values=values.tolist() if np.isfinite(values).all() else _finite(values),
            extras=_finite(self._extras),
            events=_finite(self._events),
            gap=self._gap and cut > 0,
        )
        self._times_s, self._values, self._events = self._times_s[cut:], self._values[cut:], []
        self._gap &= not cut


class EventFeed(Feed[Json]):
    def __init__(self, request: Subscribe, wake: Callable[[], None]) -> None:
        super().__init__(request, "events", Backlog(math.inf, _EVENTS_KEPT))
        self._types, self._wake = request.events if isinstance(request.events, tuple) else None, wake

    def offer(self, item: Json) -> None:
        if self._types is None or item["type"] in self._types:
            self.backlog.add(item)
            self._wake()

    def _messages(self, items: list[Json]) -> Iterator[Message]:
        return (text("event", id=self.request.id, event=_finite(event)) for event in items)
