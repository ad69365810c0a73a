"""PennBMBI drivers against their emulators, on a virtual clock."""

import asyncio
import functools
import selectors
import time
from collections import defaultdict
from contextlib import asynccontextmanager
from unittest import mock

import numpy as np

from node_agents.driver import Connection
from node_agents.emulation.base import Setup
from node_agents.kinds import load_kind
from schemas.emulation import Emulation
from schemas.errors import validate


class VirtualLoop(asyncio.SelectorEventLoop):
    """Where it would wait, it moves its clock on. Work for threads is done in place."""

    def __init__(self):
        self.now_s = 1000.0
        loop = self

        class Skipping(selectors.SelectSelector):
            def select(self, timeout=None):
                assert timeout is not None, "everything waits, and no timer is set"
                loop.now_s += timeout + 1e-7
                return []

        super().__init__(Skipping())

    def run_in_executor(self, executor, function, *arguments):
        future = self.create_future()
        future.set_result(function(*arguments))
        return future


def virtual(test):
    """Run an async test in virtual time. An error in any callback fails it."""

    @functools.wraps(test)
    def run(*arguments, **keywords):
        loop, errors = VirtualLoop(), []
        loop.set_exception_handler(lambda loop, context: errors.append(context))
        with mock.patch.object(time, "monotonic", lambda: loop.now_s):
            try:
                loop.run_until_complete(test(*arguments, **keywords))
                assert not asyncio.all_tasks(loop)
            finally:
                loop.close()
        assert not errors

    return run


class Recorder:
    def __init__(self):
        #: By stream: each block with the index of its first sample.
        self.blocks = defaultdict(list)
        self.next_index, self.lost_samples, self.arrived_s = (
            defaultdict(int),
            defaultdict(int),
            defaultdict(list),
        )
        self.times_s, self.faults, self.junk, self.links_lost, self.facts = [], [], [], [], {}

    def samples(self, stream, counts, *, age_s=0.0):
        self.blocks[stream].append((self.next_index[stream], counts))
        self.next_index[stream] += len(counts)
        self.arrived_s[stream].append(time.monotonic())

    def irregular(self, stream, counts, ages_s):
        self.samples(stream, counts)
        self.times_s += [time.monotonic() - age_s for age_s in ages_s]

    def lost(self, stream, count):
        self.next_index[stream] += count
        self.lost_samples[stream] += count

    def status(self, **values):
        self.facts.update(values)

    def garbage(self, reason):
        self.junk.append(reason)

    def fault(self, reason):
        self.faults.append(reason)

    def link_lost(self, reason):
        self.links_lost.append(reason)


class Rig:
    def __init__(self, kind, emulator, config):
        self.kind, self.emulator, self.config = kind, emulator, config
        self.driver, self.taken = None, defaultdict(list)
        emulator.tap = lambda stream, counts: self.taken[stream].append(counts)

    async def connect(self):
        """As the agent does it: close the old driver, and connect and configure a new one."""
        await self.close()
        self.sink = Recorder()
        emulator = self.emulator
        self.driver = self.kind.driver(
            Connection(emulator.setup.kind, emulator.address, self.sink, emulator.transport)
        )
        await self.driver.connect()
        await self.configure(**self.config)

    async def configure(self, **config):
        self.settings = await self.driver.configure(validate(self.kind.settings, config, "config"))
        self.streams = self.driver.streams(self.settings)

    async def act(self, action, **arguments):
        return await self.driver.act(action, validate(self.kind.actions[action].arguments, arguments))

    async def close(self):
        driver, self.driver = self.driver, None
        if driver:
            await driver.close()

    async def run(self, seconds):
        await self.driver.start()
        await asyncio.sleep(seconds)
        await self.driver.stop()

    def values(self, stream):
        return self.streams[stream].physical(
            np.concatenate([counts for _, counts in self.sink.blocks[stream]])
        )

    def assert_accounted_for(self):
        """Every sample that was taken is at its own index, or was counted as lost."""
        assert set(self.taken) == set(self.streams)
        for stream, parts in self.taken.items():
            taken = np.concatenate(parts)
            assert self.sink.next_index[stream] == len(taken)
            placed = [
                (np.arange(index, index + len(counts)), counts) for index, counts in self.sink.blocks[stream]
            ]
            indices, counts = (np.concatenate(each) for each in zip(*placed, strict=True))
            np.testing.assert_array_equal(counts, taken[indices])
            assert counts.dtype == self.streams[stream].dtype


@asynccontextmanager
async def rig(node, config=None, *, subject=None, connected=True, **emulation):
    name, config = f"penn-{node}", config or {}
    kind, emulation = load_kind(name), Emulation.model_validate(emulation)
    emulator = kind.emulator(Setup(name, emulation, node, subject, config, time.monotonic()))
    async with emulator.serving():
        bench = Rig(kind, emulator, config)
        try:
            if connected:
                await bench.connect()
            yield bench
        finally:
            await bench.close()
