"""A serial port whose blocking calls stay off the event loop."""

import asyncio
import re
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import serial

from schemas.errors import invalid

_DEFAULT_BAUD = 921_600
_ADDRESS = re.compile(r"(?P<path>/[^@\x00]+|COM[0-9]{1,3})(@(?P<baud>[1-9][0-9]{3,7}))?", re.IGNORECASE)


def parse_address(address: str) -> tuple[str, int]:
    match = _ADDRESS.fullmatch(address)
    if match is None:
        raise invalid("address", address, 'must be a serial port: "/dev/ttyUSB0", "COM3" or "COM3@3000000"')
    return match["path"], int(match["baud"] or _DEFAULT_BAUD)


class Port:
    """Calls `received(data, read_s)` and `failed(reason)` on the event loop."""

    def __init__(
        self, address: str, received: Callable[[bytes, float], None], failed: Callable[[str], None]
    ) -> None:
        self._address, self._received, self._failed = address, received, failed
        self._serial = serial.Serial(timeout=0.1, write_timeout=1, exclusive=True)
        # Opening, writing and closing take turns in one thread, so a cancelled open is still closed.
        self._calls = ThreadPoolExecutor(1, thread_name_prefix="daisychain")
        self._reader: threading.Thread | None = None
        self._closing = threading.Event()

    async def open(self) -> None:
        await asyncio.wrap_future(self._calls.submit(self._open, asyncio.get_running_loop()))

    async def write(self, data: bytes) -> None:
        await asyncio.wrap_future(self._calls.submit(self._serial.write, data))

    async def close(self, last_words: bytes) -> None:
        self._closing.set()
        closed = self._calls.submit(self._close, last_words)
        self._calls.shutdown(wait=False)
        await asyncio.shield(asyncio.wrap_future(closed))

    def _open(self, loop: asyncio.AbstractEventLoop) -> None:
        self._serial.port, self._serial.baudrate = parse_address(self._address)
        try:
            self._serial.open()
        except ValueError as error:
            raise invalid("address", self._address, f"the port does not take this speed: {error}") from None
        except OSError:
            raise
        except Exception as error:  # termios.error, from a port that vanishes as it opens, is no OSError.
            raise OSError(f"could not open {self._address}: {error}") from None
        self._reader = threading.Thread(target=self._read, args=[loop], name="daisychain-reader", daemon=True)
        self._reader.start()

    def _read(self, loop: asyncio.AbstractEventLoop) -> None:
        try:
            while not self._closing.is_set():
                if data := self._serial.read(1):
                    data += self._serial.read(self._serial.in_waiting)
                    loop.call_soon_threadsafe(self._received, data, time.monotonic())
        except OSError as error:
            loop.call_soon_threadsafe(self._failed, f"{self._address} failed: {error}")

    def _close(self, last_words: bytes) -> None:
        if self._reader:
            with suppress(OSError):
                self._serial.cancel_read()
                self._serial.write(last_words)
            self._reader.join()
        with suppress(OSError):
            self._serial.close()
