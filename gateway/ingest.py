"""The path of each spooled frame: rules first, then the recorder, then whoever is watching."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Protocol

from biosignals.recording.entries import Entry, Owner, event_entry, parse_entry
from broker.bus import Bus, Message
from gateway.devices.device import Device
from gateway.hub import Hub
from gateway.recordings.recorder import Settle
from gateway.recordings.session import WITHDRAWN
from schemas import topics
from schemas.base import Json
from schemas.frames import FrameError
from schemas.messages import UNSYNCED_NS
from schemas.streams import Block


class Offer(Protocol):
    def __call__(self, entry: Entry, settle: Settle | None = None) -> None: ...


class Ingest:
    """It runs in the gateway and in each worker. `feed` takes a live block and its numbering."""

    def __init__(
        self,
        bus: Bus,
        hub: Hub,
        devices: Mapping[str, Device],
        feed: Callable[[Device, Block, str], None],
        offer: Offer,
    ) -> None:
        self._bus, self._hub, self._devices, self._feed, self._offer = bus, hub, devices, feed, offer
        self._followed: set[str] = set()

    def follow(self, names: Iterable[str] = (topics.ANY,)) -> None:
        """Take the frames of these devices, and no longer of others."""
        wanted = {topics.device(name, leaf) for name in names for leaf in ("data", "resent")}
        for topic in self._followed - wanted:
            self._bus.unsubscribe(topic)
        for topic in wanted - self._followed:
            self._bus.subscribe(topic, self._on_frame)
        self._followed = wanted

    def _on_frame(self, message: Message) -> None:
        frame, device = message.frame, self._devices.get(topics.name_in(message.topic))
        # Before a heartbeat has claimed the name, nothing is taken. It is asked for again afterwards.
        if not (device and device.presence and frame.argument.get("epoch") == device.presence.delivery.epoch):
            return
        delivery = device.presence.delivery
        is_new = delivery.take(frame.id)
        try:
            entry = self._entry(device, message)
        except FrameError:
            delivery.settle(frame.id, safe=True)  # Asking again would only bring the same fault.
            raise
        if not is_new:
            self._count_duplicate(device, entry)
            return
        live = not (entry.resent or message.retained)
        if entry.block and live:
            self._feed(device, entry.block, entry.numbering)
        self._offer(entry, partial(delivery.settle, frame.id))
        if entry.block:
            device.tallies[entry.block.name].add(entry.numbering, entry.block, entry.resent)
            if live:
                self.show(device, entry.block)
        elif entry.event and entry.owner.subject != WITHDRAWN:
            self._on_event(device, entry, entry.event)

    def _entry(self, device: Device, message: Message) -> Entry:
        frame, payload, now_ns = message.frame, message.payload, self._hub.now_ns()
        if frame.argument.get("offset_error_ns") == UNSYNCED_NS and self._restamp(device, frame.argument):
            payload = frame.encode()
        entry = parse_entry(message.topic, payload, now_ns, Owner(), frame)
        entry.owner = device.owner_at(entry.block.time_ns if entry.block else entry.span_ns[1])
        return entry

    def _restamp(self, device: Device, argument: Json) -> bool:
        """Spooled before its agent had ever heard a gateway, so its time is a guess from the wall clock."""
        beat = device.presence.heartbeat if device.presence else None
        times = (argument.get("time_ns"), argument.get("offset_ns"))
        if not (beat and beat.clock == argument.get("clock") and all(type(at) is int for at in times)):
            return False
        argument["time_ns"] += beat.offset_ns - argument["offset_ns"]
        argument["offset_ns"], argument["offset_error_ns"] = beat.offset_ns, beat.offset_error_ns
        return True

    def show(self, device: Device, block: Block) -> None:
        if block.name == "exg":
            device.keep_recent(block)
        self._hub.blocks.emit(device.name, block)

    def _count_duplicate(self, device: Device, entry: Entry) -> None:
        if block := entry.block:
            device.tallies[block.name].duplicate += len(block)
            event = {
                "type": "duplicate",
                "stream": block.name,
                "numbering": entry.numbering,
                "count": len(block),
            }
            self._offer(event_entry(event | {"time_ns": block.last_ns}, entry.owner, entry.received_ns))

    def _on_event(self, device: Device, entry: Entry, event: Json) -> None:
        hub = self._hub
        if event["type"] == "overflow":
            for stream, (start, end, *_) in event["streams"].items():
                device.tallies[stream].lose(entry.numbering, start, end, "spool")
            hub.alert(
                "spool", f"the spool of {device.name} was full, and gave up its oldest samples", device.name
            )
        elif event["type"] == "fault":
            hub.alert("fault", f"{device.name} stopped on a fault: {event.get('reason')}", device.name)
        origin = {"device": device.name, "subject": entry.owner.subject or None, "resent": entry.resent}
        hub.events.emit({**event, **origin})
