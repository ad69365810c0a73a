"""Polar Measurement Data (PMD): requests, responses and frames."""

import struct
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

START, STOP = 2, 3
RATE, BITS, RANGE = 0, 1, 2
ECG_RATE_HZ, ECG_BITS, ACCEL_BITS = 130, 14, 16
FEATURES = 0x0F
_RESPONSE = 0xF0
_HEAD = struct.Struct("<BQB")


class Measure(IntEnum):
    """Each is named after its stream."""

    exg = 0
    accel = 2


class Status(IntEnum):
    OK = 0
    BAD_OPERATION = 1
    BAD_TYPE = 2
    UNSUPPORTED = 3
    BAD_LENGTH = 4
    BAD_PARAMETER = 5
    ALREADY_IN_THAT_STATE = 6
    BAD_RESOLUTION = 7
    BAD_RATE = 8
    BAD_RANGE = 9
    BAD_MTU = 10
    BAD_CHANNEL_COUNT = 11
    BAD_STATE = 12
    ON_CHARGER = 13


#: Channels, and bytes for each, by measure and frame type.
_LAYOUTS = {(0, 0): (1, 3), (2, 0): (3, 1), (2, 1): (3, 2), (2, 2): (3, 3)}
_SENT_AS = {Measure.exg: 0, Measure.accel: 1}


@dataclass(frozen=True)
class Frame:
    measure: Measure
    #: Of the last sample, on the strap's own clock.
    stamp_ns: int
    #: µV, or thousandths of g.
    counts: NDArray[np.int32]


def start_request(measure: Measure, settings: Mapping[int, int]) -> bytes:
    return bytes([START, measure]) + b"".join(struct.pack("<BBH", key, 1, settings[key]) for key in settings)


def stop_request(measure: Measure) -> bytes:
    return bytes([STOP, measure])


def requested_settings(request: bytes) -> dict[int, int] | None:
    """None where the length is wrong."""
    if len(request) % 4 != 2:
        return None
    return {key: value for key, _, value in struct.iter_unpack("<BBH", request[2:])}


def response(request: bytes, status: Status) -> bytes:
    return bytes([_RESPONSE]) + request[:2].ljust(2, b"\0") + bytes([status, 0])


def answers(request: bytes, reply: bytes) -> bool:
    return len(reply) >= 4 and reply[0] == _RESPONSE and reply[1:3] == request[:2]


def status_words(status: int) -> str:
    return Status(status).name.lower().replace("_", " ") if status <= max(Status) else f"status {status}"


def decode(data: bytes) -> Frame:
    """Raises ValueError for anything but whole, uncompressed samples of ECG or acceleration."""
    if len(data) <= _HEAD.size:
        raise ValueError(f"a PMD frame needs over {_HEAD.size} bytes, and this has {len(data)}")
    measure, stamp_ns, frame_type = _HEAD.unpack_from(data)
    measure &= 0x3F
    if (measure, frame_type) not in _LAYOUTS:
        raise ValueError(f"PMD measurement {measure} in frame type {frame_type:#04x} is not supported")
    channels, width = _LAYOUTS[measure, frame_type]
    body = np.frombuffer(data, np.uint8, offset=_HEAD.size)
    if len(body) % (channels * width):
        raise ValueError(f"a PMD frame of {len(data)} bytes ends within a sample; was it cut by the MTU?")
    words = np.zeros((len(body) // width, 4), np.uint8)
    words[:, 4 - width :] = body.reshape(-1, width)
    counts = (words.view("<i4") >> 8 * (4 - width)).astype(np.int32)
    return Frame(Measure(measure), stamp_ns, counts.reshape(-1, channels))


def encode(frame: Frame) -> bytes:
    frame_type = _SENT_AS[frame.measure]
    _, width = _LAYOUTS[frame.measure, frame_type]
    body = frame.counts.astype("<i4").reshape(-1, 1).view(np.uint8)[:, :width]
    return _HEAD.pack(frame.measure, frame.stamp_ns, frame_type) + body.tobytes()
