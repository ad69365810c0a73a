"""Run in a private network namespace: prints what each way of scanning finds among three emulators."""

import asyncio
import json
from contextlib import AsyncExitStack

from node_agents.devices.openbci.scan import find_shields
from node_agents.emulation.base import Setup
from node_agents.kinds import load_kind
from schemas.emulation import Emulation

SETUPS = (
    Setup("wedaq", name="a", host="10.9.0.1", port=80),
    Setup("cyton", Emulation(options={"announce": True}), name="b", port=8081),
    Setup("wedaq", name="silent", port=8082),
)


async def look(**ways):
    for seconds in (0.4, 2, 10):
        if len(found := await find_shields(seconds, **ways)) >= 2:
            break
    return [[board.kind, board.address, board.label[:8]] for board in found]


async def main():
    async with AsyncExitStack() as stack:
        for setup in SETUPS:
            await stack.enter_async_context(load_kind(setup.kind).emulator(setup).serving())
        print(json.dumps(await asyncio.gather(look(ssdp=False), look(mdns=False), look())))


asyncio.run(main())
