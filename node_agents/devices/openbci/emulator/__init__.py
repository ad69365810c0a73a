"""An emulated board, behind an emulated WiFi Shield or dongle."""

from node_agents.devices.openbci.emulator.dongle import DongleEmulator
from node_agents.devices.openbci.emulator.options import options_of
from node_agents.devices.openbci.emulator.shield import ShieldEmulator
from node_agents.emulation.base import Emulator, Setup


def make_emulator(setup: Setup) -> Emulator:
    options = options_of(setup)
    return (DongleEmulator if options.dongle else ShieldEmulator)(setup, options)
