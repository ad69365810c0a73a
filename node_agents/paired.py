"""The rules that the gateway has placed in a sensor's own agent."""

import asyncio
from collections.abc import Callable
from functools import partial

from biosignals.loops.engine import Engine
from biosignals.loops.firings import LOG_AFTER_S, deadline_for, firing_event, request_for
from biosignals.loops.rules import Firing, Rule
from node_agents.clock import StationClock
from node_agents.outbox import Outbox
from node_agents.output import Answer
from schemas.base import Json
from schemas.frames import Command, Frame, new_id
from schemas.messages import FireRequest, Plan, TrainNotice
from schemas.streams import Block

SendFire = Callable[[Frame, FireRequest, Answer], None]


class PairedRules:
    def __init__(self, name: str, outbox: Outbox, clock: StationClock, send: SendFire) -> None:
        self._name, self._outbox, self._clock, self._send = name, outbox, clock, send
        self._engine = Engine()
        self._digests: dict[str, str] = {}
        self._blanked_by: tuple[str, ...] = ()

    def follow(self, plan: Plan) -> None:
        self._engine.configure(plan.features, [rule.spec for rule in plan.rules], plan.fired)
        self._digests = {rule.spec.name: rule.digest for rule in plan.rules}
        self._blanked_by = plan.blanked_by

    def on_train(self, output: str, notice: TrainNotice) -> None:
        if output in self._blanked_by:
            self._engine.blank(self._name, notice.from_ns, notice.to_ns)

    def feed(self, block: Block) -> None:
        now_ns = self._clock.gateway_ns()
        for firing in self._engine.feed(self._name, block, now_ns)[1]:
            self._fire(firing, now_ns)

    def _fire(self, firing: Firing, now_ns: int) -> None:
        name, firing_id = firing.rule.name, new_id()
        digest, output = self._digests[name], firing.rule.then.stimulate
        if output and (request := request_for(firing, digest)):
            deadline_ns = deadline_for(firing, now_ns)
            frame = Frame(
                Command.DTX, self._name, output, firing_id, issued_ns=now_ns, deadline_ns=deadline_ns
            )
            self._send(frame, request, partial(_on_answer, self._engine.rules[name]))
        asyncio.get_running_loop().call_later(LOG_AFTER_S, self._log, firing, firing_id, digest, now_ns)

    def _log(self, firing: Firing, firing_id: int, digest: str, now_ns: int) -> None:
        event = firing_event(firing, firing_id, digest, now_ns)
        self._outbox.event(event.pop("type"), **event)


def _on_answer(rule: Rule, answer: Json) -> None:
    if answer.get("problem"):
        rule.restart_ramp()
