"""The trigger box's driver."""

import asyncio
import os
from typing import Literal

import serial
from pydantic import Field

from node_agents.driver import Connection
from node_agents.output import ImmediateDriver
from schemas.base import Model
from schemas.errors import NoAnswer, Refused
from schemas.stimulation import Train
from schemas.streams import Stream

_CHECK_S = 0.5


class TriggerSettings(Model):
    baud: Literal[9600, 19200, 38400, 57600, 115200, 230400, 460800, 921600] = Field(
        115200, description="The port's speed"
    )


class TriggerDriver(ImmediateDriver[TriggerSettings]):
    """A box never answers, so "delivered" means that the operating system took the byte."""

    def __init__(self, connection: Connection) -> None:
        super().__init__(connection)
        self._port = serial.Serial(timeout=0, write_timeout=0, exclusive=True)
        self._check: asyncio.Handle | None = None

    async def connect(self) -> None:
        self._port.port = self.connection.address
        try:
            await asyncio.to_thread(self._port.open)
        except (OSError, ValueError) as error:
            raise NoAnswer(f"cannot open {self.connection.address}: {error}") from None
        self._check_port()

    async def configure(self, settings: TriggerSettings) -> TriggerSettings:
        self._port.baudrate = settings.baud
        return settings

    def streams(self, settings: TriggerSettings) -> dict[str, Stream]:
        return {}

    async def start(self) -> None:
        """A box has nothing to stream."""

    async def stop(self) -> None:
        """Nor anything to stop."""

    def deliver_now(self, train: Train) -> None:
        try:
            # pyserial spins on a full port, even with no write timeout.
            byte = bytes([train.code])
            written = os.write(self._port.fileno(), byte) if os.name == "posix" else self._port.write(byte)
        except BlockingIOError:
            written = 0
        except OSError as error:
            self.sink.link_lost(str(error))
            raise
        if not written:
            # What is queued in a port that has stopped would come out late.
            self._port.reset_output_buffer()
            raise Refused("the serial port takes no more bytes")

    async def halt(self) -> None:
        if self._port.out_waiting:
            self._port.reset_output_buffer()

    async def close(self) -> None:
        if self._check:
            self._check.cancel()
        self._port.close()

    def _check_port(self) -> None:
        """Reading shows a port that has gone, without sending anything."""
        try:
            if self._port.read(4096):
                self.sink.garbage("the trigger box sent bytes")
        except OSError as error:
            self.sink.link_lost(f"{self.connection.address} is gone: {error}")
        else:
            self._check = asyncio.get_running_loop().call_later(_CHECK_S, self._check_port)
