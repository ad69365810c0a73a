"""An emulated board, behind an emulated WiFi Shield or dongle."""

from node_agents.devices.openbci.emulator.options import options_of
from node_agents.devices.openbci.emulator.shield import ShieldEmulator
from node_agents.emulation.base import Emulator, Setup


def make_emulator(setup: Setup) -> Emulator:
    return ShieldEmulator(setup, options_of(setup))
