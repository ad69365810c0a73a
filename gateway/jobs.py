"""Slow work, in a child process of low priority, so that it never shares an event loop or a lock with a rule.

A job is named as `module:function`, and takes and gives JSON data. One that yields bytes is streamed.
"""

import asyncio
import contextlib
import json
from collections.abc import AsyncGenerator
from typing import Any

from broker.children import end, python, spawn
from gateway.job_runner import FAILED, HEAD, RESULT
from schemas.errors import Problem, problem_from

_AT_ONCE = 4


class Jobs:
    def __init__(self) -> None:
        self._turns = asyncio.Semaphore(_AT_ONCE)

    async def call(self, job: str, *arguments: Any) -> Any:
        async with contextlib.aclosing(self._run(job, arguments)) as pieces:
            result = await anext(pieces)
        return await asyncio.to_thread(json.loads, result)

    async def stream(self, job: str, *arguments: Any) -> AsyncGenerator[bytes, None]:
        """A problem before the first piece is raised here, while an HTTP status can still tell of it."""
        pieces = self._run(job, arguments)
        first = await anext(pieces, b"")

        async def whole() -> AsyncGenerator[bytes, None]:
            async with contextlib.aclosing(pieces):
                yield first
                async for piece in pieces:
                    yield piece

        return whole()

    async def _run(self, job: str, arguments: tuple[Any, ...]) -> AsyncGenerator[bytes, None]:
        async with self._turns:
            process = await spawn(python("gateway.job_runner", job), stdout=asyncio.subprocess.PIPE)
            assert process.stdin and process.stdout
            try:
                process.stdin.write(json.dumps(arguments).encode() + b"\n")
                while True:
                    kind, size = HEAD.unpack(await process.stdout.readexactly(HEAD.size))
                    piece = await process.stdout.readexactly(size)
                    if kind == FAILED:
                        raise problem_from(json.loads(piece), otherwise=Problem)
                    if piece:
                        yield piece
                    if kind == RESULT:
                        return
            except asyncio.IncompleteReadError:
                raise Problem(f"the work on {job} ended early; the gateway's log says why") from None
            finally:
                with contextlib.suppress(ProcessLookupError):
                    process.terminate()
                # The process counts as running until its pipe has been read to the end.
                await asyncio.shield(asyncio.gather(process.stdout.read(), end(process)))
