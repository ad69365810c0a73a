"""The Cyton's radio dongle: commands, replies and samples share one serial port."""

import asyncio
import threading
from collections.abc import Callable
from contextlib import suppress

import serial

from node_agents.devices.openbci.codec import CHIP_CHANNELS
from node_agents.devices.openbci.commands import DONGLE_RATE_HZ
from node_agents.devices.openbci.decoder import Decoder
from node_agents.devices.openbci.link import Link
from node_agents.devices.openbci.settings import Settings
from schemas.errors import NoAnswer, Refused, invalid, show

_BAUD = 115_200
_END = b"$$$"
_REPLY_S, _RESET_S, _QUIET_S = 2.0, 4.0, 0.1
_MOST_TEXT = 4096


class DongleLink(Link):
    def __init__(self, address: str, lost: Callable[[str], None]) -> None:
        super().__init__(address, lost)
        self._port = serial.Serial(baudrate=_BAUD, timeout=0.5, write_timeout=1, exclusive=True)
        self._reader: threading.Thread | None = None
        self._closing = False
        self._text = b""
        self._answered = asyncio.Event()

    async def open(self) -> None:
        self._port.port = self.address
        try:
            await asyncio.to_thread(self._port.open)
        except (OSError, ValueError) as error:
            raise NoAnswer(f"the dongle at {self.address} cannot be opened: {error}") from None
        self._reader = threading.Thread(target=self._read, args=(asyncio.get_running_loop(),), daemon=True)
        self._reader.start()
        await self._halt()
        await self.reset()

    async def reset(self) -> None:
        banner = await self.command("v", _RESET_S)
        if "OpenBCI" not in (banner or ""):
            raise NoAnswer(
                f"no Cyton answers through {self.address}: is it on, with its switch at PC?"
                + (f" The dongle said {show(banner)}" if banner else "")
            )

    async def command(self, text: str, within_s: float = _REPLY_S) -> str | None:
        self._text = b""
        self._answered.clear()
        await self._write(text)
        with suppress(TimeoutError):
            async with asyncio.timeout(within_s):
                await self._answered.wait()
            return self._text.partition(_END)[0].decode("ascii", "replace").strip()
        return None

    async def channel_count(self) -> int:
        reply = await self.command("C")
        if reply is None or not reply.endswith(("8", "16")):
            raise NoAnswer(f"the board at {self.address} was asked for its channels, and said {show(reply)}")
        return 16 if reply.endswith("16") else 8

    async def route(self, settings: Settings) -> None:
        """The port is the only way."""

    def fit(self, settings: Settings, channel_count: int) -> Settings:
        if settings.transport != "tcp":
            raise invalid("config.transport", settings.transport, "only the WiFi Shield has this choice")
        rate_hz = DONGLE_RATE_HZ // self.averaged(channel_count)
        if "sample_rate_hz" in settings.model_fields_set and settings.sample_rate_hz != rate_hz:
            limit = f"must be {rate_hz} with {channel_count} channels over the dongle"
            raise invalid("config.sample_rate_hz", settings.sample_rate_hz, limit)
        return settings.model_copy(update={"sample_rate_hz": rate_hz})

    def averaged(self, channel_count: int) -> int:
        return channel_count // CHIP_CHANNELS

    def decoder(self, channel_count: int, garbage: Callable[[str], None]) -> Decoder:
        return Decoder(channel_count, garbage, alternating=True)

    async def start(self) -> None:
        await self._write("b")

    async def stop(self) -> None:
        await self._halt()
        self.receiver = None
        # A stop has no reply. This one follows whatever the radio still held.
        if await self.command("V") is None:
            raise NoAnswer(f"the board at {self.address} did not answer after a stop")

    async def close(self) -> None:
        self._closing = True
        await asyncio.to_thread(self._release)

    async def _halt(self) -> None:
        await self._write("s")
        if not await self._drain(_QUIET_S):
            raise Refused(f"the device at {self.address} went on sending after it was told to stop")

    async def _write(self, text: str) -> None:
        try:
            await asyncio.to_thread(self._port.write, text.encode())
        except OSError as error:
            raise NoAnswer(f"the dongle at {self.address} is gone: {error}") from None

    def _read(self, loop: asyncio.AbstractEventLoop) -> None:
        with suppress(RuntimeError):  # The loop has closed.
            try:
                while not self._closing:
                    if data := self._port.read(self._port.in_waiting or 1):
                        loop.call_soon_threadsafe(self._received, data)
            except OSError as error:
                loop.call_soon_threadsafe(self._gone, error)

    def _received(self, data: bytes) -> None:
        super()._received(data)
        if self.receiver is None:
            self._text = (self._text + data)[-_MOST_TEXT:]
            if _END in self._text:
                self._answered.set()

    def _gone(self, error: OSError) -> None:
        if not self._closing:
            self._lost(f"the dongle at {self.address} is gone: {error}")

    def _release(self) -> None:
        with suppress(OSError):
            if self._reader:
                self._port.cancel_read()
                self._reader.join()
            self._port.close()
