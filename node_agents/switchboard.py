"""Carries a rule's request to its output, and a train's notice back. Within a station there is no hop."""

from collections import OrderedDict
from collections.abc import Mapping

from biosignals.loops.unchecked import plain
from broker.bus import Bus, Message
from node_agents.agent import Agent
from node_agents.output import Answer
from schemas import topics
from schemas.errors import validate
from schemas.frames import EVERYONE, Command, Frame, new_id
from schemas.messages import FireRequest, TrainNotice

_WAITING_KEPT = 256


class Switchboard:
    def __init__(self, bus: Bus, agents: Mapping[str, Agent]) -> None:
        self._bus, self._agents = bus, agents
        self._waiting: OrderedDict[int, Answer] = OrderedDict()
        self._heard: set[str] = set()

    def listen(self) -> None:
        self._bus.subscribe(topics.device(topics.ANY, "train"), self._on_train)

    def fire(self, frame: Frame, request: FireRequest, answer: Answer) -> None:
        """Sent once: by the time that a resend was due, its sample would be stale."""
        local = self._agents.get(frame.client)
        if local and local.output:
            local.output.fire(frame, request, frame.host, False, answer)
            return
        frame.argument = plain(request)
        self._bus.publish(topics.fire(frame.client, frame.host), frame.encode())
        self._waiting[frame.id] = answer
        if len(self._waiting) > _WAITING_KEPT:
            self._waiting.popitem(last=False)
        if frame.client not in self._heard:
            self._heard.add(frame.client)
            self._bus.subscribe(topics.device(frame.client, "reply"), self._on_reply)

    def announce_train(self, output: str, notice: TrainNotice) -> None:
        self._blank(output, notice)
        frame = Frame(Command.DTX, output, EVERYONE, new_id(), notice.plain())
        self._bus.publish(topics.device(output, "train"), frame.encode())

    def _on_reply(self, message: Message) -> None:
        if answer := self._waiting.pop(message.frame.id, None):
            answer(message.frame.argument)

    def _on_train(self, message: Message) -> None:
        if (output := topics.name_in(message.topic)) not in self._agents:
            self._blank(output, validate(TrainNotice, message.frame.argument))

    def _blank(self, output: str, notice: TrainNotice) -> None:
        for agent in self._agents.values():
            agent.rules.on_train(output, notice)
