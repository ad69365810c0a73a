"""What the driver of every node does: pairing, settings, states and streams."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import AsyncExitStack, suppress
from typing import Any, ClassVar

from numpy.typing import NDArray

from node_agents.devices.penn import banks, protocol
from node_agents.devices.penn.address import parse_address
from node_agents.devices.penn.frames import Framing
from node_agents.devices.penn.host import memory
from node_agents.devices.penn.host.hub import STREAM_SHARE, use_hub
from node_agents.devices.penn.host.reassembly import Reassembly
from node_agents.devices.penn.host.session import Session
from node_agents.devices.penn.protocol import (
    CENTRAL,
    RUNS,
    Data,
    DataAck,
    NodeClass,
    NodeState,
    Op,
    Reply,
    Section,
    Status,
)
from node_agents.driver import Connection, Driver, S
from schemas.base import Json
from schemas.errors import Conflict, NoAnswer, Refused, invalid

_ASK_AGAIN_S = 0.02
_DRAIN_S = 0.5
_FAREWELL_S = 0.2


class NodeDriver(Driver[S]):
    node_class: ClassVar[NodeClass]
    # The pairing is kept up four times a second, which shows a dead node sooner than silence would.
    silence_s = None

    def __init__(self, connection: Connection) -> None:
        super().__init__(connection)
        self._session: Session | None = None
        self._opened = AsyncExitStack()
        self._framings: Sequence[Framing] = ()
        self._streams: list[Reassembly] = []
        self._run = 0
        self._active = False
        self._ends: Sequence[int] = ()
        self._asked_s: dict[int, float] = {}
        self._arrived_s: dict[int, float] = {}

    @property
    def session(self) -> Session:
        if self._session is None:
            raise NoAnswer(f"{self.connection.kind} is not connected")
        return self._session

    async def connect(self) -> None:
        address = parse_address(self.connection.address)
        device = protocol.device_id(self.node_class, address.serial)
        air = self.connection.transport.get("air")
        hub = await self._opened.enter_async_context(use_hub(address.wiring, air))
        if device in hub.members:
            raise Conflict(f"{self.node_class.kind} {address.serial} on this radio is another device's")
        session = self._session = Session(hub, device, self.sink)
        hub.join(device, session)
        self._opened.callback(hub.members.pop, device)
        self._opened.push_async_callback(session.close)
        session.on_data, session.on_status = self._on_data, self._on_status
        await session.pair()
        session.check(await session.request(Op.RST))

    async def start(self) -> None:
        self._run, self._ends = (self._run + 1) % RUNS, ()
        self._streams = [Reassembly(framing) for framing in self._framings]
        self.session.check(await self.session.request(Op.WKP, bytes([self._run])))
        self._active = True

    async def stop(self) -> None:
        self._active = False
        try:
            self.session.check(await self.session.request(Op.STD))
            await self._drain()
        finally:
            self._hand_over()
            self._streams = []

    async def close(self) -> None:
        self._active, self._streams = False, []
        try:
            if self._session and self._session.token:
                self._session.lost = self._session.lost or "the connection is closed"
                with suppress(NoAnswer):
                    await self._session.request(Op.RST, timeout_s=_FAREWELL_S)
        finally:
            await self._opened.aclose()

    async def act(self, action: str, arguments: Any) -> Json:
        return await memory.act(self.session, action, arguments)

    async def apply(self, words: bytes, framings: Sequence[Framing], field: str, value: Any) -> None:
        """Write the configuration and read it back. `field` is blamed where the radio cannot carry it."""
        session = self.session
        others = sum(member.air_share for member in session.hub.members.values() if member is not session)
        check_airtime(framings, others, field, value)
        before, session.air_share = session.air_share, sum(framing.air_share for framing in framings)
        try:
            await session.configure(Section.SETTINGS, words)
            held = await memory.read(session, banks.CONFIGURATION_BANK, banks.CONFIGURATION_WORD, len(words))
            if held != words:
                raise Refused(f"{session.name} was sent the settings {words.hex()}, and holds {held.hex()}")
        except BaseException:
            session.air_share = before
            raise
        self._framings = framings
        self.sink.status(node_id=f"0x{session.device:02X}", air_percent=round(100 * session.air_share, 1))

    def emit(self, framing: Framing, counts: NDArray[Any], age_s: float) -> None:
        self.sink.samples(framing.stream, counts, age_s=age_s)

    def _on_status(self, reply: Reply, status: Status) -> None:
        if self._active and (reply.state != NodeState.ACTIVE or status.run != self._run):
            self.session.lose("it was stopped by a command that this driver did not send")
        elif status.run == self._run:
            # A lost last packet has no successor to show the gap, but the count of a while ago does.
            self._ask_for_missing()
            self._ends = status.ends

    def _on_data(self, packet: Data, age_s: float) -> None:
        if packet.host != CENTRAL or packet.run != self._run or not self._streams:
            return
        if packet.stream >= len(self._streams):
            raise protocol.Malformed(f"data of stream {packet.stream}, which the node does not have")
        if not self._streams[packet.stream].add(packet):
            self._ask_again(packet.stream)
            return
        if not self._arrived_s:
            asyncio.get_running_loop().call_soon(self._hand_over)
        self._arrived_s[packet.stream] = time.monotonic() - age_s

    def _hand_over(self) -> None:
        """Packets that came in one turn of the loop are decoded as one block."""
        arrived, self._arrived_s = self._arrived_s, {}
        for position, stream in enumerate(self._streams):
            for lost, frames in stream.take():
                if lost:
                    self.sink.lost(stream.framing.stream, lost)
                age_s = time.monotonic() - arrived[position]
                self.emit(stream.framing, stream.framing.decode(frames), age_s)

    def _missing(self) -> list[int]:
        counted = enumerate(zip(self._streams, self._ends, strict=False))
        return [position for position, (stream, end) in counted if stream.lacks(end)]

    def _ask_for_missing(self) -> None:
        for position in self._missing():
            self._ask_again(position)

    def _ask_again(self, position: int) -> None:
        if time.monotonic() >= self._asked_s.get(position, 0.0) + _ASK_AGAIN_S:
            self._asked_s[position] = time.monotonic()
            self._acknowledge(position, received=False)

    def _acknowledge(self, position: int, *, received: bool) -> None:
        stream, run = self._streams[position], self._run
        self.session.hub.submit(
            Op.DTX,
            self.session.device,
            lambda: DataAck(CENTRAL, run, position, stream.expected, received).encode(),
        )

    async def _drain(self) -> None:
        """Wait for the node's last packets, for as long as they keep coming."""
        idle = 0
        while idle < _DRAIN_S / _ASK_AGAIN_S:
            before = [stream.expected for stream in self._streams]
            if not self._missing():
                break
            if idle:
                self._ask_for_missing()
            await asyncio.sleep(_ASK_AGAIN_S)
            idle = idle + 1 if before == [stream.expected for stream in self._streams] else 0
        self._hand_over()
        for position, (stream, end) in enumerate(zip(self._streams, self._ends, strict=False)):
            if missing := stream.missing_before(end):
                self.sink.lost(stream.framing.stream, missing)
            self._acknowledge(position, received=True)


def check_airtime(framings: Sequence[Framing], others: float, field: str, value: Any) -> None:
    share = sum(framing.air_share for framing in framings)
    if share + others > STREAM_SHARE:
        packets = sum(framing.packets_per_s for framing in framings)
        raise invalid(
            field,
            value,
            f"these settings need {packets:.0f} packets a second, {share:.1%} of the radio's time; "
            f"streams may use {STREAM_SHARE:.0%}, and other devices on this radio use {others:.1%}. "
            "Lower the rate, or send fewer channels",
        )
