"""What every emulated BLE device does: advertise, take one host, and suffer the link's faults."""

import asyncio
import hashlib
from abc import abstractmethod
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import TYPE_CHECKING

from node_agents.ble.gatt import Services
from node_agents.emulation.base import Emulator, Setup
from node_agents.emulation.link import FaultyLink
from schemas.extras import require

if TYPE_CHECKING:
    from bumble.link import LocalLink

    from node_agents.ble.radio import Peripheral

# Beyond this many waiting notifications the newest is dropped, as by a device whose buffer is full.
_OUTBOX = 4096


def _load() -> None:
    for module in ("bleak", "bumble", "node_agents.ble.backend"):
        require(module, "ble")


class BleEmulator(Emulator):
    """Faults act on what the device sends. Replies are delayed like data, but never lost."""

    standalone = False
    #: The start of the advertised name.
    model = ""
    mtu = 247

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.link = FaultyLink(setup)
        #: Set this before serving to put several devices in range of each other. Else each has its own.
        self.air: LocalLink | None = None
        self.connected = False
        self._serial = hashlib.sha256(setup.name.encode()).digest()[:5]
        self._outbox: asyncio.Queue[tuple[str, bytes]] = asyncio.Queue(_OUTBOX)
        self._changed = asyncio.Event()
        self._radio: Peripheral | None = None

    @abstractmethod
    def services(self) -> Services:
        """The first one is advertised."""

    @abstractmethod
    def host_left(self) -> None:
        """The connection ended."""

    def switched_off(self) -> None:
        self.host_left()

    @asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        await asyncio.to_thread(_load)
        from bumble.link import LocalLink

        from node_agents.ble.backend import transport
        from node_agents.ble.radio import Peripheral, abort

        self.air = self.air or LocalLink()  # type: ignore[no-untyped-call]
        self.address = "F0:" + self._serial.hex(":").upper()
        self.transport = {**self.transport, **transport(self.air)}
        name = f"{self.model} {self._serial[-2:].hex().upper()}"
        radio = self._radio = Peripheral(self.air, self.address, name, self._connection_changed)
        services = self.services()
        radio.offer(services, self.mtu)
        tasks = []
        try:
            await radio.device.power_on()
            tasks.append(asyncio.create_task(self._stay_reachable(radio, next(iter(services)))))
            tasks.append(asyncio.create_task(self._transmit(radio)))
            yield
        finally:
            for task in tasks:
                abort(task)
            self.switched_off()
            self.link.clear()
            radio.switch_off()
            await asyncio.gather(*tasks, return_exceptions=True)

    def drop(self) -> None:
        """End the connection, as when the wearer walks out of range."""
        if self._radio:
            self._radio.hang_up()

    def send(self, uuid: str, packet: bytes) -> None:
        """Data, which the link may lose."""
        if self.link.down:
            self._changed.set()
            return
        if stray := self.link.stray():
            self.reply(uuid, self.garbled(uuid, stray))
        if self.link.survivors(1)[0]:
            self.reply(uuid, packet)

    def garbled(self, uuid: str, stray: bytes) -> bytes:
        """The notification that stray bytes make."""
        return stray

    def reply(self, uuid: str, packet: bytes) -> None:
        def deliver() -> None:
            with suppress(asyncio.QueueFull):
                self._outbox.put_nowait((uuid, packet))

        if self.connected:
            self.link.later(deliver)

    def _connection_changed(self, connected: bool) -> None:
        self.connected = connected
        self._changed.set()
        if not connected:
            self.link.clear()
            while not self._outbox.empty():
                self._outbox.get_nowait()
            self.host_left()

    async def _transmit(self, radio: "Peripheral") -> None:
        while True:
            await radio.send(*await self._outbox.get())

    async def _stay_reachable(self, radio: "Peripheral", service: str) -> None:
        while True:
            self._changed.clear()
            if self.link.down:
                await radio.device.stop_advertising()
                radio.hang_up()
            elif not self.connected and not radio.device.is_advertising:
                await radio.advertise(service)
            # Outages are only known by asking, and the faults may be replaced at any time.
            faults = self.link.faults
            shortest_s = (
                min(faults.disconnect_every_s, faults.disconnect_s) if faults.disconnect_every_s else 4
            )
            with suppress(TimeoutError):
                async with asyncio.timeout(min(max(shortest_s / 4, 0.02), 1.0)):
                    await self._changed.wait()
