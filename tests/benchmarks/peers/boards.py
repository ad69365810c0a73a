"""The far side, in a process of its own: emulated boards on port 80, and a trigger box on a pseudo-terminal.

The boards are the product's emulator, with its HTTP server, firmware and pacing. Only their packets are
rendered ahead of time and played in a loop, so that they take little of the machine.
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
from functools import cache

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


class Board(ShieldEmulator):
    def __init__(self, kind, number, rate_hz):
        super().__init__(Setup(kind, name=f"board-{number}", host=address(number), port=80), Options())
        channels, self._rate_hz = self.firmware.fitted_channels, rate_hz
        self._size = codec.PACKET * channels // codec.CHIP_CHANNELS
        self._plain, self._raised = (
            rendered(number % _PEOPLE, channels, rate_hz, uv) for uv in (0, PULSE_UV)
        )
        self._random = random.Random(number)
        self.next_pulse_s = float("inf")
        self.pulses_ns = []
        self.taken = 0
        self.frozen = False

    def _emit(self, index, count, first_s):
        assert self.firmware.rate_hz == self._rate_hz
        if self.frozen:
            return
        self.taken += count
        # Where the host does not read, the shield's ring overflows.
        if not self._tcp or self._tcp.is_closing() or self._tcp.get_write_buffer_size() >= _RING_BYTES:
            return
        start, pulse = index % _LOOP_SAMPLES * self._size, first_s >= self.next_pulse_s
        data = (self._raised if pulse else self._plain)[start : start + count * self._size]
        if pulse:
            self.next_pulse_s = first_s + count / self._rate_hz + self._random.uniform(*_PULSES_APART_S)
            self.pulses_ns.append(time.monotonic_ns())
        self._tcp.write(data)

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
    boards, box = [Board(kind, first + n, rate_hz) for n in range(count)], TriggerBox()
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
