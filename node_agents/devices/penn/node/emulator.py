"""The commands that every emulated node serves."""

import asyncio
import secrets
import time
from abc import abstractmethod
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import Any, ClassVar

from numpy.typing import NDArray
from pydantic import Field

from node_agents.devices.penn import protocol
from node_agents.devices.penn.address import MAX_CHANNEL, Address, Wiring
from node_agents.devices.penn.frames import Framing
from node_agents.devices.penn.node import memory
from node_agents.devices.penn.node.port import Port
from node_agents.devices.penn.protocol import (
    ACCESS,
    CLOCK_WRAP_US,
    GLOBAL,
    MAX_SERIAL,
    RUNS,
    Access,
    Command,
    DataAck,
    Flag,
    Malformed,
    NodeClass,
    NodeState,
    Op,
    Reply,
    Section,
    Status,
)
from node_agents.devices.penn.radio.air import Air, shared_air
from node_agents.emulation.base import Emulator, Setup
from node_agents.emulation.link import FaultyLink
from node_agents.emulation.pacer import Pacer
from schemas.base import Count, Model
from schemas.errors import invalid

Answer = tuple[Flag, bytes]
_REMEMBERED_COMMANDS = 32
_SLOT_S = 0.0006


class NodeOptions(Model):
    radio_channel: Count = Field(
        76, ge=0, le=MAX_CHANNEL, description="Emulators of one process share a radio for each channel"
    )
    serial: Count | None = Field(None, ge=0, le=MAX_SERIAL, description="By default, the first free from 1")


class NodeEmulator(Emulator):
    node_class: ClassVar[NodeClass]
    standalone = False

    def __init__(self, setup: Setup, options: NodeOptions, configuration: bytes) -> None:
        super().__init__(setup)
        self.link = FaultyLink(setup)
        self.state = NodeState.IDLE
        self.framings: Sequence[Framing] = ()
        self.pacers: list[Pacer] = []
        #: The pairing: the host's ID and nonce, and the session that this node drew. All 0 without one.
        self.host = self.nonce = self.session = 0
        #: The times that the node has stopped itself; and the channel and ohms while that holds.
        self.fault_count = self.fault_channel = self.fault_ohms = 0
        self._options, self._factory = options, configuration
        self._answered: dict[Command, Reply] = {}
        self._booted_s = time.monotonic()
        self._pace = 1 + setup.emulation.faults.drift_ppm / 1e6

    @asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        await self.prepare()
        air = shared_air(self._options.radio_channel)
        self.device = self._free_id(air)
        self.memory = memory.Memory(self.device, self._factory)
        self.port = Port(air, self.device, self.link, self._unpair)
        self.port.chip.on_packet = lambda pipe, payload, age_s: self.link.later(lambda: self._hear(payload))
        self.address, self.transport = (
            str(Address(self.device >> 2, Wiring(channel=air.channel))),
            {"air": air},
        )
        self.restart()
        try:
            yield
        finally:
            self._unpair()
            self.port.power_down()

    def restart(self) -> None:
        """Switch the node off and on. It keeps only its memory banks."""
        self._unpair()
        self.port.power_down()
        self._booted_s = time.monotonic()
        self.fault_count = self.fault_channel = self.fault_ohms = 0
        self.framings = self.adopt(self.memory.configuration)
        if not self.memory.killed:
            self.port.chip.power_up()

    async def prepare(self) -> None:
        """Load what would hold up the event loop later."""

    @abstractmethod
    def adopt(self, words: bytes) -> Sequence[Framing]:
        """Take up a configuration and return its streams; or change nothing, and raise `Malformed`."""

    def begin(self) -> None:
        """Start working. Pacers put in `pacers` are stopped for it."""

    def end(self) -> None:
        for pacer in self.pacers:
            pacer.stop()
        self.pacers = []

    def serve_section(self, section: int, body: bytes) -> Answer:
        """A CFG that only this class of node knows."""
        return Flag.BAD_ARGUMENT, b""

    def clock_us(self, at_s: float) -> int:
        return int((at_s - self._booted_s) * self._pace * 1e6) % CLOCK_WRAP_US

    def send(self, position: int, counts: NDArray[Any], last_s: float, rate_hz: float) -> None:
        """Send whole frames, whose last sample was taken at `last_s`."""
        framing = self.framings[position]
        packets, parts = framing.encode(counts), len(framing.packet_sizes)
        frame_s = framing.samples / rate_hz
        made_s = [last_s - (later // parts) * frame_s for later in reversed(range(len(packets)))]
        self.port.stream(position, packets, made_s)

    def status(self) -> bytes:
        ends = tuple(backlog.end for backlog in self.port.backlogs)
        fault = self.fault_count % 256, self.fault_channel, self.fault_ohms
        clock_us = self.clock_us(time.monotonic())
        return Status(self.nonce, self.session, clock_us, self.port.run, *fault, ends).encode()

    def serve(self, command: Command) -> Answer:
        if command.op == Op.RST:
            self._enter(NodeState.IDLE)
            return Flag.DONE, b""
        if command.op == Op.STD:
            if self.state == NodeState.ACTIVE:
                self._enter(NodeState.STANDBY)
            return Flag.DONE, b""
        if command.op == Op.ACC:
            return self._access(command)
        if not self.session or command.host != self.host:
            return Flag.UNPAIRED, b""
        return self._wake(command.argument) if command.op == Op.WKP else self._configure(command.argument)

    def _free_id(self, air: Air) -> int:
        wanted = self._options.serial
        for serial in [*range(1, MAX_SERIAL + 1), 0] if wanted is None else [wanted]:
            if not air.is_heard(protocol.node_address(device := protocol.device_id(self.node_class, serial))):
                return device
        limit = f"none is free on radio channel {air.channel}; choose another serial or radio_channel"
        raise invalid("emulate.options.serial", wanted, limit)

    def _hear(self, payload: bytes) -> None:
        try:
            message = protocol.decode(payload)
        except Malformed:
            return
        if isinstance(message, DataAck) and message.device == self.host:
            self.port.acknowledge(message)
        elif isinstance(message, Command) and message.client == GLOBAL:
            self._hear_global(message)
        elif isinstance(message, Command) and message.client == self.device:
            self._answer(message)

    def _answer(self, command: Command) -> None:
        # A repeated command gets its first reply again. ACC is safe to repeat, and its status must be fresh.
        reply = self._answered.get(command) if command.op != Op.ACC else None
        if reply is None and not self.memory.killed:
            before = self.state
            try:
                flag, data = self.serve(command)
            except Malformed:
                flag, data = Flag.BAD_ARGUMENT, b""
            state = before if command.op == Op.RST else self.state
            reply = Reply(command.op, self.device, command.sequence, state, flag, data)
            self._answered[command] = reply
            if len(self._answered) > _REMEMBERED_COMMANDS:
                del self._answered[next(iter(self._answered))]
        if reply is not None:
            if self.memory.killed:
                self._enter(NodeState.IDLE)
            self._reply(reply)

    def _reply(self, reply: Reply) -> None:
        if reply.op != Op.STD:
            self.port.reply(reply.encode(), last=self.memory.killed)
            return
        # Its count of packets must include those that the link is still delaying.
        self.link.later(lambda: self.port.reply(reply._replace(data=self.status()).encode()))

    def _hear_global(self, command: Command) -> None:
        if protocol.class_of(command.host) != NodeClass.CENTRAL or self.memory.killed:
            return
        if command.op in (Op.RST, Op.STD):
            self.serve(command._replace(argument=b""))
        elif command.op == Op.WKP and self.state == NodeState.STANDBY:
            self.serve(command._replace(argument=bytes([(self.port.run + 1) % RUNS])))
        elif command.op == Op.ACC and command.argument[:1] == bytes([Access.ROLL_CALL]):
            # Each node has its own time slot to reply in.
            reply = Reply(Op.ACC, self.device, command.sequence, self.state, Flag.DONE).encode()
            asyncio.get_running_loop().call_later(self.device * _SLOT_S, self._answer_roll_call, reply)

    def _answer_roll_call(self, reply: bytes) -> None:
        if self.port.chip.powered:
            self.port.reply(reply)

    def _access(self, command: Command) -> Answer:
        purpose, number = protocol.unpack(ACCESS, command.argument)
        # Only the central unit holds a gate, so no node may pair with another.
        if protocol.class_of(command.host) != NodeClass.CENTRAL or purpose not in (Access.PAIR, Access.KEEP):
            return Flag.FAILED, b""
        if purpose == Access.KEEP and (
            not self.session or (command.host, number) != (self.host, self.session)
        ):
            return Flag.UNPAIRED, b""
        if purpose == Access.PAIR and (not self.session or (command.host, number) != (self.host, self.nonce)):
            self._unpair()
            self.host, self.nonce, self.session = command.host, number, secrets.randbelow(2**32 - 1) + 1
        return Flag.DONE, self.status()

    def _wake(self, argument: bytes) -> Answer:
        if len(argument) != 1 or argument[0] >= RUNS:
            return Flag.BAD_ARGUMENT, b""
        if self.state != NodeState.ACTIVE or argument[0] != self.port.run:
            self.end()
            self.port.begin_run(argument[0], self.framings)
            self.state = NodeState.ACTIVE
            self.begin()
        return Flag.DONE, b""

    def _configure(self, argument: bytes) -> Answer:
        if len(argument) < 2 or protocol.crc8(argument[:-1]) != argument[-1]:
            return Flag.BAD_CRC, b""
        section, body = argument[0], argument[1:-1]
        if section in memory.SECTIONS:
            return self.memory.serve(section, body)
        if section != Section.SETTINGS:
            return self.serve_section(section, body)
        if self.state == NodeState.ACTIVE:
            return Flag.WRONG_STATE, b""
        self.adopt(body)
        flag = self.memory.configure(body)
        self.framings = self.adopt(self.memory.configuration)
        return flag, b""

    def _enter(self, state: NodeState) -> None:
        self.end()
        self.state = state
        if state == NodeState.IDLE:
            self.port.backlogs = []

    def _unpair(self) -> None:
        self._enter(NodeState.IDLE)
        self.host = self.nonce = self.session = 0
        self._answered.clear()
