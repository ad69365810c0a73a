"""The two kinds of this family."""

from node_agents.devices.openbci.address import check_cyton_address, host_and_port
from node_agents.devices.openbci.driver import OpenBciDriver
from node_agents.devices.openbci.settings import Settings, WedaqSettings
from node_agents.driver import Kind
from node_agents.emulation.base import Emulator, Setup


def _emulator(setup: Setup) -> Emulator:
    from node_agents.devices.openbci.emulator import make_emulator

    return make_emulator(setup)


CYTON = Kind(
    "OpenBCI Cyton: 8 channels, or 16 with a Daisy, over the WiFi Shield or the serial dongle",
    OpenBciDriver,
    Settings,
    emulator=_emulator,
    check_address=check_cyton_address,
)
WEDAQ = Kind(
    "weDAQ: 16 channels over WiFi",
    OpenBciDriver,
    WedaqSettings,
    emulator=_emulator,
    check_address=host_and_port,
)
