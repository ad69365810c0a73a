"""Reading the live socket."""

import contextlib
import json
import threading
import time
from collections import deque
from dataclasses import dataclass
from typing import TYPE_CHECKING, Generic, Self, TypeVar, cast

from bodybus.client.connection import Connection, plain, refusal
from bodybus.client.errors import Problem, Unreachable, problem_from
from bodybus.client.shapes import Json

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

#: The gateway ticks twice a second.
_SILENCE_S = 20.0


@dataclass(frozen=True)
class Block:
    """Consecutive samples of one stream."""

    source: str
    #: Shaped (samples, channels), in `units`.
    values: "NDArray[np.float64]"
    #: Of each row: seconds on the gateway's clock, which is near Unix time.
    times_s: "NDArray[np.float64]"
    labels: list[str]
    units: list[str]
    rate_hz: float
    index: int
    #: How many samples it stands for: more than its rows where it is thinned.
    count: int
    #: Whether it does not follow on from the block before, as after loss or a drop.
    gap: bool

    def __getitem__(self, label: str) -> "NDArray[np.float64]":
        """One channel, by its label."""
        if label not in self.labels:
            raise KeyError(f"{self.source} has no channel {label!r}: it has {', '.join(self.labels)}")
        return self.values[:, self.labels.index(label)]


@dataclass(frozen=True)
class Values:
    """A feature's newest values, and its events, each with `label`, `time_ns` and `details`."""

    source: str
    values: "NDArray[np.float64]"
    times_s: "NDArray[np.float64]"
    unit: str
    extras: dict[str, float | None]
    events: list[Json]
    gap: bool


@dataclass(frozen=True)
class Event:
    """Something that happened in the gateway. `fields` holds all that it told."""

    type: str
    time_s: float
    fields: Json


T = TypeVar("T", Block, Values, Event)


class Live(Generic[T]):
    """An iterator, and a context manager that closes it. It raises `Unreachable` when the link dies.

    A thread reads the socket, so that a loop which falls `buffer_s` behind skips to newer data.
    """

    def __init__(
        self, connection: Connection, requests: list[Json], seconds: float | None, buffer_s: float
    ) -> None:
        from websockets.exceptions import InvalidStatus, WebSocketException
        from websockets.sync.client import connect

        #: Samples, values or events that were left out because this reader or the gateway fell behind.
        self.dropped = 0
        self._url, self._buffer_s = connection.url, buffer_s
        self._waiting: deque[tuple[float, Json]] = deque()
        self._broken: set[str] = set()
        self._unconfirmed = {request["id"] for request in requests}
        self._changed = threading.Condition()
        self._problem: Problem | None = None
        self._closed, self._until_s = False, float("inf")
        self._stack = contextlib.ExitStack()
        try:
            self._socket = self._stack.enter_context(
                connect(
                    f"ws{connection.url.removeprefix('http')}/api/v1/live",
                    ssl=connection.tls,
                    additional_headers=connection.headers,
                    compression=None,
                    max_size=None,
                    proxy=None,
                )
            )
        except InvalidStatus as error:
            raise refusal(error.response.body, error.response.status_code) from None
        except (OSError, WebSocketException) as error:
            raise connection.unreachable(error) from None
        threading.Thread(target=self._read, args=(requests,), name="bodybus live", daemon=True).start()
        with self._changed:
            self._changed.wait_for(lambda: self._problem or not self._unconfirmed)
            if seconds is not None:
                self._until_s = time.monotonic() + seconds
        if self._unconfirmed and self._problem:
            self.close()
            raise self._problem

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> T:
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._problem or self._closed)
            if not self._waiting:
                if self._problem:
                    raise self._problem
                raise StopIteration
            message = self._waiting.popleft()[1]
            gap = message["id"] in self._broken
            self._broken.discard(message["id"])
        return cast(T, _decode(message, gap))

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._waiting.clear()
            self._changed.notify_all()
        self._stack.close()

    def _read(self, requests: list[Json]) -> None:
        from websockets.exceptions import ConnectionClosed

        problem: Problem | None = Problem("the live reader failed")
        try:
            for request in requests:
                self._socket.send(json.dumps({"type": "subscribe", **request}, default=plain))
            while (message := self._socket.recv(_SILENCE_S)) and time.monotonic() < self._until_s:
                self._take(_parse(message))
            problem = None
        except Problem as refused:
            problem = refused
        except (ConnectionClosed, TimeoutError) as error:
            problem = Unreachable(f"the live connection to {self._url} ended: {error}")
        finally:
            with self._changed:
                self._problem, self._closed = None if self._closed else problem, True
                self._changed.notify_all()
            self._socket.close()

    def _take(self, message: Json) -> None:
        kind, now_s = message["type"], time.monotonic()
        if kind == "error":
            raise problem_from(message["problem"], message["problem"]["status"])
        with self._changed:
            if kind == "subscribed":
                self._unconfirmed.discard(message["id"])
            elif kind == "dropped":
                self.dropped += message["count"]
            elif kind in ("samples", "feature", "event") and not self._closed:
                self._waiting.append((now_s, message))
                while self._waiting[0][0] < now_s - self._buffer_s:
                    old = self._waiting.popleft()[1]
                    self.dropped += _count(old)
                    self._broken.add(old["id"])
            self._changed.notify_all()


def _parse(message: str | bytes) -> Json:
    if isinstance(message, str):
        return dict(json.loads(message))
    end = 4 + int.from_bytes(message[:4], "little")
    return {**json.loads(message[4:end]), "data": message[end:]}


def _count(message: Json) -> int:
    if message["type"] == "feature":
        return len(message["values"]) + len(message["events"])
    return int(message.get("count", 1))


def _decode(message: Json, gap: bool) -> Block | Values | Event:
    if event := message.get("event"):
        return Event(event["type"], event["time_ns"] / 1e9, event)
    import numpy as np

    source, gap = message["id"], gap or message["gap"]
    offsets_s = (
        message["offsets_s"] if "offsets_s" in message else np.arange(message["rows"]) * message["step_s"]
    )
    times_s = message["time_ns"] / 1e9 + np.asarray(offsets_s, np.float64)
    if message["type"] == "feature":
        values = np.array(message["values"], np.float64)
        return Values(source, values, times_s, message["unit"], message["extras"], message["events"], gap)
    flat = np.frombuffer(message["data"], np.dtype(message["dtype"]).newbyteorder("<"))
    told = {key: message[key] for key in ("labels", "units", "rate_hz", "index", "count")}
    return Block(source, flat.astype(np.float64).reshape(message["rows"], -1), times_s, gap=gap, **told)
