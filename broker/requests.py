"""Commands that get answers. Each is sent again until its ACK comes, so it must be safe to repeat."""

import asyncio
from collections import OrderedDict
from collections.abc import Callable

from broker.bus import Bus, Message
from schemas.base import Json
from schemas.errors import NoAnswer, problem_from
from schemas.frames import Frame, require_json

_RESEND_S = 0.4
_ANSWERS_KEPT = 1024


class Requests:
    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self._waiting: dict[tuple[str, int], asyncio.Future[Frame]] = {}

    def on_reply(self, message: Message, sender: str) -> bool:
        """`sender` comes from the topic, which the broker vouches for. False where nobody was waiting."""
        require_json(message.frame.argument)
        waiting = self._waiting.get((sender, message.frame.id))
        if waiting is None or waiting.done() or not message.frame.ack:
            return False
        waiting.set_result(message.frame)
        return True

    async def ask(self, topic: str, frame: Frame, timeout_s: float) -> Json:
        """The ACK's argument. Raises the problem that the ACK carries, or `NoAnswer`."""
        loop, key, payload = asyncio.get_running_loop(), (frame.client, frame.id), frame.encode()
        answer = self._waiting[key] = loop.create_future()
        until_s = loop.time() + timeout_s
        try:
            while not answer.done() and (left_s := until_s - loop.time()) > 0:
                self._bus.publish(topic, payload)
                await asyncio.wait([answer], timeout=min(left_s, _RESEND_S))
        finally:
            del self._waiting[key]
        if not answer.done():
            raise NoAnswer(f"{frame.client} did not answer {frame.command} within {timeout_s:g} s")
        argument: Json = answer.result().argument
        if "error" in argument:
            raise problem_from(argument["error"])
        return argument


class Answers:
    """The receiving side: a command that comes again gets its first answer again, and does not run twice."""

    def __init__(self, name: str, send: Callable[[bytes], object]) -> None:
        self._name, self._send = name, send
        self._answers: OrderedDict[tuple[str, int], bytes | None] = OrderedDict()

    def is_new(self, frame: Frame) -> bool:
        key = (frame.host, frame.id)
        if key in self._answers:
            if answer := self._answers[key]:
                self._send(answer)
            return False
        self._answers[key] = None
        if len(self._answers) > _ANSWERS_KEPT:
            self._answers.popitem(last=False)
        return True

    def give(self, frame: Frame, argument: Json) -> None:
        answer = frame.reply(self._name, argument).encode()
        if (frame.host, frame.id) in self._answers:
            self._answers[frame.host, frame.id] = answer
        self._send(answer)
