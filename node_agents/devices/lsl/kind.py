import asyncio

from node_agents.devices.lsl.address import parse_address
from node_agents.devices.lsl.driver import LslDriver
from node_agents.devices.lsl.inlet import look_around
from node_agents.devices.lsl.layout import LslSettings
from node_agents.driver import Kind
from schemas.devices import Discovered


async def scan(seconds: float) -> list[Discovered]:
    return await asyncio.to_thread(look_around, seconds)


LSL = Kind(
    summary="Any Lab Streaming Layer stream, of samples or of markers",
    driver=LslDriver,
    settings=LslSettings,
    check_address=parse_address,
    scan=scan,
)
