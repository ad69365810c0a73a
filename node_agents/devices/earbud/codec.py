"""The earbud's packets, commands and replies, as docs/devices/earbud.md defines them."""

import struct
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

CHANNELS, SAMPLES, PACKET_BYTES = 2, 30, 242
NEEDED_MTU = PACKET_BYTES + 3
COUNTER_MODULUS = 256
FULL_SCALE = 2**23 - 1
DATA, RESULT, REPLY, FOOTER = 0x55, 0x5A, 0xA5, 0xAA
IDENTIFY, START, STOP, CONFIGURE, TRIGGER = 0x10, 0x12, 0x13, 0x14, 0x17
DONE, REFUSED = 0, 1
ADS1292_ID = 0x53
#: By the ADS1292's own codes.
RATES_HZ = (125, 250, 500, 1000, 2000, 4000, 8000)
GAINS = (6, 1, 2, 3, 4, 8, 12)
INPUTS = {"normal": 0, "shorted": 1, "test": 5}
MOST_STREAMING_HZ = 500
LEAD_OFF_A = 6e-9
LONGEST_DELAY_S = 0.1
TRIGGER_TAGS = 5

_REFERENCE_UV = 2.42e6
_SMALLEST_PAYLOAD = 20
_DELAY_STEP_S, _DELAY_STEPS = 0.002, 51
_REGISTERS = struct.Struct(">5B3H3BH")
_RESULT = struct.Struct(">BB?HhHB")


def microvolts_per_count(gain: int) -> float:
    return _REFERENCE_UV / (gain * FULL_SCALE)


def trigger_code(delay_s: float, tag: int) -> int:
    """From 1 to 255. The tag tells neighbours of equal delay apart."""
    return 1 + tag * _DELAY_STEPS + round(min(max(delay_s, 0), LONGEST_DELAY_S) / _DELAY_STEP_S)


def trigger_delay_s(code: int) -> float:
    return (code - 1) % _DELAY_STEPS * _DELAY_STEP_S


@dataclass(frozen=True)
class Samples:
    counts: NDArray[np.int32]
    counters: NDArray[np.uint8]
    #: 0 where there is none.
    triggers: NDArray[np.uint8]


def decode_samples(packet: bytes) -> Samples:
    """Raises ValueError for anything but a whole packet."""
    if packet[:1] == bytes([DATA]) and _SMALLEST_PAYLOAD <= len(packet) < PACKET_BYTES:
        raise ValueError(cut_short(len(packet)))
    if len(packet) != PACKET_BYTES or (packet[0], packet[-1]) != (DATA, FOOTER):
        raise ValueError(f"{len(packet)} bytes that are no packet of the earbud's: {packet[:8].hex(' ')}")
    rows = np.frombuffer(packet[1:-1], np.uint8).reshape(SAMPLES, -1)
    words = np.zeros((SAMPLES, CHANNELS, 4), np.uint8)
    words[:, :, :3] = rows[:, :6].reshape(SAMPLES, CHANNELS, 3)
    return Samples((words.view(">i4")[:, :, 0] >> 8).astype(np.int32), rows[:, 6], rows[:, 7])


def encode_samples(samples: Samples) -> bytes:
    words = samples.counts.astype(">i4")[:, :, None].view(np.uint8)[:, :, 1:].reshape(SAMPLES, -1)
    return bytes([DATA]) + np.column_stack([words, samples.counters, samples.triggers]).tobytes() + b"\xaa"


def cut_short(length: int) -> str:
    return (
        f"a {PACKET_BYTES}-byte notification was cut to {length} bytes: "
        f"the link's MTU is {length + 3}, and the earbud needs {NEEDED_MTU}"
    )


class Registers(NamedTuple):
    """The body of CONFIGURE, and of its reply."""

    computing: int
    rate_code: int
    channel_1: int
    channel_2: int
    lead_off: int
    template_epochs: int
    average_epochs: int
    min_epochs: int
    min_correlation_percent: int
    low_hz: int
    high_hz: int
    reject_uv: int

    @classmethod
    def unpack(cls, body: bytes) -> Self:
        """Raises ValueError for a wrong length, or a code that the converter lacks."""
        if len(body) != _REGISTERS.size:
            raise ValueError(f"the settings take {_REGISTERS.size} bytes, not {len(body)}")
        registers = cls(*_REGISTERS.unpack(body))
        known = [code >> 4 < len(GAINS) and code & 0x0F in INPUTS.values() for code in registers[2:4]]
        if registers.rate_code >= len(RATES_HZ) or not all(known):
            raise ValueError(f"the settings {body.hex(' ')} hold an unknown code")
        return registers

    def pack(self) -> bytes:
        return _REGISTERS.pack(*self)

    @property
    def rate_hz(self) -> int:
        return RATES_HZ[self.rate_code]

    @property
    def gains(self) -> list[int]:
        return [GAINS[code >> 4] for code in (self.channel_1, self.channel_2)]

    @property
    def inputs(self) -> list[str]:
        names = {code: name for name, code in INPUTS.items()}
        return [names[code & 0x0F] for code in (self.channel_1, self.channel_2)]


def channel_register(gain: int, source: str) -> int:
    return GAINS.index(gain) << 4 | INPUTS[source]


def reply(command: int, status: int, body: bytes = b"") -> bytes:
    return bytes([REPLY, command, status]) + body + bytes([FOOTER])


def identity() -> bytes:
    """As long as a packet of samples, so that a link which would cut those is found before any is lost."""
    return reply(IDENTIFY, DONE, bytes([ADS1292_ID]).ljust(PACKET_BYTES - 4, b"\0"))


def answers(command: int, notification: bytes) -> bool:
    return len(notification) >= 4 and notification[:2] == bytes([REPLY, command])


@dataclass(frozen=True)
class Result:
    """The on-board test, after one more epoch."""

    counter: int
    detected: bool
    epochs: int
    #: In ten-thousandths.
    correlation: int
    #: Since the epoch ended.
    age_ms: int


def decode_result(packet: bytes) -> Result:
    if len(packet) != _RESULT.size or (packet[0], packet[-1]) != (RESULT, FOOTER):
        raise ValueError(f"{len(packet)} bytes that are no result of the earbud's: {packet[:8].hex(' ')}")
    return Result(*_RESULT.unpack(packet)[1:-1])


def encode_result(result: Result) -> bytes:
    fields = result.counter, result.detected, result.epochs, result.correlation, result.age_ms
    return _RESULT.pack(RESULT, *fields, FOOTER)
