"""From a stream of bytes to whole samples. The result does not depend on how the bytes are split."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from node_agents.devices.openbci.codec import BLANK, CHIP_CHANNELS, PACKET, START, STOPS, decode_counts

# There is no checksum, so an unexpected packet is believed only as the first of this many in a row.
_RUN = 3
_MOST_COUNTS_IN_A_RUN = 64


class Samples(NamedTuple):
    counts: NDArray[np.int32]
    counters: NDArray[np.int64]
    packets: bytes


class Framer:
    """Finds whole packets, and finds them again after stray or missing bytes."""

    def __init__(self, garbage: Callable[[str], None]) -> None:
        self._garbage = garbage
        self._rest = b""
        self._aligned = True
        self._counter = 0

    def feed(self, data: bytes) -> bytes:
        data = self._rest + data
        count = len(data) // PACKET
        end = count * PACKET
        if not (
            self._aligned
            and data[:end:PACKET].count(START) == count
            and not data[PACKET - 1 : end : PACKET].translate(None, STOPS)
        ):
            return self._search(data)
        if count:
            self._counter = data[end - PACKET + 1]
        self._rest = data[end:]
        return data[:end]

    def _search(self, data: bytes) -> bytes:
        found, at = [], 0
        while at + PACKET <= len(data):
            sound = _is_packet(data, at)
            if sound and not self._aligned and (data[at + 1] - self._counter) % 256 > 1:
                if at + _RUN * PACKET > len(data):
                    break
                sound = _leads_a_run(data, at)
            if sound:
                found.append(data[at : at + PACKET])
                self._aligned, self._counter = True, data[at + 1]
                at += PACKET
            elif self._aligned and data.startswith(BLANK, at):
                at += PACKET
            else:
                if self._aligned:
                    self._garbage("bytes that are not a packet")
                self._aligned = False
                at = data.find(START, at + 1)
                if at < 0:
                    at = len(data)
        self._rest = data[at:]
        return b"".join(found)


def _is_packet(data: bytes, at: int) -> bool:
    return data[at] == START and data[at + PACKET - 1] in STOPS


def _leads_a_run(data: bytes, at: int) -> bool:
    starts = range(at, at + _RUN * PACKET, PACKET)
    # Steady counts can look like a row of packets, but their "counter" stands still.
    advance = (data[starts[-1] + 1] - data[at + 1]) % 256
    return 0 < advance <= _MOST_COUNTS_IN_A_RUN and all(_is_packet(data, start) for start in starts)


class Decoder:
    """One run of a board.

    Over WiFi the halves of a 16-channel sample share a counter. With `alternating`, as over the dongle,
    an odd counter and the next one make a sample. A half with no twin is dropped.
    With `stray_first`, the run may open with a packet of the run before it.
    """

    def __init__(
        self,
        channels: int,
        garbage: Callable[[str], None],
        *,
        alternating: bool = False,
        stray_first: bool = False,
    ) -> None:
        self._channels = channels
        self._halves = channels // CHIP_CHANNELS
        self._alternating = alternating and self._halves == 2
        self._opening = stray_first
        self._framer = Framer(garbage)
        self._held = b""
        self.modulus = 128 if self._alternating else 256

    def feed(self, data: bytes) -> Samples | None:
        packets = self._held + self._framer.feed(data)
        self._held = b""
        if self._opening:
            packets = self._without_stray(packets)
        if self._halves == 2 and packets:
            packets = self._paired(packets)
        if not packets:
            return None
        counters = np.frombuffer(packets[1 :: PACKET * self._halves], np.uint8).astype(np.int64)
        if self._alternating:
            counters >>= 1
        return Samples(decode_counts(packets, self._channels), counters, packets)

    def _without_stray(self, packets: bytes) -> bytes:
        # A run counts from 0. The stray has another counter, or is one 0 too many.
        counters = packets[1 : PACKET * (self._halves + 1) : PACKET]
        if not any(counters) and len(counters) <= self._halves:
            self._held = packets
            return b""
        self._opening = False
        return packets[PACKET:] if counters[0] or not any(counters) else packets

    def _paired(self, packets: bytes) -> bytes:
        counters = packets[1::PACKET]
        whole = len(counters) & ~1
        if not self._alternating and counters[0:whole:2] == counters[1:whole:2]:
            self._held = packets[whole * PACKET :]
            return packets[: whole * PACKET]
        pairs, at = [], 0
        while at + 1 < len(counters):
            if self._are_twins(counters[at], counters[at + 1]):
                pairs.append(packets[at * PACKET : (at + 2) * PACKET])
                at += 1
            at += 1
        self._held = packets[at * PACKET :]
        return b"".join(pairs)

    def _are_twins(self, first: int, second: int) -> bool:
        if self._alternating:
            return first % 2 == 1 and second == (first + 1) % 256
        return first == second
