"""The driver of both kinds, over either link."""

from node_agents.devices.openbci import codec
from node_agents.devices.openbci.board import Board
from node_agents.devices.openbci.decoder import Decoder
from node_agents.devices.openbci.settings import Settings
from node_agents.devices.openbci.wifi import WifiLink
from node_agents.driver import Connection, Driver
from schemas.streams import Stream


class OpenBciDriver(Driver[Settings]):
    def __init__(self, connection: Connection) -> None:
        super().__init__(connection)
        self._link = WifiLink(connection.address, self.sink.link_lost)
        self._board = Board(self._link, connection.kind)
        self._settings = Settings()
        self._decoder = Decoder(codec.CHIP_CHANNELS, self.sink.garbage)

    async def connect(self) -> None:
        await self._board.open()

    async def configure(self, settings: Settings) -> Settings:
        settings.filled(self._board.channel_count)
        await self._board.set_rate(settings.sample_rate_hz)
        settings = settings.filled(self._board.channel_count)
        await self._board.set_channels(settings.amplifiers(), settings.test_signal)
        await self._link.route(settings)
        self._settings = settings
        return settings

    def streams(self, settings: Settings) -> dict[str, Stream]:
        return settings.streams()

    async def start(self) -> None:
        self._decoder = Decoder(self._board.channel_count, self.sink.garbage, stray_first=True)
        self._link.receiver = self._receive
        await self._link.start()

    async def stop(self) -> None:
        try:
            await self._link.stop()
        finally:
            self._link.receiver = None

    async def close(self) -> None:
        self._link.receiver = None
        await self._link.close()

    def _receive(self, data: bytes) -> None:
        if samples := self._decoder.feed(data):
            self.sink.samples("exg", samples.counts, counters=samples.counters, modulus=self._decoder.modulus)
