"""An agent's side of the six commands."""

import asyncio
import itertools
import logging
from collections.abc import Awaitable, Callable
from functools import partial

from broker.bus import Message
from broker.requests import Answers
from node_agents.agent import Agent
from node_agents.output import GatedOutput
from schemas import topics
from schemas.base import Json, merge_patch
from schemas.errors import (
    Conflict,
    NoAnswer,
    Problem,
    Refused,
    Unavailable,
    Unknown,
    invalid,
    one_of,
    validate,
)
from schemas.frames import GATEWAY, Command, Frame, FrameError, require_json, take
from schemas.messages import LEASE_S, FireRequest, Plan
from schemas.states import next_state

log = logging.getLogger(__name__)

_WAITING = 256


async def outcome_of(work: Awaitable[Json]) -> Json:
    """An ACK's argument: the work's result, or why it failed."""
    try:
        require_json(result := await work)
        return result
    except Problem as problem:
        return {"error": problem.plain()}
    except FrameError as error:
        return {"error": invalid("", None, str(error)).plain()}
    except Exception as error:
        log.exception("a command failed")
        return {"error": Refused(f"the agent failed: {error!r}").plain()}


class Commands:
    """Those that need the device wait their turn, by priority. Stops, trains and plans never wait."""

    def __init__(self, agent: Agent) -> None:
        self._agent = agent
        self._answers = Answers(
            agent.name, partial(agent.around.bus.publish, topics.device(agent.name, "reply"))
        )
        self._waiting: asyncio.PriorityQueue[tuple[int, int, Frame]] = asyncio.PriorityQueue()
        self._order = itertools.count()

    def on_command(self, message: Message) -> None:
        frame, output = message.frame, self._agent.output
        require_json(frame.argument)
        if frame.ack or not self._agent.outbox.live or (frame.argument.get("output") and not output):
            return
        if frame.command is Command.DTX:
            self.on_fire(message, GATEWAY)
        elif message.retained or not self._answers.is_new(frame):
            return
        elif frame.command is Command.ACC and "plan" in frame.argument:
            self._agent.spawn(self._answer(frame, self._follow))
        elif output and frame.command in (Command.RST, Command.STD):
            # Even a late stop is obeyed: stopping is never the wrong thing to do.
            output.disarm(str(frame.argument.get("reason", frame.command)), frame.issued_ns)
            if frame.argument.get("output"):
                self._agent.spawn(self._answer(frame, self._halt))
            else:
                self._enqueue(frame)
        else:
            self._enqueue(frame)

    def on_fire(self, message: Message, sender: str | None = None) -> None:
        frame = message.frame
        request = validate(FireRequest, frame.argument)
        if self._agent.output and self._agent.outbox.live and self._answers.is_new(frame):
            sender = sender or message.topic.rsplit("/", 1)[-1]
            self._agent.output.fire(
                frame, request, sender, message.retained, partial(self._answers.give, frame)
            )

    async def serve(self) -> None:
        while True:
            *_, frame = await self._waiting.get()
            await self._answer(frame, self._run)

    def _enqueue(self, frame: Frame) -> None:
        if self._waiting.qsize() >= _WAITING:
            self._answers.give(frame, {"error": Unavailable(f"over {_WAITING} commands are waiting").plain()})
        else:
            self._waiting.put_nowait((frame.command.priority, next(self._order), frame))

    async def _answer(self, frame: Frame, work: Callable[[Frame], Awaitable[Json]]) -> None:
        agent, revision = self._agent, self._agent.revision
        argument = {"state": agent.link.state.value, **await outcome_of(work(frame))}
        if frame.command is not Command.RST:  # The paper's ACK RST reports the state before.
            argument["state"] = agent.link.state.value
        if agent.revision != revision:
            argument["description"] = agent.description()
        if agent.output:
            argument["gate"] = agent.output.status()
        self._answers.give(frame, argument)

    async def _halt(self, frame: Frame) -> Json:
        await self._output().halt()
        return {}

    async def _follow(self, frame: Frame) -> Json:
        await self._agent.follow(validate(Plan, frame.argument["plan"]), frame.issued_ns or 0)
        return {"granted": True}

    async def _run(self, frame: Frame) -> Json:
        agent, argument = self._agent, frame.argument
        await agent.link.tried.wait()
        if frame.deadline_ns is None or agent.around.clock.gateway_ns() > frame.deadline_ns:
            raise NoAnswer(f"{frame.command} was past its deadline, or had none, and was not run")
        if frame.command is Command.ACC:
            arm = take(argument, "arm", dict)
            if arm.get("run") != agent.around.run:
                raise Conflict("this arming was meant for an earlier run of the agent")
            await self._await_fresh_lease()
            await self._output().arm(take(arm, "for_s", (float, int)), frame.issued_ns or 0)
            return {"granted": True}
        if frame.command is not Command.CFG:
            await agent.link.move_to(next_state(agent.link.state, frame.command))
            if agent.output and frame.command is Command.RST:
                agent.output.gate.fault = None
            return {}
        if "action" in argument:
            return {
                "result": await self._act(
                    take(argument, "action", str), take(argument, "arguments", dict, {})
                )
            }
        await self._configure(take(argument, "config", dict), replace=bool(argument.get("replace")))
        return {"done": True, "config": agent.link.settings.model_dump(mode="json")}

    async def _await_fresh_lease(self) -> None:
        """After a stall the lease may be nearly over, and the arming would lapse as it began."""
        gate, around = self._output().gate, self._agent.around
        until_s = around.clock.now_s() + LEASE_S
        while gate.lease_until_s < around.clock.now_s() + LEASE_S / 2 and around.clock.now_s() < until_s:
            around.beat_soon()
            await asyncio.sleep(0.02)

    async def _configure(self, patch: Json, replace: bool = False) -> None:
        link = self._agent.link
        wanted = patch if replace else merge_patch(link.settings.model_dump(mode="json"), patch)
        settings = validate(self._agent.kind.settings, wanted)
        if self._agent.output and settings != link.settings:
            self._agent.output.disarm("a setting was changed")
        await link.configure(settings)

    async def _act(self, name: str, arguments: Json) -> Json:
        actions = self._agent.kind.actions
        if name not in actions:
            raise Unknown(f"{self._agent.name} has no action {name}: {one_of(actions)}")
        result = await self._agent.link.act(name, validate(actions[name].arguments, arguments))
        if isinstance(result.get("config"), dict):
            await self._configure(result["config"])
        return result

    def _output(self) -> GatedOutput:
        if self._agent.output is None:
            raise Conflict(f"{self._agent.name} is not an output")
        return self._agent.output
