"""A wired device's driver against its own emulator, with a sink that keeps everything in place."""

import asyncio
from collections import defaultdict
from contextlib import asynccontextmanager

import numpy as np

from node_agents.driver import Connection
from node_agents.emulation.base import Setup
from node_agents.kinds import load_kind
from schemas.emulation import Emulation


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.005)


class Rig:
    """`rows` has a None for each sample that the driver called lost."""

    def __init__(self, kind, emulator):
        self.kind, self.emulator = kind, emulator
        self.rows, self.taken = defaultdict(list), defaultdict(list)
        self.garbled, self.lost_links, self.drivers = [], [], []
        emulator.tap = lambda stream, counts: self.taken[stream].extend(counts.tolist())

    def samples(self, stream, counts, **evidence):
        self.rows[stream].extend(counts.tolist())

    def lost(self, stream, count):
        self.rows[stream].extend([None] * count)

    def garbage(self, reason):
        self.garbled.append(reason)

    def link_lost(self, reason):
        self.lost_links.append(reason)

    async def connect(self, address=None):
        connection = Connection("wired", address or self.emulator.address, self, self.emulator.transport)
        self.driver = self.kind.driver(connection)
        self.drivers.append(self.driver)
        await self.driver.connect()

    async def close(self):
        while self.drivers:
            await self.drivers.pop().close()

    async def configure(self, **config):
        self.settings = await self.driver.configure(self.kind.settings.model_validate(config))
        self.streams = self.driver.streams(self.settings)

    async def record(self, samples, also=lambda: True):
        self.rows.clear()
        self.taken.clear()
        await self.driver.start()
        await until(lambda: len(self.rows["exg"]) >= samples and also())
        await self.driver.stop()

    def microvolts(self):
        return self.streams["exg"].physical(np.array(self.rows["exg"]))

    def assert_each_sample_is_exact_or_lost(self, stream="exg"):
        for row, taken in zip(self.rows[stream], self.taken[stream], strict=True):
            assert row is None or row == taken


@asynccontextmanager
async def wired(name, config=None, **emulation):
    kind = load_kind(name)
    rig = Rig(kind, kind.emulator(Setup(name, Emulation(**emulation), config=config or {})))
    async with rig.emulator.serving():
        try:
            await rig.connect()
            await rig.configure(**(config or {}))
            yield rig
        finally:
            await rig.close()
