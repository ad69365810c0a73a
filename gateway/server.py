"""Serving the app on a socket, inside an event loop that someone else runs."""

import asyncio
import contextlib
import socket
from collections.abc import AsyncIterator, Iterator
from typing import Any

import uvicorn
from fastapi import FastAPI

from gateway.connections import BoundedProtocol
from schemas.bounds import MAX_REQUEST_BYTES
from schemas.errors import Unavailable


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Signals are the command line's, which stops the parts in order."""
        yield


@contextlib.asynccontextmanager
async def serving(app: FastAPI, listener: socket.socket, **options: Any) -> AsyncIterator[None]:
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    config = uvicorn.Config(
        app,
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        http=BoundedProtocol,
        ws="websockets-sansio",
        ws_max_size=MAX_REQUEST_BYTES,
        ws_per_message_deflate=False,
        timeout_graceful_shutdown=2,
        timeout_keep_alive=75,
        **options,
    )
    server = _Server(config)
    task = asyncio.create_task(server.serve([listener]))
    try:
        while not server.started:
            if (await asyncio.wait([task], timeout=0.005))[0]:
                raise Unavailable(f"the HTTP server did not start: {task.exception()}")
        yield
    finally:
        server.should_exit = True
        await asyncio.wait([task])
