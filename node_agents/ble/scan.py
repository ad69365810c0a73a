"""Find BLE devices, and tell their kinds from what they advertise."""

import asyncio
from collections.abc import Collection
from typing import Any

from node_agents.ble import uuids
from node_agents.ble.listening import listening
from node_agents.ble.problems import as_problems, load_bleak
from schemas.devices import Discovered

#: Many unrelated devices offer the Nordic UART Service, so an earbud is also known by its name.
EARBUD_NAME = "Earbud"
POLAR_NAME = "Polar H10"


def kind_of(name: str, services: Collection[str]) -> str | None:
    if name.startswith(POLAR_NAME):
        return "polar-h10"
    if uuids.HEART_RATE_SERVICE in services:
        return "heart-rate"
    if name.startswith(EARBUD_NAME) and uuids.UART_SERVICE in services:
        return "earbud"
    return None


async def scan(seconds: float, **backend: Any) -> list[Discovered]:
    await load_bleak()
    seen: dict[str, Any] = {}
    with as_problems("scanning"):
        async with listening(lambda *heard: seen.update({heard[0].address: heard}), backend):
            await asyncio.sleep(seconds)
    found = []
    for address, (device, advertised) in sorted(seen.items()):
        name = advertised.local_name or device.name or ""
        if kind := kind_of(name, advertised.service_uuids):
            found.append(Discovered(kind=kind, address=address, label=name[:256], transport="ble"))
    return found
