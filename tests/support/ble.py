"""A BLE driver and its emulator, joined by the virtual link, with no agent between them and the test."""

import asyncio
import time
from collections import defaultdict
from contextlib import asynccontextmanager
from types import SimpleNamespace

import numpy as np

from node_agents.driver import Connection
from node_agents.emulation.base import Setup
from node_agents.kinds import load_kind
from schemas.emulation import Emulation
from schemas.errors import validate


class Notes:
    """A sink that keeps each call."""

    def __init__(self):
        self.blocks, self.times = defaultdict(list), defaultdict(list)
        self.markers, self.errors, self.losses, self.ended, self.facts = [], [], [], [], {}

    def samples(self, stream, counts, *, counters=None, modulus=0, stamp_s=None, age_s=0.0):
        self.blocks[stream].append(SimpleNamespace(counts=counts, counters=counters, stamp_s=stamp_s))

    def irregular(self, stream, counts, ages_s):
        self.samples(stream, counts)
        self.times[stream] += [time.monotonic() - age_s for age_s in ages_s]

    def lost(self, stream, count):
        self.losses.append((stream, count))

    def marker(self, label, *, age_s=0.0, stream=None, **details):
        last = self.count(stream) - 1 if stream else None
        self.markers.append(
            SimpleNamespace(label=label, age_s=age_s, last=last, at_s=time.monotonic() - age_s, **details)
        )

    def status(self, **values):
        self.facts |= values

    def garbage(self, reason):
        self.errors.append(reason)

    def link_lost(self, reason):
        self.ended.append(reason)

    def count(self, stream):
        return sum(len(block.counts) for block in self.blocks[stream])

    def counts(self, stream):
        return np.concatenate([block.counts for block in self.blocks[stream]])


async def until(condition, timeout_s=30):
    async with asyncio.timeout(timeout_s):
        while not condition():
            await asyncio.sleep(0.005)


class Pair:
    def __init__(self, kind, **emulation):
        self.name, self.kind = kind, load_kind(kind)
        self.device = self.kind.emulator(Setup(kind, validate(Emulation, emulation)))
        self.sink, self.driver, self._taken = Notes(), None, defaultdict(list)
        self.device.tap = lambda stream, counts: self._taken[stream].append(counts)

    def taken(self, stream):
        return np.concatenate(self._taken[stream])

    async def connect(self, **config):
        """With a new driver, as the agent does."""
        await self.close()
        self.driver = self.kind.driver(
            Connection(self.name, self.device.address, self.sink, self.device.transport)
        )
        await self.driver.connect()
        self.settings = await self.driver.configure(validate(self.kind.settings, config))
        self.streams = self.driver.streams(self.settings)

    async def run(self, **config):
        await self.connect(**config)
        await self.driver.start()

    async def act(self, action, **arguments):
        return await self.driver.act(action, validate(self.kind.actions[action].arguments, arguments))

    async def close(self):
        driver, self.driver = self.driver, None
        if driver:
            await driver.close()


@asynccontextmanager
async def paired(kind, **emulation):
    pair = Pair(kind, **emulation)
    async with pair.device.serving():
        try:
            yield pair
        finally:
            await pair.close()
