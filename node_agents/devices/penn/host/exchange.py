"""One command, sent until its reply comes."""

import asyncio
import time
from collections.abc import Callable

from node_agents.devices.penn.host.hub import Hub
from node_agents.devices.penn.protocol import CENTRAL, Command, Op, Reply
from schemas.errors import NoAnswer, Problem

# A process that was held up has not given the node its chance, however long it was.
_FEWEST_TRIES = 6
_FIRST_WAIT_S = {False: 0.002, True: 0.01}
_LONGEST_WAIT_S = {False: 0.03, True: 0.1}


class Exchange:
    """`argument` is called at each turn on the air. It may raise a `Problem` to end the exchange."""

    def __init__(
        self,
        hub: Hub,
        op: Op,
        device: int,
        sequence: int,
        argument: Callable[[], bytes],
        accept: Callable[[Reply], bool],
        timeout_s: float,
    ) -> None:
        self.reply: asyncio.Future[Reply] = asyncio.get_running_loop().create_future()
        self._hub, self._op, self._device, self._sequence = hub, op, device, sequence
        self._argument, self._accept = argument, accept
        self._timeout_s, self._began_s = timeout_s, time.monotonic()
        self._tries = 0

    def send(self) -> None:
        if self.reply.done():
            return
        if self._tries >= _FEWEST_TRIES and time.monotonic() - self._began_s > self._timeout_s:
            self.fail(
                NoAnswer(f"node 0x{self._device:02X} did not answer {self._op.name} in {self._timeout_s:g} s")
            )
        else:
            self._hub.submit(self._op, self._device, self._payload, self._sent)

    def offer(self, reply: Reply) -> None:
        ours = (reply.op, reply.sequence) == (self._op, self._sequence)
        if ours and not self.reply.done() and self._accept(reply):
            self.reply.set_result(reply)

    def fail(self, problem: Problem) -> None:
        if not self.reply.done():
            self.reply.set_exception(problem)

    def _payload(self) -> bytes | None:
        if self.reply.done():
            return None
        try:
            return Command(self._op, CENTRAL, self._device, self._sequence, self._argument()).encode()
        except Problem as problem:
            self.fail(problem)
            return None

    def _sent(self, acked: bool) -> None:
        wait_s = min(_FIRST_WAIT_S[acked] * 1.5 ** min(self._tries, 10), _LONGEST_WAIT_S[acked])
        self._tries += 1
        if not self.reply.done():
            asyncio.get_running_loop().call_later(wait_s, self.send)
