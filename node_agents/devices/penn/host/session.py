"""The central unit's pairing with one node."""

import asyncio
import secrets
import time
from collections.abc import Callable
from contextlib import suppress

from node_agents.devices.penn import protocol
from node_agents.devices.penn.host.clock import NodeClock
from node_agents.devices.penn.host.exchange import Exchange
from node_agents.devices.penn.host.hub import Hub
from node_agents.devices.penn.protocol import ACCESS, REASONS, Access, Data, Flag, Op, Reply, Section, Status
from node_agents.driver import Sink
from schemas.errors import NoAnswer, Refused

KEEP_EVERY_S = 0.25
ANSWER_S = 2.5


class Session:
    """It says `link_lost` once, when the node falls silent or no longer knows this pairing."""

    def __init__(self, hub: Hub, device: int, sink: Sink) -> None:
        self.hub, self.device = hub, device
        self.name = f"{protocol.class_of(device).kind} 0x{device:02X}"
        self.air_share = 0.0
        self.clock = NodeClock()
        #: The node draws it anew for each pairing; 0 before that.
        self.token = 0
        self.lost: str | None = None
        self.on_data: Callable[[Data, float], None] = lambda packet, age_s: None
        self.on_status: Callable[[Reply, Status], None] = lambda reply, status: None
        self._sink = sink
        self._nonce = secrets.randbits(32)
        self._sequence = secrets.randbits(8)
        self._exchanges: list[Exchange] = []
        self._keeper: asyncio.Task[None] | None = None

    async def pair(self) -> None:
        def is_ours(reply: Reply) -> bool:
            return reply.flag == Flag.FAILED or bool(self.token)

        self.check(await self.request(Op.ACC, ACCESS.pack(Access.PAIR, self._nonce), accept=is_ours))
        self._keeper = asyncio.create_task(self._keep(), name=f"keep {self.name}")

    async def close(self) -> None:
        self.lost = self.lost or "the connection is closed"
        self._fail_all(self.lost)
        if self._keeper:
            self._keeper.cancel()
            await asyncio.wait([self._keeper])

    async def request(
        self,
        op: Op,
        argument: bytes | Callable[[], bytes] = b"",
        *,
        accept: Callable[[Reply], bool] = lambda reply: True,
        timeout_s: float = ANSWER_S,
    ) -> Reply:
        """The command is on its way before this first yields."""
        # A reset only ever stops things, so it is worth trying on a link that was given up.
        if self.hub.failure or (self.lost and op != Op.RST):
            raise NoAnswer(f"{self.name}: {self.hub.failure or self.lost}")
        self._sequence = (self._sequence + 1) % 256
        make = argument if callable(argument) else lambda: argument
        exchange = Exchange(self.hub, op, self.device, self._sequence, make, accept, timeout_s)
        self._exchanges.append(exchange)
        try:
            exchange.send()
            return await exchange.reply
        finally:
            self._exchanges.remove(exchange)

    async def configure(self, section: Section, body: bytes = b"") -> bytes:
        return self.check(await self.request(Op.CFG, protocol.seal(section, body))).data

    def check(self, reply: Reply) -> Reply:
        if reply.flag == Flag.UNPAIRED:
            self.lose(REASONS[reply.flag])
            raise NoAnswer(f"{self.name}: {REASONS[reply.flag]}")
        if reply.flag != Flag.DONE:
            raise Refused(f"{self.name} refused: {REASONS[reply.flag]}")
        return reply

    def receive(self, message: Reply | Data, age_s: float) -> None:
        try:
            if isinstance(message, Data):
                self.on_data(message, age_s)
                return
            if message.op in (Op.ACC, Op.STD) and message.data:
                self._note(message, Status.decode(message.data), age_s)
        except protocol.Malformed as error:
            self.garbage(str(error))
            return
        for exchange in self._exchanges:
            exchange.offer(message)

    def garbage(self, reason: str) -> None:
        self._sink.garbage(reason)

    def lose(self, reason: str) -> None:
        first, self.lost = not self.lost, self.lost or reason
        if self.hub.failure:
            self._fail_all(reason)
        if first:
            self._sink.link_lost(f"{self.name}: {reason}")

    def _fail_all(self, reason: str) -> None:
        for exchange in self._exchanges:
            exchange.fail(NoAnswer(f"{self.name}: {reason}"))

    def _note(self, reply: Reply, status: Status, age_s: float) -> None:
        if status.nonce != self._nonce or self.lost:
            return
        self.token = self.token or status.session
        if status.session == self.token:
            self.clock.note(status.clock_us, time.monotonic() - age_s)
            self.on_status(reply, status)

    async def _keep(self) -> None:
        with suppress(NoAnswer, Refused):
            while True:
                await asyncio.sleep(KEEP_EVERY_S)
                self.check(await self.request(Op.ACC, ACCESS.pack(Access.KEEP, self.token)))
        self.lose(f"it has not answered for {ANSWER_S:g} s")
