"""The far side, in a process of its own: emulated boards on port 80, and a trigger box on a pseudo-terminal.

The boards are the product's emulator, with its HTTP server, firmware and signals. So that they take little of
the machine, their packets are rendered ahead of time and played in a loop, and one timer paces them all.
"""

import asyncio
import contextlib
import gc
import json
import os
import random
import sys
import time
import tty
from collections import defaultdict
from functools import cache, partial

import numpy as np

from bodybus.runtime.process import run
from node_agents.devices.openbci import codec
from node_agents.devices.openbci.emulator.options import Options
from node_agents.devices.openbci.emulator.shield import ShieldEmulator
from node_agents.emulation.base import Setup
from node_agents.emulation.body import make_source
from tests.benchmarks.peers.helpers import say
from tests.benchmarks.peers.plan import PULSE_UV, address

_LOOP_SAMPLES = 64 * 256
_PEOPLE = 4
_RING_BYTES = 200 * codec.PACKET
_PULSES_APART_S = (0.015, 0.025)


@cache
def rendered(person, channels, rate_hz, step_uv):
    """Twice over, so that a batch may cross the join."""
    source = make_source(Setup("wedaq", name=f"p{person}"), channels=channels, default=("ecg", "emg", "eeg"))
    microvolts = source.read(time.monotonic(), _LOOP_SAMPLES, rate_hz)
    microvolts[:, 0] += step_uv
    return 2 * codec.encode(np.rint(microvolts / codec.microvolts_per_count(24)), 0).tobytes()


class Metronome:
    """Calls each board once in its period, which is whole milliseconds. Each keeps the phase of its start."""

    def __init__(self):
        self._due = defaultdict(list)
        self._now_ms = int(time.monotonic() * 1000)
        self._tick()

    def add(self, send, period_ms):
        """Until `send` gives False."""
        self._due[self._now_ms + period_ms].append((send, period_ms))

    def _tick(self):
        now_s = time.monotonic()
        passed, self._now_ms = range(self._now_ms + 1, int(now_s * 1000) + 1), int(now_s * 1000)
        for at_ms in passed:
            for entry in self._due.pop(at_ms, ()):
                send, period_ms = entry
                if send(now_s):
                    self._due[self._now_ms + period_ms - (self._now_ms - at_ms) % period_ms].append(entry)
        asyncio.get_running_loop().call_later(0.001, self._tick)


class Board(ShieldEmulator):
    def __init__(self, kind, number, rate_hz, metronome):
        super().__init__(Setup(kind, name=f"board-{number}", host=address(number), port=80), Options())
        channels, self._rate_hz = self.firmware.fitted_channels, rate_hz
        self._size = codec.PACKET * channels // codec.CHIP_CHANNELS
        self._plain, self._raised = (
            rendered(number % _PEOPLE, channels, rate_hz, uv) for uv in (0, PULSE_UV)
        )
        self._metronome, self._run, self._unsent = metronome, None, b""
        self._random = random.Random(number)
        self.next_pulse_s = float("inf")
        self._pulse_end = 0
        self.pulses_ns = []
        self.taken = 0
        self.frozen = False

    def _pace(self):
        self._run, self._unsent = None, b""
        if self.firmware.streaming and self._tcp:
            assert self.firmware.rate_hz == self._rate_hz and not self._index
            self._run = (self._tcp, self._tcp.get_extra_info("socket").fileno(), time.monotonic())
            self._metronome.add(partial(self._send_taken, self._run), round(self._batch_s * 1000))

    def _send_taken(self, run, now_s):
        tcp, descriptor, began_s = run
        if run is not self._run or self.frozen or tcp.is_closing():
            return False
        index, self._index = self._index, int((now_s - began_s) * self._rate_hz)
        count = self._index - index
        self.taken += count
        start, pulse = index % _LOOP_SAMPLES * self._size, now_s >= self.next_pulse_s
        # Even after a stall, a plain batch comes between two pulses.
        pulse = pulse and count and index != self._pulse_end
        data = self._unsent
        # Where the host does not read, the shield's ring overflows.
        if len(data) < _RING_BYTES:
            data += (self._raised if pulse else self._plain)[start : start + count * self._size]
        if pulse:
            self.next_pulse_s = now_s + self._random.uniform(*_PULSES_APART_S)
            self._pulse_end = self._index
            self.pulses_ns.append(time.monotonic_ns())
        try:
            self._unsent = data[os.write(descriptor, data) :]
        except OSError:
            self._unsent = data
        return True

    @property
    def latency_us(self):
        return self._latency_us


class TriggerBox:
    def __init__(self):
        self._near, far = os.openpty()
        tty.setraw(far)
        self.path = os.ttyname(far)
        self.bytes_ns = []
        asyncio.get_running_loop().add_reader(self._near, self._read)

    def _read(self):
        now_ns = time.monotonic_ns()
        self.bytes_ns += [now_ns] * len(os.read(self._near, 256))


async def answer(question, boards, box):
    match question:
        case {"pulse_for_s": seconds}:
            boards[0].pulses_ns, box.bytes_ns, boards[0].next_pulse_s = [], [], 0
            await asyncio.sleep(seconds)
            boards[0].next_pulse_s = float("inf")
            await asyncio.sleep(0.3)
            return {"pulses": boards[0].pulses_ns, "bytes": box.bytes_ns, "latency_us": boards[0].latency_us}
        case "freeze":
            for board in boards:
                board.frozen = True
    return [board.taken for board in boards]


async def serve(stop):
    kind, (first, count, rate_hz) = sys.argv[1], map(int, sys.argv[2:])
    metronome = Metronome()
    boards, box = [Board(kind, first + n, rate_hz, metronome) for n in range(count)], TriggerBox()
    async with contextlib.AsyncExitStack() as stack:
        for board in boards:
            await stack.enter_async_context(board.serving())
            board._watcher.cancel()  # It looks for faults of the link, and there are none.
        gc.freeze()
        # Real boards have processors of their own, and never wait for the host's.
        with contextlib.suppress(PermissionError):
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
        say({"trigger": box.path})
        while line := await asyncio.to_thread(sys.stdin.readline):
            say(await answer(json.loads(line), boards, box))


if __name__ == "__main__":
    run(serve)
