"""A worker: the gateway's path for frames, for a share of the subjects, in another process or host."""

import asyncio
import contextlib
import logging
import secrets
import time
from collections.abc import AsyncIterator, Sequence
from pathlib import Path

from biosignals.detectors.registry import detector_class
from biosignals.loops.engine import Engine
from biosignals.recording.entries import Owner
from broker.bus import SAMPLE_BACKLOG, Bus, Locator, Message
from broker.endpoint import Endpoint
from broker.tasks import Tasks
from gateway.devices.delivery import Delivery
from gateway.devices.device import Device, Presence
from gateway.hub import Hub
from gateway.ingest import Ingest
from gateway.recordings.recorder import Recorder
from gateway.workers.parts import Parts
from gateway.workers.relay import last_sample, pack_reading
from gateway.workers.sharing import FOLDER_ID_FILE
from schemas import topics
from schemas.base import Json
from schemas.devices import DeviceSpec
from schemas.errors import validate
from schemas.frames import GATEWAY, Command, Frame, take
from schemas.messages import HEARTBEAT_S, Heartbeat
from schemas.rules import FeatureSpec
from schemas.streams import Block

log = logging.getLogger(__name__)

_TIDY_S = 2.0
#: The live summary judges other detectors' readings by their samples, so those are passed on too.
_JUDGED_WITHOUT_SAMPLES = ("beats", "level")


class Worker:
    """It keeps no state of its own. Whatever it has not stored when it dies is still in the spools."""

    def __init__(self, name: str, brokers: Sequence[Endpoint] | Locator, data_dir: Path) -> None:
        self.name, self.run = name, secrets.token_hex(6)
        self._topic = topics.worker(name, "beat")
        self._farewell = self._frame({"gone": True})
        self.bus = Bus(brokers, f"worker-{name}", (self._topic, self._farewell))
        self.devices: dict[str, Device] = {}
        self._folder = data_dir / "recordings"
        self._offset_ns = time.time_ns() - time.monotonic_ns()
        self._hub = Hub(lambda: time.monotonic_ns() + self._offset_ns)
        self._recorder, self._engine, self._tasks = Recorder(self._hub), Engine(), Tasks()
        self._parts = Parts(self._folder, name, self._recorder)
        self._ingest = Ingest(self.bus, self._hub, self.devices, self._feed, self._parts.offer)
        self._revision = self._folder_id = ""
        self._refusal: str | None = None
        self._watched: set[str] = set()
        self._epochs: dict[str, str | None] = {}
        self._numberings: dict[str, str] = {}
        self._answers: asyncio.Queue[Json] = asyncio.Queue()

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator["Worker"]:
        self.bus.subscribe(topics.worker(self.name, "command"), self._on_answer)
        self.bus.subscribe(topics.station(topics.ANY, "beat"), self._on_heartbeat)
        self._hub.events.connect(lambda event: self.bus.publish(self._topic, self._frame({"event": event})))
        async with self.bus.running():
            try:
                for work in (self._beat(), self._obey(), self._recorder.run(), self._tidy()):
                    self._tasks.spawn(work)
                yield self
            finally:
                await self._tasks.cancel()
                await self._recorder.flush()
                self._parts.close()
                self.bus.publish(self._topic, self._farewell)

    def _frame(self, argument: Json, data: bytes = b"") -> bytes:
        return Frame(Command.DTX, self.name, GATEWAY, 0, {**argument, "run": self.run}, data).encode()

    async def _beat(self) -> None:
        while True:
            due_s = time.monotonic() + HEARTBEAT_S
            await asyncio.sleep(HEARTBEAT_S)
            if not self._revision:
                with contextlib.suppress(OSError):
                    self._folder_id = (self._folder / FOLDER_ID_FILE).read_text()
            report = {
                "share": self._revision,
                "folder_id": self._folder_id,
                "lag_ms": max(0.0, time.monotonic() - due_s) * 1000,
                "devices": {
                    name: _report(each, each.presence) for name, each in self.devices.items() if each.presence
                },
                "written": self._parts.take_written(),
            }
            self.bus.publish(self._topic, self._frame(report))

    async def _tidy(self) -> None:
        while True:
            await asyncio.sleep(_TIDY_S)
            await self._parts.tidy()

    def _on_answer(self, message: Message) -> None:
        if (answer := message.frame.argument).get("run") == self.run and not message.retained:
            self._offset_ns = take(answer, "now_ns", int) - time.monotonic_ns()
            self._answers.put_nowait(answer)

    async def _obey(self) -> None:
        while True:
            answer = await self._answers.get()
            refusal, self._refusal = self._refusal, answer.get("refused")
            if self._refusal:
                self._revision = ""
                if refusal != self._refusal:
                    log.error("the gateway refuses worker %s: %s", self.name, self._refusal)
                continue
            if "share" in answer:
                await self._take_share(answer["share"])
                self._revision = answer["revision"]
            if self._revision == answer["revision"]:
                self._parts.release(answer["now_ns"], self.devices)
            for mark in answer["marks"]:
                for feature in self._engine.features.values():
                    if feature.spec.device in mark["devices"]:
                        feature.mark(mark["time_ns"], mark["label"], mark["duration_s"])

    async def _take_share(self, share: Json) -> None:
        features = [FeatureSpec.model_validate(feature) for feature in share["features"]]
        await asyncio.to_thread(lambda: [detector_class(feature.detector) for feature in features])
        if self.devices.keys() != share["owners"].keys():
            log.info("worker %s has %d device(s)", self.name, len(share["owners"]))
        for name in self.devices.keys() - share["owners"].keys():
            del self.devices[name]
        for name, owners in share["owners"].items():
            device = self.devices.setdefault(name, Device(DeviceSpec.model_construct(name=name, kind="")))
            if len(owners) != len(device.owners):
                self._numberings.pop(name, None)
            device.owners = [Owner(name, subject, since_ns) for subject, since_ns in owners]
        self._engine.configure(features, (), {})
        self._parts.follow(share["sessions"])
        self._watched, self._epochs = set(share["watched"]), share["epochs"]
        self._ingest.follow(self.devices)

    def _on_heartbeat(self, message: Message) -> None:
        """It comes on the same path as the station's frames, so what it shows to be missing is missing."""
        argument, station = message.frame.argument, topics.name_in(message.topic)
        ours = {
            name: beat for name, beat in take(argument, "devices", dict, {}).items() if name in self.devices
        }
        if not ours or message.retained:
            return
        heartbeat, receipts = validate(Heartbeat, {**argument, "devices": ours}), {}
        for name, beat in heartbeat.devices.items():
            device = self.devices[name]
            if beat.epoch != self._epochs.get(name):  # Not the agent to which the gateway gave the name.
                continue
            old = device.presence.delivery if device.presence else None
            delivery = old if old and old.epoch == beat.epoch else Delivery(beat.epoch)
            device.presence = Presence(station, heartbeat, beat, delivery, self._hub.now_ns())
            receipt = delivery.receipt(beat.held, beat.next, self._parts.keeps_up)
            if receipt["resend"]:
                # The gateway frees the spool, once it has heard from us what is safe.
                receipts[name] = {**receipt, "safe": 0}
        if receipts:
            answer = {"run": heartbeat.run, "sent_ns": heartbeat.sent_ns, "receipts": receipts}
            self.bus.publish(
                topics.station(station, "command"), message.frame.reply(GATEWAY, answer).encode()
            )

    def _feed(self, device: Device, block: Block, numbering: str) -> None:
        if self._numberings.get(device.name) != numbering:
            self._numberings[device.name] = numbering
            for feature in self._engine.features_of(device.name):
                feature.reset()
        readings = self._engine.feed(device.name, block, self._hub.now_ns())[0]
        readings = [each for each in readings if each.has_news]
        shown = device.name in self._watched or not block.stream.rate_hz
        if readings or shown:
            whole = shown or any(each.spec.detector not in _JUDGED_WITHOUT_SAMPLES for each in readings)
            passed = block if whole else last_sample(block)
            argument = {"device": device.name, "block": passed.argument(), "shown": shown}
            argument["readings"] = [pack_reading(each, shown) for each in readings]
            self.bus.publish(self._topic, self._frame(argument, passed.data()), most_backlog=SAMPLE_BACKLOG)


def _report(device: Device, presence: Presence) -> list[object]:
    safe = presence.delivery.safe_below(presence.beat.held, presence.beat.next)
    return [
        presence.delivery.epoch,
        safe,
        {stream: tally.counts() for stream, tally in device.tallies.items()},
    ]
