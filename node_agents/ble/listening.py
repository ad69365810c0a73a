"""One scanner for all who listen: BlueZ refuses a second scan from a process that has one running."""

import asyncio
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

if TYPE_CHECKING:
    from bleak import BleakScanner
    from bleak.backends.device import BLEDevice
    from bleak.backends.scanner import AdvertisementData

Listener = Callable[["BLEDevice", "AdvertisementData"], None]


class _Shared:
    def __init__(self) -> None:
        self.listeners: list[Listener] = []
        self.scanner: BleakScanner | None = None
        self.switching = asyncio.Lock()

    def tell(self, device: "BLEDevice", advertised: "AdvertisementData") -> None:
        for listener in self.listeners:
            listener(device, advertised)


_by_adapter: WeakValueDictionary[tuple[Any, ...], _Shared] = WeakValueDictionary()


@asynccontextmanager
async def listening(listener: Listener, backend: Mapping[str, Any]) -> AsyncIterator[None]:
    """For use once bleak is loaded. One who comes late is first told what was heard before."""
    from bleak import BleakScanner

    shared = _by_adapter.setdefault((asyncio.get_running_loop(), *backend.values()), _Shared())
    shared.listeners.append(listener)
    try:
        async with shared.switching:
            if not shared.scanner:
                starting = BleakScanner(shared.tell, **backend)
                await starting.start()
                shared.scanner = starting
            for device, advertised in shared.scanner.discovered_devices_and_advertisement_data.values():
                listener(device, advertised)
        yield
    finally:
        shared.listeners.remove(listener)
        async with shared.switching:
            if shared.scanner and not shared.listeners:
                stopping, shared.scanner = shared.scanner, None
                await stopping.stop()


async def find(address: str, timeout_s: float, backend: Mapping[str, Any]) -> "BLEDevice":
    from bleak.exc import BleakDeviceNotFoundError

    found: asyncio.Future[BLEDevice] = asyncio.get_running_loop().create_future()

    def heard(device: "BLEDevice", advertised: "AdvertisementData") -> None:
        if device.address.upper() == address and not found.done():
            found.set_result(device)

    async with listening(heard, backend):
        await asyncio.wait([found], timeout=timeout_s)
    if not found.done():
        raise BleakDeviceNotFoundError(address)
    return found.result()
