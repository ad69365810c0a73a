"""The `serial-trigger` kind."""

from node_agents.devices.serial_trigger.driver import TriggerDriver, TriggerSettings
from node_agents.devices.serial_trigger.emulator import TriggerEmulator
from node_agents.driver import Kind
from schemas.stimulation import Output

SERIAL_TRIGGER = Kind(
    summary="A trigger box: one byte on a serial port for each trigger",
    driver=TriggerDriver,
    settings=TriggerSettings,
    emulator=TriggerEmulator,
    output=Output(type="trigger"),
)
