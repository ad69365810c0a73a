"""An OpenBCI driver and its emulator, joined over real sockets or a pseudo-terminal."""

import asyncio
from collections import defaultdict
from contextlib import asynccontextmanager

import numpy as np

from node_agents.driver import Connection
from node_agents.emulation.base import Setup
from node_agents.kinds import load_kind
from schemas.base import merge_patch
from schemas.emulation import Emulation
from schemas.errors import validate


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.005)


class Rig:
    """It is also the driver's sink."""

    def __init__(self, kind, emulator):
        self.kind, self.emulator, self.firmware = kind, emulator, emulator.firmware
        self.garbled, self.losses, self.facts, self.settings = [], [], {}, None
        self.forget()
        emulator.tap = lambda stream, counts: self._taken[stream].append(counts)

    def forget(self):
        self._taken, self._got, self.counters = defaultdict(list), defaultdict(list), []

    def samples(self, stream, counts, *, counters=None, modulus=0, age_s=0.0):
        self._got[stream].append(counts)
        if stream == "exg":
            self.counters += counters.tolist()
            self.modulus = modulus

    def garbage(self, reason):
        self.garbled.append(reason)

    def link_lost(self, reason):
        self.losses.append(reason)

    def status(self, **values):
        self.facts.update(values)

    def got(self, stream="exg"):
        return np.concatenate(self._got[stream])

    def taken(self, stream="exg"):
        return np.concatenate(self._taken[stream])

    def new_driver(self):
        self.driver = self.kind.driver(Connection(self.emulator.setup.kind, self.emulator.address, self))
        return self.driver

    async def configure(self, **patch):
        """Apply a merge patch, and return the commands that it took."""
        before = len(self.firmware.history)
        merged = merge_patch(self.settings.plain() if self.settings else {}, patch)
        self.settings = await self.driver.configure(validate(self.kind.settings, merged, "config"))
        return self.firmware.history[before:]

    async def act(self, action, **arguments):
        return await self.driver.act(action, validate(self.kind.actions[action].arguments, arguments))

    async def more(self, count):
        goal = len(self.counters) + count
        await until(lambda: len(self.counters) >= goal)

    async def run(self, count):
        self.forget()
        await self.driver.start()
        await self.more(count)
        await self.driver.stop()


@asynccontextmanager
async def rig(name="wedaq", host="127.0.0.1", **emulation):
    kind = load_kind(name)
    rigged = Rig(kind, kind.emulator(Setup(name, Emulation(**emulation), host=host)))
    async with rigged.emulator.serving():
        try:
            await rigged.new_driver().connect()
            yield rigged
        finally:
            await rigged.driver.close()
