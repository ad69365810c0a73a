"""The driver of both kinds, over either link."""

from typing import Any

from node_agents.devices.openbci import auxiliary, codec, survey
from node_agents.devices.openbci.actions import Mode, SetMode, run_time_h
from node_agents.devices.openbci.address import is_serial_port
from node_agents.devices.openbci.board import Board
from node_agents.devices.openbci.commands import SD_LOGS
from node_agents.devices.openbci.decoder import Decoder, Samples
from node_agents.devices.openbci.dongle import DongleLink
from node_agents.devices.openbci.link import Link, NotPolling
from node_agents.devices.openbci.settings import Settings, WedaqSettings
from node_agents.devices.openbci.wifi import WifiLink
from node_agents.driver import Connection, Driver
from schemas.base import Json
from schemas.errors import Conflict, Refused, invalid
from schemas.streams import Stream

_MODE_COMMANDS = {"spx": "P", "dark": "o"}


class OpenBciDriver(Driver[Settings]):
    def __init__(self, connection: Connection) -> None:
        super().__init__(connection)
        way = DongleLink if is_serial_port(connection.address) else WifiLink
        self._link: Link = way(connection.address, self.sink.link_lost)
        self._board = Board(self._link, connection.kind)
        self._settings = Settings()
        self._decoder = Decoder(codec.CHIP_CHANNELS, self.sink.garbage)
        self._listeners: list[survey.Collector] = []
        self._mode: Mode = "hdx"
        self._logging = False

    async def connect(self) -> None:
        await self._board.open()

    async def configure(self, settings: Settings) -> Settings:
        board = self._board
        settings = self._link.fit(settings, board.channel_count)
        filled = settings.filled(board.channel_count)
        if self._mode == "hdx":
            await board.set_rate(settings.sample_rate_hz * self._link.averaged(board.channel_count))
            filled = settings.filled(board.channel_count)  # A new rate looks for the Daisy again.
            await board.set_channels(filled.amplifiers(), filled.test_signal)
            if filled.accelerometer or filled.pins != "off":
                await board.set_mode("default" if filled.accelerometer else filled.pins)
            await self._link.route(filled)
        elif _on_the_board(filled) != _on_the_board(self._settings):
            raise self._deaf()
        self._settings = filled
        self._report_mode()
        return filled

    def streams(self, settings: Settings) -> dict[str, Stream]:
        return settings.streams()

    async def start(self) -> None:
        if self._mode != "hdx":  # It never stopped.
            self._decoder = Decoder(self._board.channel_count, self.sink.garbage)
            self._link.receiver = self._receive
            return
        if self._settings.sd_log != "off" and not self._logging:
            await self._board.tell(SD_LOGS[self._settings.sd_log][0])
            self._logging = True
        self._decoder = self._link.decoder(self._board.channel_count, self.sink.garbage)
        self._link.receiver = self._receive
        await self._link.start()

    async def stop(self) -> None:
        try:
            if self._mode == "hdx":
                await self._link.stop()
        finally:
            self._link.receiver = None
        if self._logging and self._mode == "hdx":
            self._logging = False
            await self._board.tell("j")

    async def close(self) -> None:
        self._link.receiver = None
        await self._link.close()

    async def act(self, action: str, arguments: Any) -> Json:
        if action == "mode":
            return await self._set_mode(arguments)
        if action == "impedance-live":
            if self._link.receiver is None or self._mode == "dark":
                raise Conflict("impedance-live reads the running stream, and there is none")
            return await survey.measure_live(self._board, self._settings, arguments, self._listeners)
        if action in ("impedance", "reroute"):
            if self._mode != "hdx":
                raise self._deaf()
            run = survey.measure if action == "impedance" else survey.reroute
            return await run(self._board, self._settings, arguments, self.sink.garbage)
        return await super().act(action, arguments)

    def _receive(self, data: bytes) -> None:
        samples = self._decoder.feed(data)
        if samples is None:
            return
        self.sink.samples("exg", samples.counts, counters=samples.counters, modulus=self._decoder.modulus)
        if self._settings.accelerometer or self._settings.pins != "off":
            self._receive_aux(samples)
        for listener in self._listeners:
            listener.add(samples)

    def _receive_aux(self, samples: Samples) -> None:
        settings, (count, channels) = self._settings, samples.counts.shape
        if settings.accelerometer:
            readings, positions = auxiliary.accelerations(samples.packets, channels)
            if len(readings):
                age_s = float(count - 1 - positions[-1]) / settings.sample_rate_hz
                self.sink.samples("accel", readings, modulus=1, age_s=age_s)
        else:
            values = auxiliary.pin_values(codec.decode_aux(samples.packets, channels)[0], settings.pins)
            self.sink.samples("pins", values, counters=samples.counters, modulus=self._decoder.modulus)

    async def _set_mode(self, asked: SetMode) -> Json:
        if asked.mode == "hdx" and self._mode != "hdx":
            await self._return_to_hdx()
        elif asked.mode != self._mode:
            self._check_leaving_hdx(asked)
            await self._board.tell(_MODE_COMMANDS[asked.mode])
        self._mode = asked.mode
        self.silence_s = None if asked.mode == "dark" else Driver.silence_s
        return self._report_mode()

    def _report_mode(self) -> Json:
        if not isinstance(self._settings, WedaqSettings):
            return {}
        facts: Json = {"mode": self._mode, "estimated_run_time_h": run_time_h(self._settings, self._mode)}
        self.sink.status(**facts)
        return facts

    def _check_leaving_hdx(self, asked: SetMode) -> None:
        if self._mode != "hdx":
            raise self._deaf()
        if self._board.firmware != "wedaq":
            raise Refused(f"the board at {self._link.address} has a Cyton's firmware, which has no such mode")
        if self._link.receiver is None:
            raise Conflict(f"start the stream first: in {asked.mode} mode the board cannot be started")
        if asked.mode == "dark" and not self._logging:
            raise Conflict("set sd_log first: in dark mode the SD card is the only record")
        if not asked.confirm:
            limit = f"must be true: in {asked.mode} mode the board takes no command until it is switched off"
            raise invalid("confirm", False, limit)

    async def _return_to_hdx(self) -> None:
        try:
            await self._board.tell("g")
            await self._board.tell("O")
        except NotPolling:
            raise Refused(self._deaf().detail) from None
        self.sink.link_lost("the board takes commands again, and may have lost its settings")

    def _deaf(self) -> Conflict:
        return Conflict(f"in {self._mode} mode the board takes no command until it is switched off and on")


def _on_the_board(settings: Settings) -> Json:
    return settings.model_dump(exclude={"battery_mah": True, "channels": {"__all__": {"label", "type"}}})
