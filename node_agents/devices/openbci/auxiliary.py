"""The streams that ride in a packet's six aux bytes."""

import numpy as np
from numpy.typing import NDArray

from node_agents.devices.openbci import codec

PIN_LABELS = {"analog": ("a5", "a6", "a7"), "digital": ("d11", "d12", "d13", "d17", "d18")}
_DIGITAL_WORDS, _DIGITAL_SHIFTS = [0, 0, 1, 1, 2], np.array([8, 0, 8, 0, 0], np.int16)


def accelerations(packets: bytes, channels: int) -> tuple[NDArray[np.int16], NDArray[np.intp]]:
    """The new readings, and which samples carry them. Six zeros mean that there is no new reading."""
    words, stops = codec.decode_aux(packets, channels)
    positions = np.flatnonzero(words.any(axis=1) & (stops == codec.STOP_ACCELERATION))
    return words[positions], positions


def pin_values(words: NDArray[np.int16], pins: str) -> NDArray[np.int16]:
    """A column for each of `PIN_LABELS[pins]`."""
    if pins == "analog":
        return words
    levels: NDArray[np.int16] = (words[:, _DIGITAL_WORDS] >> _DIGITAL_SHIFTS) & 1
    return levels
