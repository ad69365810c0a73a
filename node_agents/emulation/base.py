"""An emulator stands on the far side of a device's real transport."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from schemas.emulation import Emulation


@dataclass(frozen=True)
class Setup:
    kind: str
    emulation: Emulation = field(default_factory=Emulation)
    name: str = "emulated"
    #: Emulators of one subject measure one body.
    subject: str | None = None
    #: The device's `config` table, only to choose what each electrode is placed on.
    config: Mapping[str, Any] = field(default_factory=dict)
    #: The `time.monotonic()` at which the script begins.
    began_s: float = field(default_factory=time.monotonic)
    #: Where to listen, for emulators on a socket. Port 0 takes a free one.
    host: str = "127.0.0.1"
    port: int = 0


class Emulator(ABC):
    """Its constructor raises `Invalid` for options that it does not know or a file that it cannot play."""

    #: Whether another process can reach it.
    standalone = True

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        #: For the driver, once serving.
        self.address = ""
        self.transport: Mapping[str, Any] = {}
        #: Sees every sample that the device takes, before any fault: the stream's name and its counts.
        self.tap: Callable[[str, NDArray[Any]], None] = lambda stream, counts: None

    @abstractmethod
    def serving(self) -> AbstractAsyncContextManager[None]:
        """The device is switched on while this is open."""
