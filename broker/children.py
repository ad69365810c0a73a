"""Child processes that never outlive their parent, and are started again when they die."""

import asyncio
import contextlib
import logging
import os
import sys
import time
from collections.abc import AsyncIterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from broker.tasks import within

log = logging.getLogger(__name__)

_TETHER = str(Path(__file__).with_name("tether.py"))
_GRACE_S = 8.0


def python(module: str, *arguments: str) -> list[str]:
    """With -P, so that a user's own `schemas.py` or `gateway.py` in the working folder is not imported."""
    return [sys.executable, "-P", "-m", module, *arguments]


async def spawn(command: Sequence[str], **options: Any) -> asyncio.subprocess.Process:
    """In a session of its own, so that Ctrl-C reaches only the parent, which stops things in order."""
    tethered = [sys.executable, "-I", "-S", _TETHER, str(os.getpid()), *command]
    return await asyncio.create_subprocess_exec(
        *tethered, stdin=asyncio.subprocess.PIPE, start_new_session=True, **options
    )


async def end(process: asyncio.subprocess.Process, grace_s: float = _GRACE_S) -> None:
    try:
        with contextlib.suppress(ProcessLookupError, TimeoutError):
            process.terminate()
            await within(process.wait(), grace_s)
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.kill()
        if process.stdin:
            process.stdin.close()
    await process.wait()


class Child:
    def __init__(
        self, name: str, command: Sequence[str], environment: Mapping[str, str] | None = None, **options: Any
    ) -> None:
        self._name, self._command = name, command
        self._options = {"env": {**os.environ, **(environment or {})}, **options}
        self.process: asyncio.subprocess.Process | None = None
        self.deaths = 0

    @contextlib.asynccontextmanager
    async def supervised(self) -> AsyncIterator["Child"]:
        self.process = await spawn(self._command, **self._options)
        keeper = asyncio.create_task(self._keep(self.process))
        try:
            yield self
        finally:
            keeper.cancel()
            await asyncio.wait([keeper])
            await end(self.process)

    async def _keep(self, process: asyncio.subprocess.Process) -> None:
        pause_s = 0.1
        while True:
            began_s = time.monotonic()
            status = await process.wait()
            await end(process)
            self.deaths += 1
            pause_s = 0.1 if time.monotonic() - began_s > 5 else min(2 * pause_s, 5.0)
            await asyncio.sleep(pause_s)
            log.warning("the %s ended with status %d, and is started again", self._name, status)
            process = self.process = await spawn(self._command, **self._options)
