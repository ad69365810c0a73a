"""Polls a WANDmini base station from one thread, which makes every USB call."""

import asyncio
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from node_agents.devices.wandmini import codec
from node_agents.devices.wandmini.bridge import Bridge
from node_agents.devices.wandmini.settings import Settings
from node_agents.driver import Connection, Driver
from schemas.errors import NoAnswer, Refused
from schemas.streams import Stream

# The base station queues about 50 ms of frames.
_POLL_EVERY_S = 0.003
_MOST_FRAMES_AT_ONCE = 50
_FLUSH_SETTLES_S = 0.1
_REPLY_S = 0.5
_ATTEMPTS = 6


class WandminiDriver(Driver[Settings]):
    def __init__(self, connection: Connection) -> None:
        super().__init__(connection)
        self._bridge = Bridge(connection.address, connection.transport.get("usb_backend"))
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="wandmini")
        self._settings = Settings()
        self._columns = self._settings.columns()
        self._delivering = False
        self._stopping, self._closing = threading.Event(), threading.Event()

    async def connect(self) -> None:
        self._loop = asyncio.get_running_loop()
        await self._run(self._connect)

    async def configure(self, settings: Settings) -> Settings:
        await self._run(lambda: self._set_range(settings.input_range_mv))
        self._settings, self._columns = settings.filled(), settings.columns()
        return self._settings

    def streams(self, settings: Settings) -> dict[str, Stream]:
        return settings.streams()

    async def start(self) -> None:
        await self._run(self._start)
        self._delivering = True
        self._stopping.clear()
        self._thread.submit(self._stream)

    async def stop(self) -> None:
        self._stopping.set()
        try:
            await self._run(self._stop)
        finally:
            self._delivering = False

    async def close(self) -> None:
        was_streaming, self._delivering = self._delivering, False
        self._stopping.set()
        self._closing.set()
        released = self._thread.submit(self._release, was_streaming)
        self._thread.shutdown(wait=False)
        await asyncio.shield(asyncio.wrap_future(released))

    async def _run(self, work: Callable[[], None]) -> None:
        await asyncio.wrap_future(self._thread.submit(work))

    def _deliver(self, frames: list[bytes], read_s: float) -> None:
        if not self._delivering:
            return
        samples = [frame for frame in frames if codec.is_sample(frame)]
        for frame in frames if len(samples) < len(frames) else ():
            if not codec.is_sample(frame) and codec.register_reply(frame) is None:
                self.sink.garbage(f"a frame of {len(frame)} bytes begins {frame[:2].hex(' ')}")
        streams = ("exg", "accel") if self._settings.accelerometer else ("exg",)
        later = len(samples)
        for run in codec.decode(samples):
            later -= run.lost + len(run.exg)
            # A run had been taken before the frames that follow it, which are a sample apart.
            age_s = time.monotonic() - read_s + later / codec.RATE_HZ
            for stream, counts in zip(streams, (run.exg[:, self._columns], run.accel), strict=False):
                if run.lost:
                    self.sink.lost(stream, run.lost)
                if len(counts):
                    self.sink.samples(stream, counts, modulus=1, age_s=age_s)

    def _report_lost(self, reason: str) -> None:
        if self._delivering:
            self.sink.link_lost(reason)

    # The rest runs in the thread.

    def _connect(self) -> None:
        self._bridge.open()
        self._stop()
        self._write_register(codec.SCRATCH_REGISTER, codec.SCRATCH_VALUE)

    def _set_range(self, input_range_mv: int) -> None:
        held = self._read_register(codec.RANGE_REGISTER)
        wanted = held & ~codec.WIDE_RANGE | (codec.WIDE_RANGE if input_range_mv == 400 else 0)
        if wanted != held:
            try:
                self._write_register(codec.RANGE_REGISTER, wanted)
            except Refused:
                kept_mv = 400 if held & codec.WIDE_RANGE else 100
                raise Refused(f"input_range_mv = {input_range_mv}: the WANDmini kept {kept_mv}") from None

    def _start(self) -> None:
        self._bridge.send(codec.FLUSH)
        self._closing.wait(_FLUSH_SETTLES_S)
        self._bridge.send(codec.START)

    def _stream(self) -> None:
        try:
            while not self._stopping.is_set():
                if len(self._drain()) < _MOST_FRAMES_AT_ONCE:
                    self._stopping.wait(_POLL_EVERY_S)
        except (OSError, NoAnswer) as error:
            self._loop.call_soon_threadsafe(self._report_lost, f"the base station failed: {error}")

    def _stop(self) -> None:
        for _ in range(_ATTEMPTS):
            self._bridge.send(codec.STOP)
            # Nothing acknowledges a stop, but a register's value queues behind the last sample.
            self._read_register(codec.SCRATCH_REGISTER, flush=False)
            self._closing.wait(5 * _POLL_EVERY_S)
            if not any(map(codec.is_sample, self._drain())):
                return
        raise Refused("the WANDmini goes on streaming after it is told to stop")

    def _drain(self) -> list[bytes]:
        frames: list[bytes] = []
        read_s = 0.0
        try:
            while len(frames) < _MOST_FRAMES_AT_ONCE and (frame := self._bridge.poll()) is not None:
                frames.append(frame)
                read_s = time.monotonic()
        finally:
            if frames:
                self._loop.call_soon_threadsafe(self._deliver, frames, read_s)
        return frames

    def _read_register(self, address: int, *, flush: bool = True) -> int:
        for _ in range(_ATTEMPTS):
            self._bridge.send(*codec.read_register(address, flush=flush))
            deadline_s = time.monotonic() + _REPLY_S
            while time.monotonic() < deadline_s and not self._closing.is_set():
                frames = self._drain()
                for reply in map(codec.register_reply, reversed(frames)):
                    if reply and reply[0] == address:
                        return reply[1]
                if not frames:
                    self._closing.wait(_POLL_EVERY_S)
        raise NoAnswer("the base station answers, but the WANDmini does not. Is it on, and within 2 m?")

    def _write_register(self, address: int, value: int) -> None:
        for _ in range(_ATTEMPTS):
            self._bridge.send(*codec.write_register(address, value))
            if (held := self._read_register(address)) == value:
                return
        raise Refused(
            f"the WANDmini's register {address:#04x} holds {held:#06x} after a write of {value:#06x}"
        )

    def _release(self, was_streaming: bool) -> None:
        if was_streaming:
            with suppress(OSError, NoAnswer):
                self._bridge.send(codec.STOP)
        self._bridge.close()
