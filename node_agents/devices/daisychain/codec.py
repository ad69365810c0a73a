"""The serial framing around a chain's bit stream. docs/devices/daisychain.md defines it."""

import struct
import zlib
from binascii import crc_hqx
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from schemas.bounds import MAX_CHANNELS

RATE_HZ = 2000
BITS = 18
HALF_RANGE = 1 << (BITS - 1)
INDEX_MODULUS = 1 << 32
SYNC = b"\xa5\x5a"
START, STOP = b"G", b"H"
COMMAND_BYTES = 6

# Sync, token, samples, sensors, full scale, index.
_HEADER = struct.Struct("<2sBBHHI")
_HEADER_BYTES = _HEADER.size + 2
_CRC_BYTES = 4
# Four values fill nine bytes. Each lies within three of them, this many bits from the end.
_FIRST_BYTES = np.array([0, 2, 4, 6])
_SHIFTS = np.array([6, 4, 2, 0], np.int32)


@dataclass(frozen=True)
class Frame:
    """`counts` is shaped (samples, sensors). A frame with no sample answers a stop."""

    token: int
    index: int
    full_scale_uv: int
    counts: NDArray[np.int32]


def _checked(data: bytes) -> bytes:
    return data + struct.pack("<H", crc_hqx(data, 0xFFFF))


def encode_command(code: bytes, token: int) -> bytes:
    return _checked(SYNC + code + bytes([token]))


def take_commands(received: bytearray) -> list[tuple[bytes, int]]:
    """Remove whole commands, and anything else before them, and return each one's code and token."""
    commands = []
    while len(received) >= COMMAND_BYTES:
        code, token = bytes(received[2:3]), received[3]
        if received.startswith(encode_command(code, token)):
            commands.append((code, token))
            del received[:COMMAND_BYTES]
        else:
            del received[0]
    return commands


def _packed_bytes(values: int) -> int:
    return (values * BITS + 7) // 8


def pack(counts: NDArray[np.int32]) -> bytes:
    bits = np.unpackbits(counts.astype(">i4", order="C").view(np.uint8)).reshape(-1, 32)
    return np.packbits(bits[:, -BITS:]).tobytes()


def unpack(data: bytes, samples: int, sensors: int) -> NDArray[np.int32]:
    groups = np.frombuffer(data + bytes(-len(data) % 9), np.uint8).reshape(-1, 9).astype(np.int32)
    spans = groups[:, _FIRST_BYTES] << 16 | groups[:, _FIRST_BYTES + 1] << 8 | groups[:, _FIRST_BYTES + 2]
    codes = (spans >> _SHIFTS).reshape(-1)[: samples * sensors] & (2 * HALF_RANGE - 1)
    counts: NDArray[np.int32] = ((codes ^ HALF_RANGE) - HALF_RANGE).reshape(samples, sensors)
    return counts


def encode(frame: Frame) -> bytes:
    samples, sensors = frame.counts.shape
    header = _HEADER.pack(
        SYNC, frame.token, samples, sensors, frame.full_scale_uv, frame.index % INDEX_MODULUS
    )
    body = _checked(header) + pack(frame.counts)
    return body + struct.pack("<I", zlib.crc32(body))


class Decoder:
    """Finds the frames in a byte stream that may start anywhere, and lose or gain bytes."""

    def __init__(self) -> None:
        self._waiting = b""

    def feed(self, data: bytes) -> tuple[list[Frame], int]:
        """The frames that are now whole, and the number of bytes that belong to none."""
        data, frames = self._waiting + data, []
        position = used = 0
        while (found := data.find(SYNC, position)) >= 0:
            position = found
            header = data[position : position + _HEADER_BYTES]
            if len(header) < _HEADER_BYTES:
                break
            _, token, samples, sensors, full_scale_uv, index = _HEADER.unpack_from(header)
            # With the header's own check, a false sync cannot make the decoder wait for a long frame.
            if header != _checked(header[:-2]) or not 1 <= sensors <= MAX_CHANNELS or not full_scale_uv:
                position += 1
                continue
            end = position + _HEADER_BYTES + _packed_bytes(samples * sensors)
            if len(data) < end + _CRC_BYTES:
                break
            if zlib.crc32(data[position:end]) != struct.unpack_from("<I", data, end)[0]:
                position += 1
                continue
            counts = unpack(data[position + _HEADER_BYTES : end], samples, sensors)
            frames.append(Frame(token, index, full_scale_uv, counts))
            used += end + _CRC_BYTES - position
            position = end + _CRC_BYTES
        else:
            position = max(position, len(data) - data.endswith(SYNC[:1]))
        self._waiting = data[position:]
        return frames, position - used
