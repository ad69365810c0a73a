"""The bus client. It reconnects for ever, and then restores its subscriptions and retained messages."""

import asyncio
import contextlib
import logging
import secrets
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from dataclasses import dataclass

from aiomqtt import MqttError
from paho.mqtt.client import topic_matches_sub

from broker.connection import Connection
from broker.endpoint import Endpoint
from schemas.errors import Problem
from schemas.frames import Frame, FrameError, decode

log = logging.getLogger(__name__)

Locator = Callable[[], Awaitable[Sequence[Endpoint]]]

#: Samples are not queued behind more messages than this. The spool has them, and they are resent.
SAMPLE_BACKLOG = 256
_BACKLOG = 4096
_NONE_FOUND = "none of ours runs in this --data-dir, or answers by zeroconf; give --broker mqtt://HOST:PORT"
_RETRY_S = (0.05, 0.1, 0.2, 0.5)
_ROUTES_KEPT = 65_536
_SUBSCRIPTIONS_AT_ONCE = 100


@dataclass(slots=True)
class Message:
    topic: str
    payload: bytes
    frame: Frame
    retained: bool


Handler = Callable[[Message], None]


class Bus:
    """Everything goes at QoS 0: delivery is end to end, by retries and the spool.

    A handler runs on the event loop as its message is read. It raises `FrameError` or a `Problem` for a
    frame that it cannot use; that is counted in `malformed`, and the next message is handled.
    """

    def __init__(
        self, brokers: Sequence[Endpoint] | Locator, name: str, will: tuple[str, bytes] | None = None
    ) -> None:
        self._brokers = brokers
        self._identifier = f"bodybus-{name}-{secrets.token_hex(4)}"
        self._will = will
        self._handlers: dict[str, Handler] = {}
        self._wildcards: dict[str, Handler] = {}
        self._routes: dict[str, Handler | None] = {}
        self._unsent: set[str] = set()
        self._subscribed = asyncio.Event()
        self._changed = asyncio.Event()
        self._retained: dict[str, bytes] = {}
        self._connection: Connection | None = None
        self._complained_s = -float("inf")
        self.connected = asyncio.Event()
        self.on_connect: list[Callable[[], None]] = []
        self.endpoint: Endpoint | None = None
        #: Why it is not connected.
        self.error: str | None = "not connected yet"
        self.malformed = 0

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator["Bus"]:
        task = asyncio.create_task(self._keep_running())
        try:
            yield self
        finally:
            task.cancel()
            await asyncio.wait([task])

    @property
    def backlog(self) -> int:
        return self._connection.backlog if self._connection else 0

    def subscribe(self, topic: str, handler: Handler) -> None:
        """Topics must not overlap: each message goes to one handler."""
        self._handlers[topic] = handler
        if "+" in topic or "#" in topic:
            self._wildcards[topic] = handler
        self._touch(topic)

    def unsubscribe(self, topic: str) -> None:
        self._handlers.pop(topic, None)
        self._wildcards.pop(topic, None)
        self._touch(topic)

    async def subscribed(self) -> None:
        """Wait until the broker has every subscription asked for so far."""
        await self._subscribed.wait()

    def publish(self, topic: str, payload: bytes, *, most_backlog: int = _BACKLOG) -> bool:
        """Never waits. False where the message was dropped: no connection, or too much backlog."""
        connection = self._connection
        return (
            connection is not None and connection.backlog < most_backlog and connection.send(topic, payload)
        )

    def retain(self, topic: str, payload: bytes) -> None:
        """Publish now and after each reconnection, in case the broker forgot. An empty payload clears it."""
        self._retained[topic] = payload
        if not payload:
            del self._retained[topic]
        if self._connection:
            self._connection.send(topic, payload, retain=True)

    def forget(self, topic: str) -> None:
        """Stop republishing a retained message, which is now another's."""
        self._retained.pop(topic, None)

    def _touch(self, topic: str) -> None:
        self._routes.clear()
        self._unsent.add(topic)
        self._subscribed.clear()
        self._changed.set()

    async def _keep_running(self) -> None:
        while True:
            try:
                await self._run()
            except Exception:
                log.exception("the bus client failed, and starts again")
                await asyncio.sleep(_RETRY_S[-1])

    async def _run(self) -> None:
        attempt, warned = 0, None
        while True:
            endpoints = await self._brokers() if callable(self._brokers) else self._brokers
            reasons = [] if endpoints else [_NONE_FOUND]
            # The member that just failed goes last.
            for endpoint in sorted(endpoints, key=lambda endpoint: endpoint == self.endpoint):
                try:
                    await self._serve(endpoint)
                except (MqttError, UnicodeError) as error:
                    reasons.append(endpoint.explain(error))
                    if self.error is None:
                        self.error = reasons[-1]
                        log.warning("lost the broker at %s; reconnecting", endpoint)
                finally:
                    self._connection = None
                    self._subscribed.clear()
                    attempt = 0 if self.connected.is_set() else attempt
                    self.connected.clear()
            self.error = "; ".join(reasons)
            warned = warned if attempt else None
            if attempt > len(_RETRY_S) and self.error != warned:
                warned = self.error
                log.warning("cannot reach a broker, and will keep trying (%s)", self.error)
            await asyncio.sleep(_RETRY_S[min(attempt, len(_RETRY_S) - 1)])
            attempt += 1

    async def _serve(self, endpoint: Endpoint) -> None:
        connection = Connection(endpoint, self._identifier, self._will, self._dispatch)
        async with connection.opened():
            ended = asyncio.create_task(connection.ended())
            keeping = asyncio.create_task(self._keep_subscribed(connection, endpoint))
            try:
                for task in (await asyncio.wait([ended, keeping], return_when=asyncio.FIRST_COMPLETED))[0]:
                    task.result()
            finally:
                # Again and again, because aiomqtt waits with `wait_for`, which can swallow a cancellation.
                while ended.cancel() | keeping.cancel():
                    await asyncio.wait([ended, keeping], timeout=0.01)
                await asyncio.gather(ended, keeping, return_exceptions=True)

    async def _keep_subscribed(self, connection: Connection, endpoint: Endpoint) -> None:
        self._unsent = set(self._handlers)
        await self._send_subscriptions(connection)
        if self.endpoint is not None:
            log.info("connected to the broker at %s", endpoint)
        self._connection, self.endpoint, self.error = connection, endpoint, None
        for topic, payload in self._retained.items():
            connection.send(topic, payload, retain=True)
        self.connected.set()
        for callback in self.on_connect:
            callback()
        while True:
            await self._changed.wait()
            await self._send_subscriptions(connection)

    async def _send_subscriptions(self, connection: Connection) -> None:
        while self._unsent:
            topics = [self._unsent.pop() for _ in range(min(len(self._unsent), _SUBSCRIPTIONS_AT_ONCE))]
            wanted = [topic for topic in topics if topic in self._handlers]
            if unwanted := [topic for topic in topics if topic not in self._handlers]:
                await connection.unsubscribe(unwanted)
            if wanted:
                codes = await connection.subscribe([(topic, 0) for topic in wanted])
                for topic, code in zip(wanted, codes, strict=False):
                    if getattr(code, "is_failure", False):
                        log.error("the broker refuses our subscription to %s: check its rights", topic)
        self._changed.clear()
        self._subscribed.set()

    def _dispatch(self, topic: str, payload: bytes, retained: bool) -> None:
        handler = self._route(topic)
        if handler is None or not payload:
            return
        try:
            handler(Message(topic, payload, decode(payload), retained))
        except (FrameError, Problem) as error:
            self.malformed += 1
            if time.monotonic() - self._complained_s > 1:
                self._complained_s = time.monotonic()
                log.warning("malformed frame on %s: %s (%d so far)", topic, error, self.malformed)
        except Exception:
            log.exception("a frame on %s could not be handled", topic)

    def _route(self, topic: str) -> Handler | None:
        if topic not in self._routes:
            if len(self._routes) >= _ROUTES_KEPT:
                self._routes.clear()
            matching = (
                handler for pattern, handler in self._wildcards.items() if topic_matches_sub(pattern, topic)
            )
            self._routes[topic] = self._handlers.get(topic) or next(matching, None)
        return self._routes[topic]
