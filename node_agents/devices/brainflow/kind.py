from node_agents.devices.brainflow.address import parse_address
from node_agents.devices.brainflow.driver import BrainFlowDriver
from node_agents.devices.brainflow.layout import BoardSettings
from node_agents.driver import Kind

BRAINFLOW = Kind(
    summary="Any board that BrainFlow can read",
    driver=BrainFlowDriver,
    settings=BoardSettings,
    check_address=parse_address,
)
