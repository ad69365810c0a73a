"""The 33-byte packet: 0xA0, a counter, eight 24-bit counts, six aux bytes and a stop byte."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

PACKET = 33
START = 0xA0
STOPS = bytes(range(0xC0, 0xC7))
STOP_ACCELERATION, STOP_WORDS = 0xC0, 0xC1
#: What the shield's ring holds at boot, and sends ahead of its first sample.
BLANK = bytes([START]) + bytes(PACKET - 1)
CHIP_CHANNELS = 8
FULL_SCALE = 2**23 - 1
G_PER_COUNT = 0.002 / 16
ACCELERATION_HZ = 25

_COUNTS_AT, _AUX_AT = 2, 26
_INT32, _INT16 = np.dtype(">i4"), np.dtype(">i2")


def microvolts_per_count(gain: int) -> float:
    return 4.5e6 / (gain * FULL_SCALE)


def decode_counts(packets: bytes, channels: int) -> NDArray[np.int32]:
    """Whole samples, of one packet for each eight channels, as (samples, channels)."""
    # Each count is read with the byte after it; the shift drops that byte and keeps the sign.
    shape = (len(packets) // PACKET, CHIP_CHANNELS)
    wide: NDArray[np.int32] = np.ndarray(shape, _INT32, packets, _COUNTS_AT, (PACKET, 3))
    return (wide >> 8).reshape(-1, channels)


def decode_aux(packets: bytes, channels: int) -> tuple[NDArray[np.int16], NDArray[np.uint8]]:
    """Each sample's three aux words, and the stop byte that says what they are."""
    size = PACKET * channels // CHIP_CHANNELS
    words: NDArray[np.int16] = np.ndarray((len(packets) // size, 3), _INT16, packets, _AUX_AT, (size, 2))
    return words.astype(np.int16), np.frombuffer(packets[PACKET - 1 :: size], np.uint8)


def encode(
    counts: NDArray[Any], first_counter: int, aux: NDArray[Any] | None = None, stop: int = STOP_ACCELERATION
) -> NDArray[np.uint8]:
    """Packets as (packets, 33). The two halves of a 16-channel sample share its counter and aux words."""
    samples, halves = len(counts), counts.shape[1] // CHIP_CHANNELS
    packets = np.zeros((samples, halves, PACKET), np.uint8)
    packets[..., 0] = START
    packets[..., 1] = np.arange(first_counter, first_counter + samples)[:, None]
    wide = counts.astype(_INT32, order="C").view(np.uint8).reshape(samples, halves, CHIP_CHANNELS, 4)
    packets[..., _COUNTS_AT:_AUX_AT] = wide[..., 1:].reshape(samples, halves, -1)
    if aux is not None:
        packets[..., _AUX_AT:-1] = aux.astype(_INT16, order="C").view(np.uint8)[:, None]
    packets[..., -1] = stop
    return packets.reshape(-1, PACKET)
