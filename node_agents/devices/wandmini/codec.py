"""The WANDmini base station's commands and frames, as its authors' host code has them.

Nothing here can form a front-end command, the class of command that drives the stimulator.
"""

import struct
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

VENDOR, PRODUCT = 0x10C4, 0x87A0
BULK_OUT, BULK_IN = 0x02, 0x81
#: The request type, request and data that set the SPI word.
SPI_SETUP = (0x40, 0x31, b"\x00\x09")

RATE_HZ = 1000
INPUTS = 64
BITS = 15
ZERO_CODE = 1 << (BITS - 1)
FRAME_BYTES = 200
CRC_GOOD, CRC_BAD = 0x00, 0xFF
SAMPLE, REGISTER = 0xC6, 0x04

RANGE_REGISTER, WIDE_RANGE = 0x0C, 0x0001
SCRATCH_REGISTER, SCRATCH_VALUE = 0x0F, 0xBEEF
#: Registers of the module's controller, which stands between the radio and the front end.
CONTROL, DIRECTION, OPERAND, REQUEST = 0x00, 0x10, 0x14, 0xFF
RUN_REGISTER_OPERATION = 0x1000


def _transfer(register: int, value: int, length: int = 1) -> bytes:
    # The authors' code gives a length of 1 for all but the flush, though five bytes follow.
    return b"\x00\x00\x01\x00" + struct.pack("<I", length) + struct.pack(">BI", register, value)


FLUSH = _transfer(0xAA, 0, length=5)
START = _transfer(REQUEST, 0x20)
STOP = _transfer(REQUEST, 0x10)
SEND_REGISTER = _transfer(REQUEST, 0x100)
READ_FRAME = bytes(4) + struct.pack("<I", FRAME_BYTES)


def _operation(address: int, value: int, write: bool) -> list[bytes]:
    # Other registers include the stimulator's, and their map is not published.
    if address not in (RANGE_REGISTER, SCRATCH_REGISTER) or not 0 <= value <= 0xFFFF:
        raise ValueError(f"register {address:#x} = {value:#x} is not one that a recording driver may touch")
    return [
        _transfer(DIRECTION, write),
        _transfer(OPERAND, address << 16 | value),
        _transfer(CONTROL, RUN_REGISTER_OPERATION),
    ]


def write_register(address: int, value: int) -> list[bytes]:
    return _operation(address, value, write=True)


def read_register(address: int, *, flush: bool = True) -> list[bytes]:
    return [*_operation(address, 0, write=False), *([FLUSH] if flush else []), SEND_REGISTER]


def microvolts_per_count(input_range_mv: int) -> float:
    return input_range_mv * 1000 / (1 << BITS)


def is_empty(frame: bytes) -> bool:
    return len(frame) == FRAME_BYTES and not any(frame)


def is_sample(frame: bytes) -> bool:
    """Whether it stands for one sample, good or bad."""
    return len(frame) == FRAME_BYTES and frame[1] == SAMPLE and frame[0] in (CRC_GOOD, CRC_BAD)


def register_reply(frame: bytes) -> tuple[int, int] | None:
    """The address and the value."""
    if len(frame) != FRAME_BYTES or frame[0] != CRC_GOOD or frame[1] != REGISTER:
        return None
    address, value = struct.unpack_from("<HH", frame, 2)
    return address, value


@dataclass(frozen=True)
class Run:
    """Consecutive good samples, perhaps none, and the number with a bad CRC just before them."""

    lost: int
    exg: NDArray[np.int16]
    accel: NDArray[np.int16]


def decode(frames: list[bytes]) -> list[Run]:
    """Frames for which `is_sample` holds, as signed counts."""
    raw = np.frombuffer(b"".join(frames), np.uint8).reshape(-1, FRAME_BYTES)
    words = raw.view("<i2")
    exg = (words[:, 1 : 1 + INPUTS] & 0x7FFF) - ZERO_CODE
    accel = words[:, 1 + INPUTS : 4 + INPUTS]
    good = np.concatenate([[False], raw[:, 0] == CRC_GOOD, [False]])
    runs, done = [], 0
    for first, end in np.flatnonzero(good[1:] != good[:-1]).reshape(-1, 2).tolist():
        runs.append(Run(first - done, exg[first:end], accel[first:end]))
        done = end
    if done < len(raw):
        runs.append(Run(len(raw) - done, exg[:0], accel[:0]))
    return runs


def encode_samples(exg: NDArray[np.int16], accel: NDArray[np.int16], good: NDArray[np.bool_]) -> list[bytes]:
    words = np.zeros((len(exg), FRAME_BYTES // 2), "<i2")
    words[:, 1 : 1 + INPUTS], words[:, 1 + INPUTS : 4 + INPUTS] = exg + ZERO_CODE, accel
    raw = words.view(np.uint8)
    raw[:, 0], raw[:, 1] = np.where(good, CRC_GOOD, CRC_BAD), SAMPLE
    return [row.tobytes() for row in raw]


def encode_register(address: int, value: int) -> bytes:
    return struct.pack("<BBHH", CRC_GOOD, REGISTER, address, value).ljust(FRAME_BYTES, b"\0")
