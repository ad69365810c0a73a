"""The `daisychain` kind."""

import asyncio

from serial.tools import list_ports

from node_agents.devices.daisychain.driver import DaisychainDriver
from node_agents.devices.daisychain.emulator import DaisychainEmulator
from node_agents.devices.daisychain.port import parse_address
from node_agents.devices.daisychain.settings import Settings
from node_agents.driver import Kind
from schemas.devices import Discovered


async def scan(seconds: float) -> list[Discovered]:
    """Opening a port can reset or trigger what is on it, so each is listed with no word on what that is."""
    return [
        Discovered(
            kind="daisychain",
            address=port.device,
            label=f"Serial port, not probed: {port.description}"[:256],
            transport="serial",
        )
        for port in sorted(await asyncio.to_thread(list_ports.comports))
    ]


DAISYCHAIN = Kind(
    summary="Daisy-chained dry EEG sensors: any number, 18 bits at 2 kHz, on a serial port",
    driver=DaisychainDriver,
    settings=Settings,
    emulator=DaisychainEmulator,
    check_address=parse_address,
    scan=scan,
)
