"""Emulated straps and their drivers, with no agent: the most that they add to an agent's process."""

import asyncio
import contextlib
import gc
import sys
from types import SimpleNamespace

from bodybus.runtime.process import run
from node_agents.driver import Connection
from node_agents.emulation.base import Setup
from node_agents.kinds import load_kind
from tests.benchmarks.peers.helpers import say

_AT_ONCE = 10


def _ignore(*arguments, **options):
    pass


async def _start(driver):
    await driver.connect()
    await driver.configure(load_kind("heart-rate").settings())
    await driver.start()


async def serve(stop):
    kind, drivers = load_kind("heart-rate"), []
    sink = SimpleNamespace(**dict.fromkeys(("irregular", "status", "garbage", "link_lost"), _ignore))
    async with contextlib.AsyncExitStack() as stack:
        for n in range(int(sys.argv[1])):
            emulator = kind.emulator(Setup("heart-rate", name=f"strap-{n}", subject=f"s{n}"))
            await stack.enter_async_context(emulator.serving())
            drivers.append(kind.driver(Connection("heart-rate", emulator.address, sink, emulator.transport)))
            if len(drivers) % _AT_ONCE == 0:
                await asyncio.gather(*map(_start, drivers[-_AT_ONCE:]))
        gc.freeze()
        say("ready")
        await asyncio.to_thread(sys.stdin.read)


if __name__ == "__main__":
    run(serve)
