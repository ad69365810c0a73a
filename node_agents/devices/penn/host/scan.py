"""Finding nodes by a roll call."""

import asyncio
import os

from node_agents.devices.penn import protocol
from node_agents.devices.penn.address import Address, Wiring, parse_wiring
from node_agents.devices.penn.host.hub import real_wirings, use_hub
from node_agents.devices.penn.protocol import ACCESS, Access, Op
from node_agents.devices.penn.radio.air import Air
from schemas.devices import Discovered

RADIO_VARIABLE = "BODYBUS_NRF24"
_ROUND_S = 0.2
_MOST_ROUNDS = 5


async def scan(seconds: float) -> list[Discovered]:
    """On radios in use, and one that the environment names. Guessing pins could drive other hardware."""
    wirings = {wiring.csn: wiring for wiring in real_wirings()}
    if named := os.environ.get(RADIO_VARIABLE):
        wiring = parse_wiring(RADIO_VARIABLE, named)
        wirings.setdefault(wiring.csn, wiring)
    return [node for each in wirings.values() for node in await roll_call(each, seconds / len(wirings))]


async def roll_call(wiring: Wiring, seconds: float, air: Air | None = None) -> list[Discovered]:
    """The nodes that answer, but for those that a driver already has."""
    seen: set[int] = set()
    async with use_hub(wiring, air) as hub:
        hub.roll_calls.append(seen)
        try:
            for _ in range(min(max(1, int(seconds / _ROUND_S)), _MOST_ROUNDS)):
                hub.broadcast(Op.ACC, ACCESS.pack(Access.ROLL_CALL, 0))
                await asyncio.sleep(_ROUND_S)
        finally:
            hub.roll_calls[:] = [each for each in hub.roll_calls if each is not seen]
        free = sorted(seen - set(hub.members))
    return [
        Discovered(
            kind=protocol.class_of(device).kind,
            address=str(Address(device >> 2, wiring)),
            label=f"PennBMBI node 0x{device:02X}",
            transport="nrf24",
        )
        for device in free
    ]
