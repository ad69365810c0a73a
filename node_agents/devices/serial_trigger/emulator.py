"""A trigger box on the far side of a pseudo-terminal."""

import asyncio
import contextlib
import os
import tempfile
import time
from collections import deque
from collections.abc import AsyncIterator
from pathlib import Path

from node_agents.emulation.base import Emulator, Setup
from node_agents.emulation.link import FaultyLink
from node_agents.emulation.terminal import Terminal
from schemas.base import Model
from schemas.errors import Unavailable, validate

_LOOK_S = 0.05


class TriggerEmulator(Emulator):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        validate(Model, setup.emulation.options, "emulate.options")
        if not hasattr(os, "openpty"):
            raise Unavailable("the emulated trigger box needs a pseudo-terminal, which this system lacks")
        self.link = FaultyLink(setup)
        #: The `time.monotonic()` and the code of each trigger.
        self.triggers: deque[tuple[float, int]] = deque(maxlen=100_000)

    @contextlib.asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        with tempfile.TemporaryDirectory(prefix="bodybus-") as folder:
            self.address = str(Path(folder) / "trigger")
            terminal = Terminal(Path(self.address), self._received)
            terminal.plug()
            faults = asyncio.create_task(self._suffer(terminal))
            try:
                yield
            finally:
                faults.cancel()
                terminal.unplug()

    def _received(self, data: bytes) -> None:
        self.triggers.extend((time.monotonic(), code) for code in data)

    async def _suffer(self, terminal: Terminal) -> None:
        while True:
            await asyncio.sleep(_LOOK_S)
            terminal.unplug() if self.link.down else terminal.plug()
            if stray := self.link.stray():
                terminal.write(stray)
