"""What the driver needs of the way to a board, be it the WiFi Shield or the dongle."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable

from node_agents.devices.openbci.decoder import Decoder
from node_agents.devices.openbci.settings import Settings
from schemas.errors import NoAnswer

_MOST_DRAIN_TURNS = 20


class NotPolling(NoAnswer):
    """The shield answers, but the board behind it takes no commands."""


class Link(ABC):
    def __init__(self, address: str, lost: Callable[[str], None]) -> None:
        self.address = address
        #: Takes the bytes of the sample stream. While it is None they are dropped.
        self.receiver: Callable[[bytes], None] | None = None
        self._lost = lost
        self._heard = False

    @abstractmethod
    async def open(self) -> None:
        """Reach the board, and stop it."""

    @abstractmethod
    async def command(self, text: str) -> str | None:
        """The board's reply; None where it gave none."""

    @abstractmethod
    async def channel_count(self) -> int: ...

    @abstractmethod
    async def route(self, settings: Settings) -> None:
        """Make ready the way for samples."""

    @abstractmethod
    def fit(self, settings: Settings, channel_count: int) -> Settings:
        """The settings as this link has them. Raises `Invalid` for those that it cannot carry."""

    def averaged(self, channel_count: int) -> int:
        """How many of the converters' samples make one on this link."""
        return 1

    @abstractmethod
    def decoder(self, channel_count: int, garbage: Callable[[str], None]) -> Decoder:
        """For a run that is about to start."""

    @abstractmethod
    async def start(self) -> None: ...

    @abstractmethod
    async def stop(self) -> None:
        """Stop the board, and wait for what is on its way."""

    @abstractmethod
    async def reset(self) -> None:
        """Reset the board, and wait until it is back. `route` is needed again."""

    @abstractmethod
    async def close(self) -> None: ...

    def _received(self, data: bytes) -> None:
        self._heard = True
        if self.receiver:
            self.receiver(data)

    async def _drain(self, quiet_s: float) -> bool:
        """Whether the stream fell quiet."""
        for _ in range(_MOST_DRAIN_TURNS):
            self._heard = False
            await asyncio.sleep(quiet_s)
            if not self._heard:
                return True
        return False
