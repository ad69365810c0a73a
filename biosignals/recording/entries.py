"""One frame of a recording, with whose it is."""

from dataclasses import dataclass
from datetime import datetime

from schemas.base import Json
from schemas.frames import (
    EVERYONE,
    GATEWAY,
    Command,
    Frame,
    FrameError,
    decode,
    new_id,
    require_json,
    take,
    take_count,
)
from schemas.streams import Block, parse_block
from schemas.topics import ROOT

FORMAT_VERSION = 1
EVENT_TOPIC = f"{ROOT}/recording/event"


@dataclass(frozen=True, slots=True)
class Owner:
    """A device while one subject wore it. With no device: the gateway, speaking of one subject or of all."""

    device: str = ""
    subject: str = ""
    since_ns: int = 0


@dataclass(slots=True)
class Entry:
    topic: str
    payload: bytes
    received_ns: int
    owner: Owner
    frame: Frame
    block: Block | None = None
    #: Has at least `type` and `time_ns`.
    event: Json | None = None

    @property
    def epoch(self) -> str:
        """Empty for a frame that is not one of a spool's numbered sequence."""
        epoch = self.frame.argument.get("epoch", "")
        return epoch if isinstance(epoch, str) else ""

    @property
    def numbering(self) -> str:
        """Names one numbering of samples. A lost spool, or a power cut, may make an index repeat."""
        return f"{self.epoch}/{self.frame.argument.get('clock', '')}"

    @property
    def resent(self) -> bool:
        return self.topic.endswith("/resent")

    @property
    def span_ns(self) -> tuple[int, int]:
        """The times that it tells of."""
        if self.block:
            return self.block.reach_ns, self.block.last_ns
        if self.event:
            return self.event.get("from_ns") or self.event["time_ns"], self.event["time_ns"]
        return self.received_ns, self.received_ns


def parse_entry(
    topic: str, payload: bytes, received_ns: int, owner: Owner, frame: Frame | None = None
) -> Entry:
    frame = frame or decode(payload)
    entry = Entry(topic, payload, received_ns, owner, frame)
    if frame.command is Command.DTX and not frame.ack:
        if "stream" in frame.argument:
            entry.block = parse_block(frame.argument, frame.data, received_ns)
        elif "event" in frame.argument:
            entry.event = _checked_event(take(frame.argument, "event", dict), received_ns)
            if not entry.epoch:
                _check_bookkeeping(entry.event)
    return entry


def event_entry(event: Json, owner: Owner, now_ns: int) -> Entry:
    """Something that the gateway itself puts in a recording."""
    event = {"time_ns": now_ns, **event}
    frame = Frame(Command.DTX, GATEWAY, EVERYONE, new_id(), {"event": event})
    return Entry(EVENT_TOPIC, frame.encode(), now_ns, owner, frame, event=event)


def _check_bookkeeping(event: Json) -> None:
    """What the ledger and the reader take from the gateway's own events."""
    kind = event["type"]
    if kind in ("start", "stop"):
        try:
            datetime.fromisoformat(take(event, "manifest", dict).get("started_at", "2000-01-01"))
        except (TypeError, ValueError):
            raise FrameError("manifest must be a map, whose started_at is a date and time") from None
    if kind == "stop":
        names = [*take(event, "owed", list), *take(event, "silent", dict).values()]
        if not all(isinstance(name, str) for name in names):
            raise FrameError("owed and silent must hold text")
    elif kind == "settled":
        take(event, "device", str)
        event["silent"] = take(event, "silent", str, None)
    elif kind == "duplicate":
        take(event, "stream", str)
        take(event, "numbering", str)
        take_count(event, "count")


def _checked_event(event: Json, received_ns: int) -> Json:
    require_json(event)
    kind = take(event, "type", str)
    event["time_ns"] = take_count(event, "time_ns", received_ns)
    take_count(event, "from_ns", 0)
    if kind in ("marker", "phase"):
        take(event, "label", str)
    if kind == "overflow":
        for span in take(event, "streams", dict).values():
            if not (
                isinstance(span, list) and len(span) == 4 and all(isinstance(edge, int) for edge in span)
            ):
                raise FrameError(
                    "each stream of an overflow must be [first index, end index, from ns, to ns]"
                )
    return event
