"""One outlet: what waits for it, and how that is sent."""

from collections.abc import Iterator
from typing import Any

from gateway.core import Gateway
from gateway.live.backlog import Backlog
from gateway.live.sources import described_stream
from gateway.outlets import chunks
from gateway.outlets.chunks import Chunk, Layout
from gateway.outlets.lsl import Port
from schemas.base import Json
from schemas.errors import invalid
from schemas.outlets import OutletSpec

_KEPT_S = 10.0


class Outlet:
    def __init__(self, spec: OutletSpec, gateway: Gateway) -> None:
        self.spec, self._gateway = spec, gateway
        #: A stream's name, a feature's, or "" for the markers.
        self.source = spec.stream or spec.feature or ""
        self.port = Port(spec.name, self.source or "markers", gateway.clock.now_ns)
        self.backlog: Backlog[Any] = Backlog(_KEPT_S)
        self.dropped = 0
        self.error: str | None = None

    def layout(self) -> Layout | None:
        """None until its source has said what it gives. Raises where the source is gone or does not fit."""
        spec, gateway = self.spec, self._gateway
        if spec.stream:
            stream = described_stream(gateway.registry, spec.stream)
            return chunks.stream_layout(spec, stream) if stream else None
        if not spec.feature:
            return chunks.marker_layout(spec)
        gateway.wiring.features.find(spec.feature)
        feature = gateway.routing.engine.features.get(spec.feature)
        if not (feature and (detector := feature.detector)):
            return None
        if not spec.markers:
            return chunks.feature_layout(spec, detector.unit, detector.extra_names)
        if not detector.event_labels:
            raise invalid("markers", True, f"{spec.feature} gives values, and no events")
        return chunks.marker_layout(spec)

    def send(self, layout: Layout | None, items: list[Any]) -> None:
        """In the outlets' thread."""
        # Blocks describe themselves, and may be ahead of their device's description or behind it.
        if layout and not (self.spec.stream and items):
            self.port.open(layout)
        for chunk in self._chunks(layout, items):
            self.port.push(chunk)

    def view(self) -> Json:
        return {
            **self.spec.given(),
            "open": self.port.layout is not None,
            "sent": self.port.sent,
            "dropped": self.dropped,
            "error": self.error,
        }

    def _chunks(self, layout: Layout | None, items: list[Any]) -> Iterator[Chunk]:
        if self.spec.stream:
            yield from chunks.stream_chunks(self.spec, items)
        elif layout and layout.is_text:
            yield from (chunks.marker_chunk(layout, label, time_ns) for label, time_ns in items)
        elif layout:
            yield from chunks.value_chunks(layout, items)
