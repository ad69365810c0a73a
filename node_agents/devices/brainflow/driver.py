"""Follows one BrainFlow session."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from node_agents.devices.brainflow import layout
from node_agents.devices.brainflow.address import parse_address
from node_agents.devices.brainflow.board import Board
from node_agents.devices.brainflow.layout import BoardSettings, Part
from node_agents.driver import Connection, Driver
from schemas.errors import Problem
from schemas.streams import Stream

T = TypeVar("T")
_POLL_S = 0.01


class BrainFlowDriver(Driver[BoardSettings]):
    def __init__(self, connection: Connection) -> None:
        super().__init__(connection)
        self._thread = ThreadPoolExecutor(1, "brainflow")
        self._board = Board()
        self._parts: dict[str, Part] = {}
        self._modulus = 1
        self._poller: asyncio.Task[None] | None = None
        self._stopping = False

    async def connect(self) -> None:
        await self._in_thread(self._board.open, parse_address(self.connection.address))

    async def configure(self, settings: BoardSettings) -> BoardSettings:
        board = parse_address(self.connection.address).layout_board
        settings = layout.fill_in(settings, board, self._board.presets)
        await self._in_thread(self._board.configure, settings.commands)
        self._parts = layout.parts(settings, self._board.presets)
        self._modulus = settings.counter_modulus or 1
        return settings

    def streams(self, settings: BoardSettings) -> dict[str, Stream]:
        return {name: part.stream for name, part in layout.parts(settings, self._board.presets).items()}

    async def start(self) -> None:
        if not self._poller:
            await self._in_thread(self._board.start)
            self._stopping = False
            self._poller = asyncio.create_task(self._poll())

    async def stop(self) -> None:
        if self._poller:
            self._stopping = True
            await self._poller
            self._poller = None
            await self._in_thread(self._board.stop)
            await self._take()

    async def close(self) -> None:
        if self._poller:
            self._poller.cancel()
        # It waits its turn behind any call that is still under way.
        closing = self._in_thread(self._board.close)
        self._thread.shutdown(wait=False)
        await asyncio.shield(closing)

    def _in_thread(self, call: Callable[..., T], *arguments: Any) -> "asyncio.Future[T]":
        return asyncio.get_running_loop().run_in_executor(self._thread, call, *arguments)

    async def _poll(self) -> None:
        try:
            while not self._stopping:
                await self._take()
                await asyncio.sleep(_POLL_S)
        except Problem as error:
            self.sink.link_lost(error.detail)

    async def _take(self) -> None:
        gathered, read_s = await self._in_thread(self._board.read)
        for name, part in self._parts.items():
            data, description = gathered[part.preset], self._board.presets[part.preset]
            if not data.shape[1]:
                continue
            # Only the main preset's package number is known to count samples.
            counted = self._modulus > 1 and part.preset == 0 and "package_num_channel" in description
            counters = data[description["package_num_channel"]].astype(np.int64) if counted else None
            self.sink.samples(
                name,
                np.ascontiguousarray(data[part.rows].T),
                counters=None if counters is None else counters % self._modulus,
                modulus=self._modulus if counted else 1,
                age_s=time.monotonic() - read_s,
            )
