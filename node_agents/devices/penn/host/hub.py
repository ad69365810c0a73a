"""The central unit: one radio, shared by every driver in the process that names it."""

import asyncio
import heapq
import itertools
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Protocol
from weakref import WeakKeyDictionary

from node_agents.devices.penn import protocol
from node_agents.devices.penn.address import Wiring
from node_agents.devices.penn.protocol import CENTRAL, GLOBAL, Command, Data, NodeClass, Op, Reply
from node_agents.devices.penn.radio.air import Air, Chip
from node_agents.devices.penn.radio.base import Done, Radio
from node_agents.devices.penn.radio.rf24 import Rf24Radio
from schemas.errors import invalid

#: Streams may fill this much of the channel's time. The rest is for retries and commands.
STREAM_SHARE = 0.7
_PIPES = {int(each): protocol.central_address(each) for each in NodeClass if each != NodeClass.CENTRAL}
# Few retries, because a command that waits behind them may be urgent. Software sends again.
_RETRIES, _RETRY_STEPS = 5, 1
_GLOBAL_COPIES = 3

#: Makes a payload when its turn comes; None where it is no longer wanted.
Make = Callable[[], bytes | None]


class Member(Protocol):
    air_share: float

    def receive(self, message: Reply | Data, age_s: float) -> None: ...

    def garbage(self, reason: str) -> None: ...

    def lose(self, reason: str) -> None: ...


class Hub:
    """Sends one packet at a time, by priority, and hands what arrives to the member of its ID."""

    def __init__(self, radio: Radio, wiring: Wiring, *, simulated: bool) -> None:
        self.wiring, self.simulated = wiring, simulated
        self.members: dict[int, Member] = {}
        #: Each set collects the ID of every node that replies.
        self.roll_calls: list[set[int]] = []
        self.failure: str | None = None
        self.users = 0
        self.radio = radio
        radio.on_packet, radio.on_failure = self._receive, self._fail
        self._queue: list[tuple[Op, int, int, Make, Done]] = []
        self._order = itertools.count()
        self._sending: Op | None = None
        self._swept = False

    def join(self, device: int, member: Member) -> None:
        self.members[device] = member
        if not self._swept:
            # Nodes that an earlier process left running would fill the air.
            self._swept = True
            self.broadcast(Op.RST)

    def submit(self, op: Op, device: int, make: Make, done: Done = lambda acked: None) -> None:
        heapq.heappush(self._queue, (op, next(self._order), device, make, done))
        if op == Op.RST and self._sending not in (None, Op.RST):
            self.radio.flush()
        self._send_next()

    def broadcast(self, op: Op, argument: bytes = b"") -> None:
        """A global command. No chip acknowledges one, so it goes out several times."""
        payload = Command(op, CENTRAL, GLOBAL, 0, argument).encode()
        for _ in range(_GLOBAL_COPIES):
            self.submit(op, GLOBAL, lambda: payload)

    def _send_next(self) -> None:
        while self._sending is None and self._queue and not self.failure:
            op, _, device, make, self._done = heapq.heappop(self._queue)
            if (payload := make()) is not None:
                self._sending = op
                self.radio.send(protocol.node_address(device), payload, self._sent, ack=device != GLOBAL)

    def _sent(self, acked: bool) -> None:
        self._sending = None
        self._done(acked)
        self._send_next()

    def _receive(self, pipe: int, payload: bytes, age_s: float) -> None:
        try:
            message = protocol.decode(payload)
            if not isinstance(message, Reply | Data):
                raise protocol.Malformed(f"a message that only a host sends: {payload.hex(' ')}")
            device = message.device if isinstance(message, Reply) else message.client
            if protocol.class_of(device) != pipe:
                raise protocol.Malformed(f"a message on the wrong pipe: {payload.hex(' ')}")
        except protocol.Malformed as error:
            # The pipe tells only the class of the sender.
            for device, member in list(self.members.items()):
                if protocol.class_of(device) == pipe:
                    member.garbage(str(error))
            return
        if isinstance(message, Reply):
            for seen in self.roll_calls:
                seen.add(device)
        if device in self.members:
            self.members[device].receive(message, age_s)

    def _fail(self, reason: str) -> None:
        self.failure = reason
        for member in list(self.members.values()):
            member.lose(reason)


class _Radios:
    """The hubs that are open on one event loop."""

    def __init__(self) -> None:
        self.hubs: dict[Air | int, Hub] = {}
        self.changing: asyncio.Lock | None = None
        self.callers = 0


_radios: WeakKeyDictionary[asyncio.AbstractEventLoop, _Radios] = WeakKeyDictionary()


def real_wirings() -> list[Wiring]:
    """Of the real radios that are in use."""
    radios = _radios.get(asyncio.get_running_loop(), _Radios())
    return [hub.wiring for hub in radios.hubs.values() if not hub.simulated]


@asynccontextmanager
async def use_hub(wiring: Wiring, air: Air | None = None) -> AsyncIterator[Hub]:
    """The first user opens the radio, and the last closes it."""
    radios = _radios.setdefault(asyncio.get_running_loop(), _Radios())
    changing = radios.changing = radios.changing or asyncio.Lock()
    key = air or wiring.csn
    radios.callers += 1
    try:
        async with changing:
            hub = radios.hubs[key] = radios.hubs.get(key) or await _open(wiring, air)
            if hub.failure:
                raise OSError(hub.failure)
            if hub.wiring != wiring:
                limit = f"{hub.wiring} is in use on channel {hub.wiring.channel}, and its nodes must agree"
                raise invalid("address", f"channel={wiring.channel},ce={wiring.ce}", limit)
            hub.users += 1
        try:
            yield hub
        finally:
            hub.users -= 1
            async with changing:
                if not hub.users and radios.hubs.get(key) is hub:
                    del radios.hubs[key]
                    hub.failure = "the radio is closed"
                    await hub.radio.close()
    finally:
        radios.callers -= 1
        if not radios.callers:
            # A lock refers to its loop, and would keep this entry alive.
            radios.changing = None


async def _open(wiring: Wiring, air: Air | None) -> Hub:
    settings = _PIPES, _RETRIES, _RETRY_STEPS
    radio = Chip(air, *settings) if air else Rf24Radio(wiring, *settings)
    hub = Hub(radio, wiring, simulated=air is not None)
    try:
        await radio.open()
    except BaseException:
        await radio.close()
        raise
    return hub
