"""The far end of an emulated serial port: a pseudo-terminal that can be unplugged."""

import asyncio
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

_MOST_WAITING_BYTES = 1 << 22


class Terminal:
    """`path` is a link that exists while it is plugged in, as those in /dev/serial/by-id do."""

    def __init__(self, path: Path, received: Callable[[bytes], None]) -> None:
        self._path, self._received = path, received
        self._ends: tuple[int, int] | None = None
        self._waiting = bytearray()

    def plug(self) -> None:
        import tty  # Windows has none.

        if self._ends is None:
            # The host's end stays open here too: without that, reading fails whenever no host has it.
            self._ends = ours, hosts = os.openpty()
            tty.setraw(hosts)
            os.set_blocking(ours, False)
            self._path.symlink_to(os.ttyname(hosts))
            asyncio.get_running_loop().add_reader(ours, self._read, ours)

    def unplug(self) -> None:
        if self._ends is not None:
            asyncio.get_running_loop().remove_reader(self._ends[0])
            asyncio.get_running_loop().remove_writer(self._ends[0])
            self._path.unlink(missing_ok=True)
            for end in self._ends:
                os.close(end)
            self._ends = None
            self._waiting.clear()

    def write(self, data: bytes) -> None:
        """Dropped where the host is far behind, as by an adapter whose buffer is full."""
        if self._ends is not None and len(self._waiting) < _MOST_WAITING_BYTES:
            idle = not self._waiting
            self._waiting += data
            if idle and not self._flush(self._ends[0]):
                asyncio.get_running_loop().add_writer(self._ends[0], self._writable, self._ends[0])

    def _read(self, ours: int) -> None:
        with suppress(BlockingIOError):
            self._received(os.read(ours, 4096))

    def _writable(self, ours: int) -> None:
        if self._flush(ours):
            asyncio.get_running_loop().remove_writer(ours)

    def _flush(self, ours: int) -> bool:
        with suppress(BlockingIOError):
            del self._waiting[: os.write(ours, self._waiting)]
        return not self._waiting
