"""The gateway's side of its workers: it shares out the subjects, and takes back what the API shows."""

import asyncio
import secrets
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from broker.bus import Message
from gateway.context import Context
from gateway.devices.device import Device
from gateway.devices.registry import Registry
from gateway.devices.stations import Stations, sender_of
from gateway.ingest import Ingest
from gateway.loops.routing import Routing
from gateway.recordings.service import Recordings
from gateway.workers.relay import unpack_reading
from gateway.workers.sharing import FOLDER_ID_FILE, share_out
from schemas import topics
from schemas.base import Json
from schemas.frames import GATEWAY, Frame, take
from schemas.messages import HEARTBEAT_S, OFFLINE_S
from schemas.streams import parse_block

_LOOK_FOR_NS = 30_000_000_000
_LOOK_S = 3.0


@dataclass
class _Worker:
    run: str
    heard_ns: int
    lag_ms: float = 0.0
    #: Its counts as last reported, by device and stream.
    tallies: dict[tuple[str, str], Counter[str]] = field(default_factory=dict)
    marks: list[Json] = field(default_factory=list)


class Pool:
    def __init__(
        self,
        context: Context,
        registry: Registry,
        stations: Stations,
        routing: Routing,
        recordings: Recordings,
        ingest: Ingest,
    ) -> None:
        self._context, self._registry, self._stations = context, registry, stations
        self._routing, self._recordings, self._ingest = routing, recordings, ingest
        #: Each gives the devices whose samples someone is watching, so that a worker passes them on.
        self.interests: list[Callable[[], Iterable[str]]] = []
        self._workers: dict[str, _Worker] = {}
        self._looked_at_ns: dict[str, int] = {}
        self._facts: tuple[object, ...] | None = None
        self._folder_id = ""
        self._revision = 0
        self._watched: set[str] = set()
        registry.changed.connect(self._outdate)
        context.hub.events.connect(self._on_event)

    def listen(self) -> None:
        if not (path := self._recordings.folder / FOLDER_ID_FILE).exists():
            path.write_text(secrets.token_hex(8))
        self._folder_id = path.read_text()
        self._ingest.follow()
        self._context.bus.subscribe(topics.worker(topics.ANY, "beat"), self._on_message)
        self._context.tasks.spawn(self._watch())

    def view(self) -> list[Json]:
        shares = {
            name: [each for each in self._registry.devices.values() if each.worker == name]
            for name in self._workers
        }
        return [
            {
                "name": name,
                "subjects": sorted({device.subject for device in shares[name] if device.subject}),
                "devices": [device.name for device in shares[name]],
                "lag_ms": worker.lag_ms,
            }
            for name, worker in self._workers.items()
        ]

    async def look_at(self, devices: Sequence[Device]) -> None:
        """Have `recent` filled for devices that workers have. It stays so for half a minute."""
        now_ns = self._context.clock.now_ns()
        shared = [
            each for each in devices if each.worker and each.online and "exg" in (each.facts.streams or ())
        ]
        new = [each for each in shared if each.name not in self._watched]
        self._looked_at_ns |= dict.fromkeys((each.name for each in shared), now_ns)
        filled_ns = now_ns + 1e9 + 2 * HEARTBEAT_S * 1e9
        await self._stations.until(
            lambda: all(each.recent and each.recent[-1].last_ns > filled_ns for each in new), _LOOK_S
        )

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(HEARTBEAT_S)
            since_ns = self._context.clock.now_ns() - OFFLINE_S * 1e9
            for name in [name for name, worker in self._workers.items() if worker.heard_ns < since_ns]:
                self._lose(name)

    def _lose(self, name: str) -> None:
        del self._workers[name]
        self._context.hub.alert(
            f"worker/{name}", f"worker {name} has gone; its subjects are shared out again"
        )
        self._share_out()

    def _outdate(self, device: Device) -> None:
        self._facts = None

    def _share_out(self) -> None:
        since_ns = self._context.clock.now_ns() - _LOOK_FOR_NS
        watched = {name for name, at_ns in self._looked_at_ns.items() if at_ns > since_ns}
        watched.update(*(interest() for interest in self.interests))
        spans = [(session.id, session.stop_ns) for session in self._recordings.sessions.values()]
        runs = {name: worker.run for name, worker in self._workers.items()}
        if (facts := (self._routing.layout, spans, runs, watched)) == self._facts:
            return
        self._facts, self._watched = facts, watched
        self._revision += 1
        devices = self._registry.devices
        for name, worker in share_out(devices, self._routing.layout, self._workers).items():
            devices[name].worker = worker
            if worker and name not in watched:
                devices[name].recent.clear()
        kept = [name for name, device in devices.items() if device.worker is None]
        self._ingest.follow(kept if self._workers else (topics.ANY,))

    def _share_of(self, worker: str) -> Json:
        devices = {name: device for name, device in self._registry.devices.items() if device.worker == worker}
        features = (feature.spec for feature in self._routing.engine.features.values())
        sessions = (session.stored() for session in self._recordings.sessions.values())
        return {
            "owners": {
                name: [[each.subject, each.since_ns] for each in device.owners]
                for name, device in devices.items()
            },
            "epochs": {
                name: each.presence and each.presence.delivery.epoch for name, each in devices.items()
            },
            "features": [spec.given() for spec in features if spec.device in devices],
            "sessions": [{**session, "phases": {}, "owed": {}, "integrity": None} for session in sessions],
            "watched": sorted(self._watched & devices.keys()),
        }

    def _on_message(self, message: Message) -> None:
        name, argument = sender_of(message), message.frame.argument
        worker = self._workers.get(name)
        ours = worker is not None and worker.run == take(argument, "run", str)
        if "share" in argument and not message.retained:
            self._on_beat(name, message.frame)
        elif ours and argument.get("gone"):
            self._lose(name)
        elif ours and "event" in argument:
            self._take_event(take(argument, "event", dict))
        elif (
            ours
            and (device := self._registry.devices.get(take(argument, "device", str)))
            and device.worker == name
        ):
            self._take_block(device, message.frame)

    def _on_beat(self, name: str, frame: Frame) -> None:
        context, argument, now_ns = self._context, frame.argument, self._context.clock.now_ns()
        answer: Json = {"run": argument["run"], "now_ns": now_ns}
        if argument.get("folder_id") != self._folder_id:
            answer["refused"] = "its --data-dir is not the gateway's: the two must share that folder"
        elif (worker := self._workers.setdefault(name, _Worker(argument["run"], now_ns))).run != argument[
            "run"
        ]:
            answer["refused"] = f"the name {name} is taken by a live worker"
        else:
            worker.heard_ns, worker.lag_ms = now_ns, take(argument, "lag_ms", float)
            self._take_report(worker, argument)
            self._share_out()
            answer |= {"revision": f"{context.run}/{self._revision}", "marks": worker.marks}
            worker.marks = []
            if argument["share"] != answer["revision"]:
                answer["share"] = self._share_of(name)
        context.bus.publish(topics.worker(name, "command"), frame.reply(GATEWAY, answer).encode())

    def _take_report(self, worker: _Worker, report: Json) -> None:
        for name, (epoch, safe, tallies) in take(report, "devices", dict).items():
            if (device := self._registry.devices.get(name)) is None:
                continue
            if device.presence and device.presence.delivery.epoch == epoch:
                device.presence.delivery.trust(safe)
            for stream, counts in tallies.items():
                device.tallies[stream].absorb(Counter(counts) - worker.tallies.get((name, stream), Counter()))
                worker.tallies[name, stream] = Counter(counts)
        worker.tallies = {
            key: counts for key, counts in worker.tallies.items() if key[0] in report["devices"]
        }
        sessions = self._recordings.sessions
        if written := {sessions[key].file for key in take(report, "written", list) if key in sessions}:
            self._recordings.recorder.flushed.emit(written)

    def _take_event(self, event: Json) -> None:
        if event["type"] == "alert":
            self._context.hub.alert(event["kind"], event["detail"], event["device"])
        else:
            self._context.hub.events.emit(event)

    def _take_block(self, device: Device, frame: Frame) -> None:
        block = parse_block(take(frame.argument, "block", dict), frame.data, self._context.clock.now_ns())
        for packed in take(frame.argument, "readings", list):
            if feature := self._routing.engine.features.get(packed["feature"]):
                feature.adapt(block)
                self._routing.take_reading(unpack_reading(packed, feature.spec, block))
        if frame.argument.get("shown"):
            self._ingest.show(device, block)

    def _on_event(self, event: Json) -> None:
        if self._workers and event["type"] in ("marker", "phase") and not event.get("resent"):
            mark = {
                "time_ns": event["time_ns"],
                "label": event["label"],
                "duration_s": event.get("duration_s", 0.0),
            }
            devices = self._routing.marked_by(event)
            for name, worker in self._workers.items():
                worker.marks.append(
                    {**mark, "devices": [each.name for each in devices if each.worker == name]}
                )
