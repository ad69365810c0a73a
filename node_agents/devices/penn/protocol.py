"""The PennBMBI messages as bytes. The paper gives their shape; every value is ours (docs/devices/penn.md)."""

import struct
from enum import IntEnum
from typing import NamedTuple, Self

GLOBAL = 0x00
#: Class 0, serial 1; serial 0 would be the global ID.
CENTRAL = 0x04
MAX_SERIAL = 63
MAX_STREAMS = 4
DATA_BYTES = 26
RUNS = 16
NUMBERS = 1 << 16
CLOCK_WRAP_US = 1 << 32
_ACK = 0x80
_OLDEST = 0x80


class Malformed(ValueError):
    """A payload that is no message."""


class NodeClass(IntEnum):
    CENTRAL = 0
    ANALYZER = 1
    STIMULATOR = 2
    SENSOR = 3

    @property
    def kind(self) -> str:
        return f"penn-{self.name.lower()}"


class Op(IntEnum):
    """The lowest is served first."""

    RST = 1
    STD = 2
    WKP = 3
    CFG = 4
    ACC = 5
    DTX = 6


class NodeState(IntEnum):
    IDLE = 0
    ACTIVE = 1
    STANDBY = 2


class Section(IntEnum):
    """The first byte of a CFG argument."""

    SETTINGS = 1
    READ = 2
    WRITE = 3
    LOCK = 4
    PASSWORD = 5
    KILL = 6
    TRAIN = 7
    OUTCOME = 8
    IMPEDANCE = 9


class Access(IntEnum):
    """The first byte of an ACC argument."""

    PAIR = 1
    KEEP = 2
    ROLL_CALL = 3


class Flag(IntEnum):
    """The paper has 1 for success. The others say why not."""

    FAILED = 0
    DONE = 1
    BAD_CRC = 2
    BAD_ARGUMENT = 3
    UNPAIRED = 4
    WRONG_STATE = 5
    WRONG_PASSWORD = 6
    LOCKED = 7
    LATE = 8
    BUSY = 9
    FAULT = 10
    CANCELLED = 11
    FORGOTTEN = 12


REASONS = {
    Flag.FAILED: "it gave no reason",
    Flag.BAD_CRC: "the command's CRC was wrong",
    Flag.BAD_ARGUMENT: "a value is out of its range",
    Flag.UNPAIRED: "it restarted, or is paired with another host",
    Flag.WRONG_STATE: "that is not possible in its present state",
    Flag.WRONG_PASSWORD: "the password is wrong",
    Flag.LOCKED: "the memory bank is locked",
    Flag.LATE: "the command did not reach it in time",
    Flag.BUSY: "the channel is still running a train",
    Flag.FAULT: "it has stopped for low impedance",
    Flag.CANCELLED: "the train was halted, or overtaken, before it started",
    Flag.FORGOTTEN: "it no longer knows whether the train ran",
}


def device_id(node_class: NodeClass, serial: int) -> int:
    return serial << 2 | node_class


def class_of(device: int) -> NodeClass:
    return NodeClass(device & 3)


def node_address(device: int) -> bytes:
    return bytes([device]) + b"PBMN"


def central_address(node_class: NodeClass) -> bytes:
    """The central unit hears each class on the pipe of that number."""
    return bytes([node_class]) + b"PBMC"


def crc8(data: bytes) -> int:
    """CRC-8/SMBUS: polynomial 0x07, from 0."""
    crc = 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = (crc << 1 ^ 0x107) if crc & 0x80 else crc << 1
    return crc


def seal(section: Section, body: bytes = b"") -> bytes:
    """A CFG argument."""
    argument = bytes([section]) + body
    return argument + bytes([crc8(argument)])


def ahead(number: int, of: int, modulus: int) -> int:
    """How far one wrapping counter is ahead of another; negative where it is behind."""
    return (number - of + modulus // 2) % modulus - modulus // 2


def unpack(layout: struct.Struct, data: bytes) -> tuple[int, ...]:
    if len(data) != layout.size:
        raise Malformed(f"{len(data)} bytes where {layout.size} belong")
    return layout.unpack(data)


class Command(NamedTuple):
    op: Op
    host: int
    client: int
    sequence: int
    argument: bytes = b""

    def encode(self) -> bytes:
        return bytes(self[:4]) + self.argument


class Reply(NamedTuple):
    op: Op
    device: int
    sequence: int
    state: NodeState
    flag: Flag
    data: bytes = b""

    def encode(self) -> bytes:
        return bytes([_ACK | self.op, self.device, self.sequence, self.state, self.flag]) + self.data


class Data(NamedTuple):
    """CMD DTX. `oldest` says that the node has nothing earlier to send again."""

    host: int
    client: int
    run: int
    stream: int
    number: int
    oldest: bool
    data: bytes

    def encode(self) -> bytes:
        tag = _OLDEST * self.oldest | self.stream << 4 | self.run
        return _DATA.pack(Op.DTX, self.host, self.client, tag, self.number % NUMBERS) + self.data


class DataAck(NamedTuple):
    """ACK DTX: everything before `number` was received. Unless `received`, send again from there."""

    device: int
    run: int
    stream: int
    number: int
    received: bool

    def encode(self) -> bytes:
        tag = self.stream << 4 | self.run
        return _DATA.pack(_ACK | Op.DTX, self.device, self.received, tag, self.number % NUMBERS)


class Status(NamedTuple):
    """The data of ACK ACC and ACK STD. `ends` counts each stream's packets."""

    nonce: int
    session: int
    clock_us: int
    run: int
    fault_count: int
    fault_channel: int
    fault_ohms: int
    ends: tuple[int, ...]

    def encode(self) -> bytes:
        ends = [end % NUMBERS for end in self.ends] + [0] * (MAX_STREAMS - len(self.ends))
        return _STATUS.pack(*self[:7], *ends)

    @classmethod
    def decode(cls, data: bytes) -> Self:
        nonce, session, clock_us, run, count, channel, ohms, *ends = unpack(_STATUS, data)
        return cls(nonce, session, clock_us, run, count, channel, ohms, tuple(ends))


_DATA = struct.Struct("<BBBBH")
_STATUS = struct.Struct(f"<IIIBBBI{MAX_STREAMS}H")
DATA_HEADER_BYTES = _DATA.size
#: An ACC argument: the purpose, then the host's nonce (PAIR) or the session (KEEP).
ACCESS = struct.Struct("<BI")


def decode(payload: bytes) -> Command | Reply | Data | DataAck:
    try:
        code = payload[0]
        if code == Op.DTX:
            _, host, client, tag, number = _DATA.unpack_from(payload)
            return Data(host, client, tag & 15, tag >> 4 & 7, number, tag >= _OLDEST, payload[_DATA.size :])
        if code == _ACK | Op.DTX:
            _, device, flag, tag, number = _DATA.unpack(payload)
            return DataAck(device, tag & 15, tag >> 4 & 7, number, flag == Flag.DONE)
        if code & _ACK:
            state, flag = NodeState(payload[3]), Flag(payload[4])
            return Reply(Op(code ^ _ACK), payload[1], payload[2], state, flag, payload[5:])
        return Command(Op(code), payload[1], payload[2], payload[3], payload[4:])
    except (IndexError, ValueError, struct.error):
        raise Malformed(f"not a PennBMBI message: {payload.hex(' ') or 'no bytes'}") from None
