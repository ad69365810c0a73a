"""Handing what the hub tells to the subscriptions that want it."""

from collections.abc import Iterator
from typing import Any

from biosignals.loops.features import Reading
from gateway.core import Gateway
from gateway.live.feeds import Feed
from gateway.live.rebuilder import Rebuilder
from gateway.live.sources import devices_of
from schemas.base import Json
from schemas.streams import Block


class Switchboard:
    """It listens to the hub only while there is a subscription."""

    def __init__(self, gateway: Gateway) -> None:
        self.gateway = gateway
        self.readers = 0
        #: The readers that take samples or features, and so share the live view's time.
        self.watchers: set[object] = set()
        self.rebuilder = Rebuilder()
        self._feeds: dict[str, list[Feed[Any]]] = {}

    def add(self, feed: Feed[Any]) -> None:
        if not self._feeds:
            hub = self.gateway.hub
            hub.blocks.connect(self._on_block)
            hub.readings.connect(self._on_reading)
            hub.events.connect(self._on_event)
        self._feeds.setdefault(feed.topic, []).append(feed)

    def remove(self, feed: Feed[Any]) -> None:
        self._feeds[feed.topic].remove(feed)
        if not self._feeds[feed.topic]:
            del self._feeds[feed.topic]
        if not self._feeds:
            hub = self.gateway.hub
            hub.blocks.disconnect(self._on_block)
            hub.readings.disconnect(self._on_reading)
            hub.events.disconnect(self._on_event)

    def devices(self) -> Iterator[str]:
        """Those whose samples are wanted."""
        return devices_of((topic.partition(" ")[2] for topic in self._feeds), self.gateway.wiring.features)

    def _on_block(self, device: str, block: Block) -> None:
        for feed in self._feeds.get(f"stream {device}/{block.name}", ()):
            feed.offer(block)

    def _on_reading(self, reading: Reading) -> None:
        for feed in self._feeds.get(f"feature {reading.spec.name}", ()):
            detector = self.gateway.routing.engine.features[reading.spec.name].detector
            feed.offer((reading, detector.unit if detector else ""))

    def _on_event(self, event: Json) -> None:
        for feed in self._feeds.get("events", ()):
            feed.offer(event)
