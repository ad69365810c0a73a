"""A Cyton behind its radio dongle, on a pseudo-terminal."""

import asyncio
import os
import sys
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from node_agents.devices.openbci.codec import CHIP_CHANNELS
from node_agents.devices.openbci.emulator.device import BoardEmulator
from node_agents.devices.openbci.emulator.firmware import is_unfinished, split_commands
from node_agents.devices.openbci.emulator.options import Options
from node_agents.emulation.base import Setup
from schemas.errors import Unavailable

_COMMAND_S = 1.0


class DongleEmulator(BoardEmulator):
    """Its address is a link to the terminal, so it stays the same when the dongle is pulled and put back."""

    def __init__(self, setup: Setup, options: Options) -> None:
        if sys.platform == "win32":
            raise Unavailable("the dongle's emulator needs a pseudo-terminal, which Windows does not have")
        super().__init__(setup, options)
        self._ends: tuple[int, int] | None = None
        self._unfinished = ""
        self._patience: asyncio.TimerHandle | None = None

    @asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        with tempfile.TemporaryDirectory(prefix="bodybus-") as folder:
            self.address = str(Path(folder, "cyton-dongle"))
            try:
                with self._running():
                    yield
            finally:
                self._unplug()

    @property
    def _batch_s(self) -> float:
        return 0.008

    @property
    def _averaged(self) -> int:
        return len(self.firmware.amplifiers) // CHIP_CHANNELS

    def _follow_link(self) -> None:
        if self.link.down:
            self._unplug()
        elif self._ends is None:
            import tty

            self._ends = master, slave = os.openpty()
            tty.setraw(slave)
            os.set_blocking(master, False)
            Path(self.address).symlink_to(os.ttyname(slave))
            asyncio.get_running_loop().add_reader(master, self._read, master)

    def _unplug(self) -> None:
        if self._patience:
            self._patience.cancel()
        if self._ends:
            asyncio.get_running_loop().remove_reader(self._ends[0])
            Path(self.address).unlink(missing_ok=True)
            for end in self._ends:
                os.close(end)
        self._ends, self._unfinished = None, ""

    def _read(self, master: int) -> None:
        with suppress(OSError):
            commands = split_commands(self._unfinished + os.read(master, 1024).decode("latin-1"))
            if self._patience:
                self._patience.cancel()
            self._unfinished = commands.pop() if commands and is_unfinished(commands[-1]) else ""
            if self._unfinished:
                self._patience = asyncio.get_running_loop().call_later(_COMMAND_S, self._give_up)
            for command in commands:
                self._reply(self.firmware.execute(command))

    def _give_up(self) -> None:
        self._unfinished = ""
        self._reply("Failure: Timeout processing multi byte message")

    def _reply(self, text: str | None) -> None:
        if text is not None and not self.firmware.streaming:
            self.link.later(partial(self._write, f"{text}$$$".encode()))

    def _send(self, packets: NDArray[np.uint8], index: int) -> None:
        if self._averaged == 2:
            packets[:, 1] = np.arange(len(packets)) + 2 * index + 1
            if index == 0:  # Counter 0 is a second half that has no first.
                packets = np.concatenate([packets[1:2], packets])
                packets[0, 1] = 0
        self.link.later(partial(self._write, self.link.stray() + self._surviving(packets)))

    def _write(self, data: bytes) -> None:
        if self._ends:
            with suppress(OSError):  # With nobody reading, the buffer fills and the rest is lost.
                os.write(self._ends[0], data)
