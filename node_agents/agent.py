"""An agent: one device on the bus."""

import asyncio
import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

from biosignals.detectors.registry import detector_class
from biosignals.loops.gate import Gate
from biosignals.loops.limits import tighten
from broker.bus import Bus
from broker.tasks import Tasks, within
from node_agents.clock import StationClock
from node_agents.driver import Connection
from node_agents.intake import Intake
from node_agents.link import Link
from node_agents.memory import Memory, remember
from node_agents.outbox import Outbox
from node_agents.output import GatedOutput
from node_agents.paired import PairedRules, SendFire
from node_agents.preparation import Prepared
from schemas import topics
from schemas.base import Json, Model
from schemas.devices import ActionInfo, Description
from schemas.errors import Invalid
from schemas.frames import EVERYONE, Command, Frame, new_id
from schemas.messages import Plan, TrainNotice
from schemas.stimulation import Limits

#: With no word from a gateway for this long, the device is started anyway, and its samples are spooled.
_CLAIM_S = 2.0
_FOR_EVER_NS = 2**62 - 1


@dataclass(frozen=True)
class Surroundings:
    """What a station lends its agents."""

    bus: Bus
    clock: StationClock
    run: str
    beat_soon: Callable[[], None]
    send_fire: SendFire
    announce_train: Callable[[str, TrainNotice], None]


class Agent:
    def __init__(self, prepared: Prepared, around: Surroundings, ceiling: Limits | None, own: bool) -> None:
        spec, clock = prepared.spec, around.clock
        self.name, self.spec, self.kind, self.emulator = spec.name, spec, prepared.kind, prepared.emulator
        self.around, self.ceiling, self.own = around, ceiling, own
        self.outbox = Outbox(spec.name, prepared.spool, around.bus, clock)
        self.intake = Intake(spec.name, self.outbox, clock, spec.latency_ms)
        self.link = Link(spec.name, self.kind, prepared.settings, prepared.state, self.intake, clock)
        self.rules = PairedRules(spec.name, self.outbox, clock, around.send_fire)
        self.output: GatedOutput | None = None
        #: Set while the gateway agrees that the name is this agent's.
        self.granted = asyncio.Event()
        #: The agent itself has stopped, so the device is no longer retried.
        self.failed = False
        self.revision = 0
        self.plan_digest = ""
        self._plan_ns = 0
        self._stopped = False
        self._prepared = prepared
        self._described: Json = {}
        self._tasks = Tasks()
        self.spawn = self._tasks.spawn
        self.intake.adjust(spec.latency_ms, spec.derived)
        self.intake.on_block, self.link.on_change = self.rules.feed, self._changed
        if prepared.cut_off:
            self.intake.cut_off_ns = {stream: end[1] for stream, end in prepared.spool.ends.items()}
        if self.kind.output:
            gate = Gate(self.kind.output, tighten(ceiling, spec.limits))
            self.output = GatedOutput(gate, self.link, self.outbox, clock, self.spawn, self._announce_train)
            self.output.on_change, self.intake.on_fault = around.beat_soon, self.output.latch

    async def run(self) -> None:
        with contextlib.suppress(TimeoutError):
            await within(self.granted.wait(), _CLAIM_S)
        if not self.outbox.live:
            await self.granted.wait()  # Connecting would take the device's stream from the name's holder.
        async with self.emulator.serving() if self.emulator else contextlib.nullcontext():
            far_side = (
                (self.emulator.address, self.emulator.transport) if self.emulator else (self.spec.address, {})
            )
            connection = Connection(self.spec.kind, far_side[0] or "", self.intake, far_side[1])
            keeper = asyncio.create_task(self.link.keep(connection))
            if self.output:
                self.spawn(self.output.watch())
            try:
                await asyncio.shield(keeper)
            finally:
                await self._shut_down(keeper)

    async def release(self) -> None:
        await self._tasks.cancel()
        self._prepared.release()

    def grant(self) -> None:
        self.outbox.live = True
        if not self.granted.is_set():
            self.granted.set()
            self.describe()

    def refuse(self) -> None:
        self.outbox.live = False
        self.granted.clear()
        self.around.bus.forget(topics.device(self.name, "info"))

    def description(self) -> Json:
        kind, settings = self.kind, self.link.settings
        actions = {
            name: ActionInfo(
                summary=each.summary, arguments=_schema(each.arguments), timeout_s=each.timeout_s
            )
            for name, each in kind.actions.items()
        }
        return Description(
            kind=self.spec.kind,
            state=self.link.state,
            revision=self.revision,
            run=self.around.run,
            subject=self.spec.subject,
            streams=self.intake.streams,
            config=settings.model_dump(mode="json"),
            config_schema=_schema(kind.settings),
            actions=actions,
            output=kind.output,
            ceiling=self.ceiling,
            spec=self.spec.given(),
            own=self.own,
            follows_plans=True,
            estimated_run_time_h=kind.run_time_h(settings) if kind.run_time_h else None,
        ).model_dump(mode="json")

    def describe(self) -> None:
        if self.granted.is_set():
            frame = Frame(Command.DTX, self.name, EVERYONE, new_id(), self.description())
            self.around.bus.retain(topics.device(self.name, "info"), frame.encode())

    def beat(self) -> Json:
        spool, error, driver = (
            self.outbox.spool,
            self.link.error or self.intake.derived_error,
            self.link.driver,
        )
        status = {**self.intake.facts, "clocks": self.intake.clocks(), "spool_bytes": spool.size}
        status |= {
            "garbage": self.intake.garbage_count,
            "error": error and error.detail,
            "spool_error": spool.error,
        }
        status["failed"] = self.failed
        may_pause = driver is not None and driver.silence_s is None
        if self.output:
            status["gate"] = self.output.status()
        return {
            "epoch": spool.epoch,
            "next": spool.next,
            "held": spool.held,
            "through_ns": _FOR_EVER_NS if self._stopped else self.intake.through_ns(may_pause),
            "connected": driver is not None,
            "revision": self.revision,
            "plan": self.plan_digest,
            "status": status,
        }

    async def follow(self, plan: Plan, issued_ns: int) -> None:
        if plan.features:
            await asyncio.to_thread(lambda: [detector_class(feature.detector) for feature in plan.features])
        if issued_ns < self._plan_ns:
            return
        if self.output:
            # The study file may have been tightened since the gateway stored these.
            with contextlib.suppress(Invalid):
                self.output.gate.set_limits(tighten(self.ceiling, plan.limits), issued_ns)
            self.output.gate.pairs = plan.pairs
        self.rules.follow(plan)
        self.intake.watched = _with_source([feature.stream for feature in plan.features])
        self.intake.prompt = _with_source(list(plan.prompt))
        self._plan_ns, self.plan_digest = issued_ns, plan.digest
        if self.intake.adjust(plan.latency_ms, plan.derived):
            self._changed()

    def _changed(self) -> None:
        settings, state = self.link.settings.model_dump(mode="json"), self.link.state
        now = {"config": settings, "state": state, "streams": self.intake.streams}
        if now != self._described:
            self._described = now
            self.revision += 1
            self._remember(crashed=True)
            self.outbox.event("settings", config=settings, state=state.value, kind=self.spec.kind)
            self.describe()
        self.around.beat_soon()

    def _remember(self, crashed: bool) -> None:
        """`crashed` is what the next agent is to believe, if this one writes nothing more."""
        config = self.link.settings.model_dump(mode="json")
        remember(
            self._prepared.folder,
            Memory(
                kind=self.spec.kind,
                given_config=self.spec.config,
                config=config,
                state=self.link.state,
                crashed=crashed,
            ),
        )

    def _announce_train(self, notice: TrainNotice) -> None:
        self.around.announce_train(self.name, notice)

    async def _shut_down(self, keeper: "asyncio.Task[None]") -> None:
        if self.output:
            self.output.disarm("the agent is stopping")
            with contextlib.suppress(Exception):
                await self.output.halt()
        keeper.cancel()
        await asyncio.wait([keeper])
        self._stopped = True
        self._remember(crashed=False)


def _with_source(streams: list[str]) -> frozenset[str]:
    return frozenset([*streams, *(["exg"] if "derived" in streams else [])])


@cache
def _schema(model: type[Model]) -> Json:
    return model.model_json_schema()
