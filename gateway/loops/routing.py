"""Running features and rules: here, or in the agents that the layout chooses."""

import asyncio
import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from biosignals.loops.engine import Engine
from biosignals.loops.features import Reading
from broker.bus import Message
from gateway.context import Context
from gateway.devices.commander import Commander
from gateway.devices.device import Device
from gateway.devices.registry import Registry
from gateway.devices.stations import Station, Stations
from gateway.loops.actions import Actions
from gateway.loops.outcomes import Outcomes
from gateway.loops.plans import Layout, MayPair, lay_out
from gateway.recordings.service import Recordings
from schemas import topics
from schemas.base import Json
from schemas.errors import Problem, validate
from schemas.frames import GATEWAY, Command
from schemas.messages import TrainNotice
from schemas.rules import FeatureSpec, RuleSpec
from schemas.streams import Block

_PLAN_S = 5.0
_GATHER_S = 0.05


@dataclass
class Latest:
    """A feature's newest reading that held a value, and its newest event."""

    reading: Reading | None = None
    events: int = 0
    last_event: Json | None = None
    #: By series; a detector may give fewer of one than of its values.
    extras: Json = field(default_factory=dict)


class Routing:
    def __init__(
        self,
        context: Context,
        registry: Registry,
        stations: Stations,
        commander: Commander,
        recordings: Recordings,
    ) -> None:
        self._context, self._registry, self._commander, self._recordings = (
            context,
            registry,
            commander,
            recordings,
        )
        self._actions = Actions(context, registry, commander, recordings)
        self._features: Mapping[str, FeatureSpec] = {}
        self._rules: Mapping[str, RuleSpec] = {}
        self._latest: dict[str, Latest] = {}
        self._numberings: dict[str, str] = {}
        self._sending: dict[str, tuple[str, asyncio.Task[None]]] = {}
        self._replan_due: asyncio.Handle | None = None
        self.engine, self.layout, self.outcomes = Engine(), Layout(), Outcomes(context)
        self.may_pair: MayPair = lambda sensor, output: True
        registry.changed.connect(lambda device: self._replan_soon())
        registry.handed_over.connect(self._restart_features)
        stations.heard.connect(self._on_heartbeat)
        recordings.phases_changed.connect(self._set_phases)
        context.hub.events.connect(self._on_event)

    def listen(self, features: Mapping[str, FeatureSpec], rules: Mapping[str, RuleSpec]) -> None:
        """The two are watched: call `replan` after changing either."""
        self._features, self._rules = features, rules
        self._context.bus.subscribe(topics.device(topics.ANY, "train"), self._on_train)
        self.replan()

    def close(self) -> None:
        if self._replan_due:
            self._replan_due.cancel()
        for _, task in self._sending.values():
            task.cancel()
        self.outcomes.save()

    def replan(self) -> None:
        if self._replan_due:
            self._replan_due.cancel()
        self._replan_due = None
        old, self.layout = (
            self.layout,
            lay_out(self._registry.devices, self._features, self._rules, self.may_pair),
        )
        self.outcomes.track(self.layout.digests)
        here = [self._rules[name] for name, host in self.layout.hosts.items() if host == GATEWAY]
        before = self.engine.features
        self.engine.configure(
            self._features.values(), here, {rule.name: self._fired(rule.name) for rule in here}
        )
        kept = (name for name, feature in self.engine.features.items() if before.get(name) is feature)
        self._latest = {name: Latest() for name in self._features} | {
            name: self._latest[name] for name in kept
        }
        self._set_phases()
        for name, error in self.layout.errors.items() - old.errors.items():
            self._context.hub.alert(f"rule/{name}", f"rule {name} is not running: {error}")

    async def settle(self, only: Device | None = None) -> None:
        """Lay out again, and wait until every agent that is on the bus follows its plan."""
        if self._replan_due or only is None:
            self.replan()
        devices = [only] if only else self._registry.devices.values()
        if sends := [task for device in devices if (task := self._send_plan(device))]:
            await asyncio.wait(sends)

    def follows_plan(self, device: Device) -> bool:
        if not (device.presence and device.description and device.description.follows_plans):
            return True
        return device.presence.beat.plan == str(self.layout.plans.get(device.name, {}).get("digest", ""))

    def feed(self, device: Device, block: Block, numbering: str) -> None:
        if not self.engine.watches(device.name, block.name):
            return
        if self._numberings.setdefault(device.name, numbering) != numbering:
            self._numberings[device.name] = numbering
            self._restart_features(device)
        now_ns = self._context.clock.now_ns()
        readings, firings = self.engine.feed(device.name, block, now_ns)
        for firing in firings:
            self._actions.take(device, firing, self.layout.digests[firing.rule.name], now_ns)
        for reading in readings:
            self.take_reading(reading)

    def take_reading(self, reading: Reading) -> None:
        if reading.has_news:
            self._keep(reading)
            self._context.hub.readings.emit(reading)

    def feature_state(self, name: str) -> Json:
        feature, latest = self.engine.features[name], self._latest[name]
        detector, reading = feature.detector, latest.reading
        time_ns = reading and reading.time_ns(reading.output.positions[-1])
        return {
            "value": reading and _finite(reading.output.values[-1]),
            "unit": detector and detector.unit,
            "age_s": time_ns and (self._context.clock.now_ns() - time_ns) / 1e9,
            "extras": {key: _finite(value) for key, value in latest.extras.items()},
            "events": latest.events,
            "last_event": latest.last_event,
            "delay_s": detector and detector.delay_s,
            "error": feature.error,
        }

    def _keep(self, reading: Reading) -> None:
        latest, output = self._latest[reading.spec.name], reading.output
        if len(output.values):
            latest.reading = reading
            latest.extras |= {key: series[-1] for key, series in output.extras.items() if len(series)}
        if output.events:
            latest.events += len(output.events)
            event = output.events[-1]
            latest.last_event = {"label": event.label, "time_ns": reading.time_ns(event.position)}

    def _fired(self, rule: str) -> int:
        return self.outcomes.scores[rule].counts["fired"]

    def _replan_soon(self) -> None:
        self._replan_due = self._replan_due or asyncio.get_running_loop().call_later(
            _GATHER_S, self._replan_now
        )

    def _replan_now(self) -> None:
        self.replan()
        for device in self._registry.devices.values():
            self._send_plan(device)

    def _restart_features(self, device: Device) -> None:
        for feature in self.engine.features_of(device.name):
            feature.reset()
            self._latest[feature.spec.name] = Latest()

    def _set_phases(self) -> None:
        phases = {
            name: self._recordings.phase_of(device.subject) for name, device in self._registry.devices.items()
        }
        self.engine.phases = {name: phase["label"] for name, phase in phases.items() if phase}

    def _on_heartbeat(self, station: Station) -> None:
        for name in station.beat.devices:
            if device := self._registry.devices.get(name):
                self._send_plan(device)

    def _send_plan(self, device: Device) -> "asyncio.Task[None] | None":
        plan = self.layout.plans.get(device.name)
        digest, task = self._sending.get(device.name, ("", None))
        if plan and task and not task.done():
            if digest == plan["digest"]:
                return task
            task.cancel()
        elif plan is None or not device.served or self.follows_plan(device):
            return None
        task = asyncio.create_task(self._deliver_plan(device, plan))
        self._sending[device.name] = (plan["digest"], task)
        return task

    async def _deliver_plan(self, device: Device, plan: Json) -> None:
        """If it fails, the next heartbeat shows that, and it is sent again."""
        fired = {rule["spec"]["name"]: self._fired(rule["spec"]["name"]) for rule in plan["rules"]}
        frame = self._context.frame(Command.ACC, device.name, {"plan": {**plan, "fired": fired}}, _PLAN_S)
        with contextlib.suppress(Problem):
            await self._commander.send(device, frame, _PLAN_S)
            if presence := device.presence:
                presence.beat = presence.beat.model_copy(update={"plan": plan["digest"]})

    def _on_train(self, message: Message) -> None:
        notice = validate(TrainNotice, message.frame.argument)
        for name in self.layout.blanks.get(topics.name_in(message.topic), ()):
            self.engine.blank(name, notice.from_ns, notice.to_ns)

    def _on_event(self, event: Json) -> None:
        if event["type"] == "stimulation" and event.get("outcome") != "delivered":
            if rule := self.engine.rules.get(event.get("rule") or ""):
                rule.restart_ramp()
        elif event["type"] in ("marker", "phase") and not event.get("resent"):
            marked = {device.name for device in self.marked_by(event)}
            for feature in self.engine.features.values():
                if feature.spec.device in marked:
                    feature.mark(event["time_ns"], event["label"], event.get("duration_s", 0.0))

    def marked_by(self, event: Json) -> list[Device]:
        """The devices whose detectors a marker or a phase is for."""
        session = self._recordings.sessions.get(event.get("recording", ""))
        return [
            device
            for device in self._registry.devices.values()
            if event["subject"] in (None, device.subject)
            and (session is None or (session.running and session.covers(device.subject)))
        ]


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
