"""One connection to the live socket."""

import asyncio
import contextlib
import importlib
import time
from typing import Any

from starlette.websockets import WebSocket, WebSocketDisconnect

from biosignals.detectors.registry import detector_class
from gateway.live.feeds import EventFeed, FeatureFeed, Feed, Message, StreamFeed, error, text
from gateway.live.pace import Pace
from gateway.live.rebuilder import RebuiltFeed
from gateway.live.requests import Subscribe, Unsubscribe, parse_message
from gateway.live.sources import described_stream
from gateway.live.switchboard import Switchboard
from schemas.errors import Problem, invalid, one_of, validate

MAX_SUBSCRIPTIONS = 1024
_TICK_S = 0.5
#: A send that took longer was waiting for its reader, while other tasks ran.
_LONGEST_SEND_S = 0.0005


class Reader:
    def __init__(self, socket: WebSocket, board: Switchboard) -> None:
        self._socket, self._board, self._gateway = socket, board, board.gateway
        self._feeds: dict[str, Feed[Any]] = {}
        self._working: dict[str, asyncio.Task[None]] = {}
        self._group = asyncio.TaskGroup()
        self._pace = Pace()
        self._has_events, self._has_feeds = asyncio.Event(), asyncio.Event()

    async def serve(self) -> None:
        """Until the reader leaves."""
        self._board.readers += 1
        try:
            async with self._group:
                for work in (self._tick, self._listen, self._send_events, self._send_batches):
                    self._group.create_task(work())
        except* WebSocketDisconnect:
            pass
        finally:
            self._board.readers -= 1
            self._board.watchers.discard(self)
            for name in list(self._feeds):
                self._remove(name)

    async def _listen(self) -> None:
        while (received := await self._socket.receive())["type"] == "websocket.receive":
            name = None
            try:
                message = parse_message(received.get("text"))
                name = given[:128] if isinstance(given := message.get("id"), str) else None
                await self._obey(message)
            except Problem as problem:
                await self._send(error(name, problem))
            await asyncio.sleep(0)  # A flood of requests must not hold the loop.
        raise WebSocketDisconnect

    async def _obey(self, message: dict[str, object]) -> None:
        if message.get("type") == "unsubscribe":
            name = validate(Unsubscribe, message).id
            self._remove(name)
            await self._send(text("unsubscribed", id=name))
            return
        if message.get("type") != "subscribe":
            raise invalid("type", message.get("type"), one_of(("subscribe", "unsubscribe")))
        request = validate(Subscribe, message)
        if request.id not in self._feeds and len(self._feeds) >= MAX_SUBSCRIPTIONS:
            raise invalid("id", request.id, f"a connection takes at most {MAX_SUBSCRIPTIONS} subscriptions")
        feed = await self._feed_for(request)
        self._remove(request.id)
        await self._send(text("subscribed", id=request.id))
        self._feeds[request.id] = feed
        self._board.add(feed)
        self._has_feeds.set()
        if isinstance(feed, RebuiltFeed):
            self._working[request.id] = self._group.create_task(feed.work())

    async def _feed_for(self, request: Subscribe) -> Feed[Any]:
        if request.feature:
            spec = self._gateway.wiring.features.find(request.feature)
            if request.value and request.value not in (names := detector_class(spec.detector).extra_names):
                raise invalid("value", request.value, one_of(names))
            return FeatureFeed(request)
        if request.stream is None:
            return EventFeed(request, self._has_events.set)
        if request.filtered:
            await asyncio.to_thread(importlib.import_module, "biosignals.filters")
        described = described_stream(self._gateway.registry, request.stream)
        if not request.reconstruct:
            return StreamFeed(request, described)
        feed = RebuiltFeed(request, described, self._board.rebuilder)
        await feed.warm_up()
        return feed

    def _remove(self, name: str) -> None:
        if feed := self._feeds.pop(name, None):
            self._board.remove(feed)
        if task := self._working.pop(name, None):
            task.cancel()

    async def _tick(self) -> None:
        gateway = self._gateway
        while True:
            now_ns, run = gateway.clock.now_ns(), gateway.context.run
            await self._send(text("tick", time_ns=now_ns, run=run, overloaded=self._pace.overloaded))
            await asyncio.sleep(_TICK_S)

    async def _send_events(self) -> None:
        while await self._has_events.wait():
            self._has_events.clear()
            for feed in list(self._feeds.values()):
                if isinstance(feed, EventFeed):
                    await self._drain(feed)

    async def _send_batches(self) -> None:
        while await self._has_feeds.wait():
            feeds = [feed for feed in self._feeds.values() if not isinstance(feed, EventFeed)]
            if not feeds:
                self._has_feeds.clear()
                self._board.watchers.discard(self)
                self._pace = Pace()
                continue
            self._board.watchers.add(self)
            worked_s = sum([await self._drain(feed) for feed in feeds])
            rest_s = self._pace.rest_s(worked_s, len(self._board.watchers))
            due_s = time.monotonic() + rest_s
            await asyncio.sleep(rest_s)
            self._pace.woke(time.monotonic() - due_s)

    async def _drain(self, feed: Feed[Any]) -> float:
        """The processor time that making and sending its messages took."""
        began_s = time.thread_time()
        messages = feed.drain(self._pace.overloaded)
        worked_s = time.thread_time() - began_s
        for message in messages:
            if self._feeds.get(feed.request.id) is feed:
                began_s = time.thread_time()
                await self._send(message)
                worked_s += min(time.thread_time() - began_s, _LONGEST_SEND_S)
                await asyncio.sleep(0)  # Sending does not yield, and a rule may be waiting.
        return worked_s

    async def _send(self, message: Message) -> None:
        """Waits while the reader's socket is full."""
        key = "text" if isinstance(message, str) else "bytes"
        with contextlib.suppress(RuntimeError):  # How the server says that the socket has just closed.
            return await self._socket.send({"type": "websocket.send", key: message})
        raise WebSocketDisconnect
