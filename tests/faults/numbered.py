"""Samples that tell their own number, and the time at which they were taken."""

from dataclasses import dataclass, field

import numpy as np

MICROVOLTS_PER_COUNT = 4.5e6 / 24 / (2**23 - 1)
#: This channel steps from 0 to `PULSE_COUNTS` once in each period, for rules to fire on.
PULSE_CHANNEL, PULSE_COUNTS, PULSE_PERIOD_S = 4, 100_000, 0.5
_WORD = 2**23


@dataclass(frozen=True)
class Board:
    name: str
    kind: str
    #: The host whose agent serves it.
    station: str
    port: int
    rate_hz: int
    transport: str = "tcp"
    faults: dict = field(default_factory=dict)
    latency_us: int = 10_000

    @property
    def channels(self):
        return 16 if self.kind == "wedaq" else 8


def counts_of(numbers, times_s, channels):
    microseconds = np.rint(times_s * 1e6).astype(np.int64)
    counts = (numbers[:, None] * 2_654_435_761 * np.arange(1, channels + 1)) % (2 * _WORD - 1) - _WORD + 1
    counts[:, 0], counts[:, 1], counts[:, 2] = numbers, microseconds // _WORD, microseconds % _WORD
    counts[:, PULSE_CHANNEL - 1] = PULSE_COUNTS * (microseconds / 1e6 % PULSE_PERIOD_S < PULSE_PERIOD_S / 2)
    return counts.astype(np.int32)


def numbers_in(counts):
    return counts[:, 0].astype(np.int64)


def times_in(counts):
    """In seconds of `time.monotonic()`."""
    return (counts[:, 1].astype(np.int64) * _WORD + counts[:, 2]) / 1e6


class Numbering:
    """Numbers run on while a board is stopped, so that a jump in them is the true length of a gap."""

    def __init__(self, channels):
        self._channels = channels
        self._next = 0
        self._next_s = None

    def counts(self, index, count, first_s, rate_hz):
        if self._next_s is not None:
            self._next += max(0, round((first_s - self._next_s) * rate_hz))
        steps = np.arange(count)
        counts = counts_of(self._next + steps, first_s + steps / rate_hz, self._channels)
        self._next, self._next_s = self._next + count, first_s + count / rate_hz
        return counts
