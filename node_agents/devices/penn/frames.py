"""How a stream's samples are packed into frames, and frames cut into DTX packets."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from node_agents.devices.penn.protocol import DATA_BYTES, DATA_HEADER_BYTES
from node_agents.devices.penn.radio.base import airtime_s

Encoding = Literal["u8", "i12", "i16", "i24", "i32", "f32"]
_DTYPES = {"u8": "u1", "i16": "<i2", "i32": "<i4", "f32": "<f4"}
# A frame is filled for no longer than this, so that a slow stream can still drive a rule.
_FILL_S = 0.005


@dataclass(frozen=True)
class Framing:
    """A frame holds whole samples and has a fixed size. It takes one packet where one sample fits in it."""

    stream: str
    #: For a stream with no regular rate, the most that is planned for.
    rate_hz: float
    channels: int
    encoding: Encoding
    regular: bool = True

    @cached_property
    def _bits(self) -> int:
        return int(self.encoding[1:])

    @cached_property
    def _sample_bits(self) -> int:
        return self.channels * self._bits

    @cached_property
    def _weights(self) -> NDArray[Any]:
        """Of each bit in two's complement."""
        weights = [1 << bit for bit in range(self._bits - 1)] + [-(1 << self._bits - 1)]
        return np.array(weights, np.int16 if self._bits <= 16 else np.int32)

    @cached_property
    def samples(self) -> int:
        fitting = 8 * DATA_BYTES // self._sample_bits
        return max(1, min(fitting, int(self.rate_hz * _FILL_S))) if self.regular else 1

    @cached_property
    def frame_bytes(self) -> int:
        return math.ceil(self.samples * self._sample_bits / 8)

    @cached_property
    def packet_sizes(self) -> list[int]:
        return [min(DATA_BYTES, self.frame_bytes - at) for at in range(0, self.frame_bytes, DATA_BYTES)]

    @property
    def packets_per_s(self) -> float:
        return self.rate_hz / self.samples * len(self.packet_sizes)

    @property
    def air_share(self) -> float:
        """Of the channel's time, with no retries."""
        frame_s = sum(airtime_s(DATA_HEADER_BYTES + size) for size in self.packet_sizes)
        return frame_s * self.rate_hz / self.samples

    def encode(self, counts: NDArray[Any]) -> list[bytes]:
        """The packets' data, for whole frames shaped (samples, channels)."""
        if self.encoding not in _DTYPES:
            values = counts.astype("<i4").reshape(-1, self.samples * self.channels, 1)
            bits = np.unpackbits(values.view(np.uint8), axis=2, count=self._bits, bitorder="little")
            data = np.packbits(bits.reshape(len(values), -1), axis=1, bitorder="little").tobytes()
        else:
            data = counts.astype(_DTYPES[self.encoding]).tobytes()
        return [
            data[frame + DATA_BYTES * part : frame + DATA_BYTES * part + size]
            for frame in range(0, len(data), self.frame_bytes)
            for part, size in enumerate(self.packet_sizes)
        ]

    def decode(self, frames: bytes) -> NDArray[Any]:
        if self.encoding in _DTYPES:
            values = np.frombuffer(frames, _DTYPES[self.encoding]).reshape(-1, self.channels)
            return values.astype(np.int16) if self.encoding == "u8" else values
        rows = np.frombuffer(frames, np.uint8).reshape(-1, self.frame_bytes)
        bits = np.unpackbits(rows, axis=1, count=self.samples * self._sample_bits, bitorder="little")
        signed: NDArray[Any] = bits.reshape(-1, self._bits) @ self._weights
        return signed.reshape(-1, self.channels)
