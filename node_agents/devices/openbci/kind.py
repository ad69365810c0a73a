"""The two kinds of this family."""

from node_agents.devices.openbci.actions import CYTON_ACTIONS, WEDAQ_ACTIONS, run_time_h
from node_agents.devices.openbci.address import check_cyton_address, host_and_port
from node_agents.devices.openbci.driver import OpenBciDriver
from node_agents.devices.openbci.settings import Settings, WedaqSettings
from node_agents.driver import Kind
from node_agents.emulation.base import Emulator, Setup
from schemas.devices import Discovered


def _emulator(setup: Setup) -> Emulator:
    from node_agents.devices.openbci.emulator import make_emulator

    return make_emulator(setup)


async def _scan(seconds: float) -> list[Discovered]:
    from node_agents.devices.openbci.scan import scan

    return await scan(seconds)


CYTON = Kind(
    "OpenBCI Cyton: 8 channels, or 16 with a Daisy, over the WiFi Shield or the serial dongle",
    OpenBciDriver,
    Settings,
    emulator=_emulator,
    check_address=check_cyton_address,
    actions=CYTON_ACTIONS,
    scan=_scan,
)
WEDAQ = Kind(
    "weDAQ: 16 channels over WiFi",
    OpenBciDriver,
    WedaqSettings,
    emulator=_emulator,
    check_address=host_and_port,
    actions=WEDAQ_ACTIONS,
    scan=_scan,
    run_time_h=run_time_h,
)
