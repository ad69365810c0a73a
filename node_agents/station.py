"""A station: one process and one connection to the bus, running any number of agents."""

import asyncio
import contextlib
import logging
import secrets
import time
from collections.abc import AsyncIterator, Sequence
from functools import partial
from pathlib import Path

from biosignals.loops.limits import tighten
from broker.bus import Bus, Locator, Message
from broker.endpoint import Endpoint
from broker.requests import Answers
from broker.tasks import Tasks, within
from node_agents import scanning, spool
from node_agents.agent import Agent, Surroundings
from node_agents.clock import StationClock
from node_agents.commands import Commands, outcome_of
from node_agents.emulation.body import restart_scripts
from node_agents.heartbeat import Heartbeat, farewell
from node_agents.preparation import prepare
from node_agents.switchboard import Switchboard
from schemas import topics
from schemas.base import Json
from schemas.devices import DeviceSpec
from schemas.errors import Conflict, Invalid, Problem, validate
from schemas.frames import GATEWAY, Command, Frame, require_json, take
from schemas.messages import OFFLINE_S, HeartbeatAck
from schemas.stimulation import Limits

log = logging.getLogger(__name__)

_SWEEP_S = 0.1
_SYNC_S = 5.0
#: Long enough for a holder that has just died to be found out.
_REFUSED_FOR_S = OFFLINE_S + 1.5
_DRAIN_S = 2.0
_FIRST_TRY_S = 3.0
_EMULATORS_AT_ONCE = 12


class Station:
    """`own` are the devices of its study file. With `adopts`, the gateway may give it more."""

    def __init__(
        self,
        name: str,
        brokers: Sequence[Endpoint] | Locator,
        data_dir: Path,
        own: Sequence[DeviceSpec] = (),
        *,
        adopts: bool = True,
        clock: StationClock | None = None,
    ) -> None:
        self.name, self.run = name, secrets.token_hex(6)
        self.clock = clock or StationClock()
        self.bus = Bus(brokers, name, farewell(name, self.run))
        self.agents: dict[str, Agent] = {}
        #: Why each of its own devices that is not running was given up.
        self.failures: dict[str, Problem] = {}
        #: Set when all of its own devices were given up, and it has no other.
        self.emptied = asyncio.Event()
        self._own, self._adopts, self._spools = own, adopts, data_dir / "spools"
        self._began_s = time.monotonic()
        self._heartbeat = Heartbeat(name, self.run, self.bus, self.clock, self.agents, adopts)
        self._switchboard = Switchboard(self.bus, self.agents)
        self._answers = Answers(name, partial(self.bus.publish, topics.station(name, "reply")))
        self._commands: dict[str, Commands] = {}
        self._runs: dict[str, asyncio.Task[None]] = {}
        self._refused_s: dict[str, float] = {}
        self._tasks = Tasks()
        self._changing = asyncio.Lock()

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator["Station"]:
        self._heartbeat.on_refused = self._on_refused
        self.bus.on_connect.append(self._heartbeat.soon)
        self.bus.subscribe(topics.station(self.name, "command"), self._on_command)
        self.bus.subscribe(topics.GLOBAL_COMMAND, self._on_global)
        self._switchboard.listen()
        async with self.bus.running():
            try:
                for work in (self._start_own(), self._heartbeat.beat(), self._heartbeat.resend()):
                    self._tasks.spawn(work)
                self._tasks.spawn(self._sweep())
                self._tasks.spawn(self._sync())
                yield self
            finally:
                await self._stop(list(self.agents))
                await self._tasks.cancel()
                await self._stop(list(self.agents))
                self.bus.publish(*farewell(self.name, self.run))

    async def _start_own(self) -> None:
        emulated: list[Agent] = []
        async with self._changing:
            for spec in self._own:
                try:
                    agent = await self._start(spec, own=True, resume=True)
                except Problem as problem:
                    self._give_up(spec.name, problem)
                    continue
                # Emulators share this event loop. Hundreds that connect at once would all time out.
                emulated += [agent] if agent.emulator else []
                if len(emulated) > _EMULATORS_AT_ONCE:
                    with contextlib.suppress(TimeoutError):
                        await within(emulated.pop(0).link.tried.wait(), _FIRST_TRY_S)

    def _give_up(self, name: str, problem: Problem) -> None:
        log.error("%s is not served: %s", name, problem.detail)
        self.failures[name] = problem
        if not self.agents and self._own and all(spec.name in self.failures for spec in self._own):
            self.emptied.set()

    async def _start(self, spec: DeviceSpec, own: bool, resume: bool) -> Agent:
        for other in self.agents.values():
            if spec.address and (other.spec.kind, other.spec.address) == (spec.kind, spec.address):
                raise Conflict(f"{other.name} already has the address {spec.address}")
        ceiling = self._ceiling(spec)
        tighten(ceiling, spec.limits)
        began_s = self._began_s if own else time.monotonic()
        preparing = asyncio.ensure_future(
            asyncio.to_thread(prepare, spec, self._spools, self.clock.id, began_s, resume)
        )
        try:
            prepared = await asyncio.shield(preparing)
        except asyncio.CancelledError:
            with contextlib.suppress(Problem):
                (await preparing).release()
            raise
        switchboard = self._switchboard
        around = Surroundings(
            self.bus, self.clock, self.run, self._heartbeat.soon, switchboard.fire, switchboard.announce_train
        )
        agent = self.agents[spec.name] = Agent(prepared, around, ceiling, own)
        commands = self._commands[spec.name] = Commands(agent)
        self.bus.subscribe(topics.device(spec.name, "command"), commands.on_command)
        if agent.output:
            self.bus.subscribe(topics.fire(spec.name, topics.ANY), commands.on_fire)
        agent.spawn(commands.serve())
        self._runs[spec.name] = asyncio.create_task(self._run(agent))
        self._heartbeat.soon()
        return agent

    def _ceiling(self, spec: DeviceSpec) -> Limits | None:
        """By name or by address, so that deleting a device and adding it again loosens nothing."""
        same = (
            own for own in self._own if own.name == spec.name or (own.address and own.address == spec.address)
        )
        return next((own.limits for own in same if own.limits), None)

    async def _run(self, agent: Agent) -> None:
        """One agent that fails leaves the others running."""
        try:
            await agent.run()
        except Exception as error:
            problem = error if isinstance(error, Problem) else Problem(f"its agent failed: {error!r}")
            log.error("%s: %s", agent.name, problem.detail, exc_info=problem is not error)
            agent.link.error, agent.failed = problem, True
            agent.link.tried.set()

    async def _stop(self, names: list[str]) -> None:
        if runs := [self._runs.pop(name) for name in names if name in self._runs]:
            for run in runs:
                run.cancel()
            await asyncio.wait(runs)
            await self._drain([self.agents[name] for name in names if name in self.agents])
        for agent in [self.agents.pop(name) for name in names if name in self.agents]:
            del self._commands[agent.name]
            self._refused_s.pop(agent.name, None)
            self.bus.unsubscribe(topics.device(agent.name, "command"))
            if agent.output:
                self.bus.unsubscribe(topics.fire(agent.name, topics.ANY))
            if agent.granted.is_set():
                self.bus.retain(topics.device(agent.name, "info"), b"")
            await agent.release()
        self._heartbeat.soon()

    async def _drain(self, agents: list[Agent]) -> None:
        """Give the gateway a moment to take the last frames. What it does not take stays in the spool."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_DRAIN_S):
                while self.bus.connected.is_set():
                    self._heartbeat.answered.clear()
                    self._heartbeat.soon()
                    await within(self._heartbeat.answered.wait(), 0.5)
                    if not any(agent.outbox.spool.held for agent in agents if agent.granted.is_set()):
                        return

    async def _sweep(self) -> None:
        while True:
            await asyncio.sleep(_SWEEP_S)
            for agent in self.agents.values():
                agent.intake.sweep()

    async def _sync(self) -> None:
        while True:
            await asyncio.sleep(_SYNC_S)
            paths = {path for agent in self.agents.values() for path in agent.outbox.spool.take_unsynced()}
            await asyncio.to_thread(spool.sync, paths)

    def _on_refused(self, agent: Agent, reason: str) -> None:
        if agent.outbox.live:
            log.warning("%s is refused: %s", agent.name, reason)
            self._refused_s[agent.name] = self.clock.now_s()
            agent.refuse()
        elif self.clock.now_s() - self._refused_s.get(agent.name, float("inf")) > _REFUSED_FOR_S:
            del self._refused_s[agent.name]
            self._tasks.spawn(self._drop(agent.name, reason))

    async def _drop(self, name: str, reason: str) -> None:
        await self._stop([name])
        self._give_up(name, Conflict(reason))

    def _on_global(self, message: Message) -> None:
        if message.frame.host == GATEWAY and message.frame.command.priority <= Command.WKP.priority:
            for commands in self._commands.values():
                commands.on_command(message)

    def _on_command(self, message: Message) -> None:
        frame, now_ns = message.frame, self.clock.now_ns()
        if message.retained:
            return
        if frame.ack:
            self._heartbeat.on_ack(validate(HeartbeatAck, frame.argument), now_ns)
        elif frame.argument.get("run") == self.run and self._answers.is_new(frame):
            self._tasks.spawn(self._answer(frame))

    async def _answer(self, frame: Frame) -> None:
        self._answers.give(frame, await outcome_of(self._serve(frame.argument)))

    async def _serve(self, argument: Json) -> Json:
        require_json(argument)
        if "scan" in argument:
            return await scanning.scan(
                take(argument, "scan", (float, int)), take(argument, "kinds", list, [])
            )
        if "catalogue" in argument:
            return {"catalogue": await asyncio.to_thread(scanning.catalogue)}
        if "restart_scripts" in argument:
            self._began_s = time.monotonic()
            restart_scripts(self._began_s)
            return {"done": True}
        if "stop" in argument:
            async with self._changing:
                await self._stop([take(argument, "stop", str)])
            return {"done": True}
        return await self._adopt(
            validate(DeviceSpec, take(argument, "start", dict)), bool(argument.get("resume"))
        )

    async def _adopt(self, spec: DeviceSpec, resume: bool) -> Json:
        async with self._changing:
            agent = self.agents.get(spec.name)
            if agent and resume:
                return {"done": True}
            if agent or not self._adopts:
                raise Conflict(f"station {self.name} cannot take {spec.name}")
            agent = await self._start(spec, own=False, resume=resume)
        if not resume:
            with contextlib.suppress(TimeoutError):
                await within(agent.link.tried.wait(), _FIRST_TRY_S)
            # An absent device is retried, but settings that it can never take are the user's to mend.
            if (error := agent.link.error or agent.intake.derived_error) and (
                agent.failed or isinstance(error, Invalid)
            ):
                await self._stop([spec.name])
                raise error
        return {"done": True}
