"""Reads a daisy chain through its serial adapter."""

import asyncio
import random
import time

from node_agents.devices.daisychain import codec
from node_agents.devices.daisychain.port import Port
from node_agents.devices.daisychain.settings import Settings
from node_agents.driver import Connection, Driver
from schemas.errors import NoAnswer, Refused
from schemas.streams import Stream

_REPLY_S = 0.5
_ATTEMPTS = 6


class DaisychainDriver(Driver[Settings]):
    def __init__(self, connection: Connection) -> None:
        super().__init__(connection)
        self._port = Port(connection.address, self._received, self._failed)
        self._decoder = codec.Decoder()
        self._settings = Settings()
        #: The number of sensors and the full scale.
        self._chain = (0, 0)
        # A random first token keeps frames that answer an earlier connection from being taken for ours.
        self._token = random.randrange(256)
        self._run_token: int | None = None
        self._next_index = 0
        self._read_s = 0.0
        self._answer: codec.Frame | None = None
        self._failure = ""
        self._news = asyncio.Event()
        self._closed = False

    async def connect(self) -> None:
        await self._port.open()
        await self._command(codec.STOP)

    async def configure(self, settings: Settings) -> Settings:
        chain = _chain_of(await self._command(codec.STOP))
        if settings.sensors not in (None, chain[0]):
            raise Refused(f"sensors = {settings.sensors}: the chain reports {chain[0]}")
        self._settings, self._chain = settings.filled(chain[0]), chain
        return self._settings

    def streams(self, settings: Settings) -> dict[str, Stream]:
        return {"exg": settings.stream(self._chain[1])}

    async def start(self) -> None:
        await self._command(codec.START)

    async def stop(self) -> None:
        try:
            answer = await self._command(codec.STOP)
            if self._run_token is not None:
                self._count_loss_before(answer)
        finally:
            self._run_token = None

    async def close(self) -> None:
        self._closed, self._run_token = True, None
        await self._port.close(codec.encode_command(codec.STOP, (self._token + 1) % 256))

    async def _command(self, code: bytes) -> codec.Frame:
        """The first frame that carries the command's token."""
        self._token, self._answer = (self._token + 1) % 256, None
        if code == codec.START:
            self._run_token, self._next_index = self._token, 0
        for _ in range(_ATTEMPTS):
            self._news.clear()
            if self._failure:
                raise NoAnswer(self._failure)
            await self._port.write(codec.encode_command(code, self._token))
            try:
                async with asyncio.timeout(_REPLY_S):
                    await self._news.wait()
            except TimeoutError:
                if time.monotonic() - self._read_s > _REPLY_S / 2:
                    # A cut frame would swallow the answers while it waits for an end that never comes.
                    self._decoder = codec.Decoder()
            if self._answer is not None:
                return self._answer
        raise NoAnswer(f"no daisy chain answers on {self.connection.address}. Check the port and its speed.")

    def _received(self, data: bytes, read_s: float) -> None:
        self._read_s = read_s
        frames, passed_over = self._decoder.feed(data)
        if passed_over and self._run_token is not None:
            self.sink.garbage(f"{passed_over} bytes belong to no frame")
        for frame in frames:
            if frame.token == self._token and self._answer is None:
                self._answer = frame
                self._news.set()
            if frame.token == self._run_token and len(frame.counts):
                self._take(frame, read_s)

    def _take(self, frame: codec.Frame, read_s: float) -> None:
        if _chain_of(frame) != self._chain:
            # Which sensor went is unknown, so no channel can be trusted to be what its label says.
            self._failed(
                "the chain changed from {} sensors of ±{} uV to {} of ±{} uV".format(
                    *self._chain, *_chain_of(frame)
                )
            )
        elif self._count_loss_before(frame):
            self._next_index = frame.index + len(frame.counts)
            self.sink.samples("exg", self._settings.referenced(frame.counts), age_s=time.monotonic() - read_s)
        else:
            self.sink.garbage(f"sample {frame.index} came again")

    def _count_loss_before(self, frame: codec.Frame) -> bool:
        """False for a frame that lies in the past."""
        missing = (frame.index - self._next_index) % codec.INDEX_MODULUS
        if missing >= codec.INDEX_MODULUS // 2:
            return False
        if missing:
            self.sink.lost("exg", missing)
        return True

    def _failed(self, reason: str) -> None:
        if not self._failure and not self._closed:
            self._failure, self._run_token = reason, None
            self._news.set()
            self.sink.link_lost(reason)


def _chain_of(frame: codec.Frame) -> tuple[int, int]:
    return frame.counts.shape[1], frame.full_scale_uv
