"""The process of the emulated boards and the trigger box: `python -m tests.faults.boards HOST FOLDER JSON`.

It is never killed. The box is FOLDER/box, and FOLDER/triggers gets the time and code of each byte.
"""

import asyncio
import contextlib
import json
import sys
import time
from pathlib import Path

from node_agents.emulation.base import Setup
from node_agents.emulation.terminal import Terminal
from node_agents.kinds import load_kind
from schemas.emulation import Emulation
from tests.faults.numbered import Board, Numbering


async def serve(host, folder, boards):
    async with contextlib.AsyncExitStack() as stack:
        for board in boards:
            emulation = Emulation(faults=board.faults, options={"announce": False})
            setup = Setup(board.kind, emulation, board.name, host=host, port=board.port)
            emulator = load_kind(board.kind).emulator(setup)
            emulator.sampler.counts = Numbering(board.channels).counts
            await stack.enter_async_context(emulator.serving())
        triggers = stack.enter_context((folder / "triggers").open("w", buffering=1))

        def note(data):
            triggers.writelines(f"{time.monotonic()} {code}\n" for code in data)

        Terminal(folder / "box", note).plug()
        print("The boards are on", flush=True)
        await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(serve(sys.argv[1], Path(sys.argv[2]), [Board(**each) for each in json.loads(sys.argv[3])]))
