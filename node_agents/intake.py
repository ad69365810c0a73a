"""The sink that a driver fills. Rules see samples first; then they are batched for the outbox."""

import logging
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial
from typing import Any

from numpy.typing import NDArray

from biosignals.clock.timeline import Placed, Timeline
from node_agents.clock import StationClock
from node_agents.lanes import Derivation, Lane
from node_agents.outbox import Outbox
from schemas.base import Json
from schemas.devices import Derived, check_derived
from schemas.errors import Invalid
from schemas.frames import FrameError, require_json
from schemas.streams import Block, Stream

log = logging.getLogger(__name__)

_PAUSE_S = 1.0


class Intake:
    def __init__(self, name: str, outbox: Outbox, clock: StationClock, latency_ms: float) -> None:
        self._name, self._outbox, self._clock = name, outbox, clock
        self._lanes: dict[str, Lane] = {}
        self._latency_ns = round(latency_ms * 1e6)
        self._derived: Sequence[Derived] = ()
        self._derivation: Derivation | None = None
        self._flagged_s = -float("inf")
        #: Streams that were cut off by an earlier agent's death, with their last sample's time.
        self.cut_off_ns: dict[str, int] = {}
        self.derived_error: Invalid | None = None
        self.open = False
        self.heard_s = 0.0
        self.facts: Json = {}
        self.garbage_count = 0
        #: Streams that feed a rule: here, and elsewhere.
        self.watched: Collection[str] = ()
        self.prompt: Collection[str] = ()
        self.on_block: Callable[[Block], None] = lambda block: None
        self.on_fault: Callable[[str], None] = lambda reason: None
        self.on_link_lost: Callable[[str], None] = lambda reason: None

    def samples(
        self,
        stream: str,
        counts: NDArray[Any],
        *,
        counters: NDArray[Any] | None = None,
        modulus: int = 0,
        stamp_s: float | None = None,
        age_s: float = 0.0,
    ) -> None:
        if self.open and len(counts):
            self.heard_s = now_s = self._clock.now_s()
            lane = self._lanes[stream]
            self._add(lane, lane.timeline.accept(counts, now_s - age_s, counters, modulus, stamp_s))
            if stream in self.prompt or lane.is_due(now_s):
                self._flush(lane)

    def irregular(self, stream: str, counts: NDArray[Any], ages_s: Sequence[float]) -> None:
        if self.open and len(counts):
            self.heard_s = self._clock.now_s()
            block = self._lanes[stream].irregular_block(counts, ages_s)
            if stream in self.watched:
                self.on_block(block)
            self._outbox.block(block)

    def lost(self, stream: str, count: int) -> None:
        if self.open:
            self._lanes[stream].timeline.lose(count)

    def marker(self, label: str, *, age_s: float = 0.0, stream: str | None = None, **details: Any) -> None:
        self.heard_s = at_s = self._clock.now_s()
        timeline = self._lanes[stream].timeline if stream else None
        if timeline and timeline.fit:
            at_s = timeline.fit.time_of(timeline.index + timeline.held - 1)
        time_ns = self._clock.gateway_ns(at_s - age_s) - self._latency_ns
        self._outbox.event("marker", time_ns, label=label, details=details if self._is_json(details) else {})

    def status(self, **values: Any) -> None:
        if self._is_json(values):
            self.facts.update(values)

    def garbage(self, reason: str) -> None:
        self.garbage_count += 1
        self.facts["last_garbage"] = reason

    def fault(self, reason: str) -> None:
        self.on_fault(reason)

    def link_lost(self, reason: str) -> None:
        self.on_link_lost(reason)

    @property
    def streams(self) -> dict[str, Stream]:
        streams = {name: lane.stream for name, lane in self._lanes.items()}
        return streams | ({"derived": self._derivation.stream} if self._derivation else {})

    def set_streams(self, streams: dict[str, Stream]) -> None:
        """Only while the device is stopped."""
        old, self._lanes = self._lanes, {}
        for name, stream in streams.items():
            lane = self._lanes[name] = old.get(name) or self._new_lane(name, stream)
            lane.stream, lane.timeline.rate_hz = stream, stream.rate_hz
        self._set_derivation()

    def adjust(self, latency_ms: float, derived: Sequence[Derived]) -> bool:
        """Returns whether anything changed. Either change starts a new segment."""
        if (round(latency_ms * 1e6), tuple(derived)) == (self._latency_ns, tuple(self._derived)):
            return False
        self._latency_ns, self._derived = round(latency_ms * 1e6), derived
        for lane in self._lanes.values():
            self._flush(lane)
            lane.timeline.mark_segment()
            lane.latency_ns = self._latency_ns
        self._set_derivation()
        return True

    def close(self, lost: bool) -> None:
        """The stream has ended: by a failure of the link, or on purpose."""
        self.open = False
        for lane in self._lanes.values():
            self._add(lane, lane.timeline.interrupt() if lost else lane.timeline.pause(self._clock.now_s()))
            self._flush(lane)

    def sweep(self) -> None:
        """Send batches that no further sample has come to complete."""
        now_s = self._clock.now_s()
        for lane in self._lanes.values():
            if lane.is_due(now_s - 0.05):
                self._flush(lane)

    def through_ns(self, may_pause: bool) -> int:
        """Every sample taken before this time is in the spool, or will never come."""
        paused = may_pause and self._clock.now_s() - self.heard_s > _PAUSE_S
        unsent = (lane.unsent_since_s for lane in self._lanes.values() if not paused)
        return self._clock.gateway_ns(min([self._clock.now_s(), *filter(None, unsent)]))

    def clocks(self) -> Json:
        return {name: lane.clock_status() for name, lane in self._lanes.items()}

    def _new_lane(self, name: str, stream: Stream) -> Lane:
        timeline = Timeline(stream.rate_hz, partial(self._flag, name), self._end_of(name))
        if (last_ns := self.cut_off_ns.pop(name, None)) and stream.rate_hz:
            timeline.resume_after(self._clock.local_s(last_ns + self._latency_ns))
        lane = Lane(name, stream, timeline, self._clock)
        lane.latency_ns = self._latency_ns
        return lane

    def _end_of(self, stream: str) -> int:
        return self._outbox.spool.ends.get(stream, [0])[0]

    def _set_derivation(self) -> None:
        self._derivation = None
        self.derived_error = None
        try:
            if self._derived and self._lanes:
                check_derived(self._derived, self.streams)
                shift = self._end_of("exg") - self._end_of("derived")
                self._derivation = Derivation(self._derived, self._lanes["exg"].stream, shift)
        except Invalid as error:
            log.warning("%s has no derived stream: %s", self._name, error.detail)
            self.derived_error = error

    def _add(self, lane: Lane, runs: Iterable[Placed]) -> None:
        for run in runs:
            if lane.name in self.watched:
                for block in self._with_derived(lane.block_of([run])):
                    self.on_block(block)
            if lane.breaks_batch(run):
                self._flush(lane)
            lane.pending.append(run)

    def _flush(self, lane: Lane) -> None:
        for whole in lane.take_blocks():
            for block in self._with_derived(whole):
                self._outbox.block(block)

    def _with_derived(self, block: Block) -> list[Block]:
        return [block, self._derivation.of(block)] if self._derivation and block.name == "exg" else [block]

    def _is_json(self, values: Json) -> bool:
        """One driver's NaN or array would otherwise spoil the heartbeat of its whole station."""
        try:
            require_json(values)
        except FrameError as error:
            self.garbage(f"the driver gave {', '.join(values)}, which cannot be sent: {error}")
            return False
        return True

    def _flag(self, stream: str, reason: str) -> None:
        if self._clock.now_s() - self._flagged_s > 1:
            self._flagged_s = self._clock.now_s()
            log.warning("%s/%s: %s", self._name, stream, reason)
            self._outbox.event("clock", stream=stream, reason=reason)
