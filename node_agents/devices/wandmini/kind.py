"""The `wandmini` kind."""

import asyncio
from typing import Any

from node_agents.devices.wandmini.bridge import check_address, find
from node_agents.devices.wandmini.driver import WandminiDriver
from node_agents.devices.wandmini.emulator import WandminiEmulator
from node_agents.devices.wandmini.settings import Settings
from node_agents.driver import Kind
from schemas.devices import Discovered


async def scan(seconds: float, backend: Any = None) -> list[Discovered]:
    label = "CP2130 bridge, as in a WANDmini base station"
    found = await asyncio.to_thread(find, backend)
    return [Discovered(kind="wandmini", address=address, label=label, transport="usb") for address in found]


WANDMINI = Kind(
    summary="WANDmini ear EEG module: up to 64 channels at 1 kHz, through its USB base station",
    driver=WandminiDriver,
    settings=Settings,
    emulator=WandminiEmulator,
    check_address=check_address,
    scan=scan,
    run_time_h=Settings.run_time_h,
)
