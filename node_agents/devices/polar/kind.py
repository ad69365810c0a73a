from node_agents.ble.link import check_address
from node_agents.ble.scan import scan
from node_agents.devices.polar.driver import PolarDriver
from node_agents.devices.polar.emulator import PolarEmulator
from node_agents.devices.polar.settings import PolarSettings
from node_agents.driver import Kind

POLAR_H10 = Kind(
    summary="Polar H10 chest strap: heart rate, intervals, ECG at 130 Hz and acceleration",
    driver=PolarDriver,
    settings=PolarSettings,
    emulator=PolarEmulator,
    check_address=check_address,
    scan=scan,
)
