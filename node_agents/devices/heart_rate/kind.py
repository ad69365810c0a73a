from node_agents.ble.link import check_address
from node_agents.ble.scan import scan
from node_agents.devices.heart_rate.driver import StrapDriver, StrapSettings
from node_agents.devices.heart_rate.emulator import StrapEmulator
from node_agents.driver import Kind

HEART_RATE = Kind(
    summary="Any Bluetooth heart rate strap: rate, intervals between beats, contact and battery",
    driver=StrapDriver,
    settings=StrapSettings,
    emulator=StrapEmulator,
    check_address=check_address,
    scan=scan,
)
