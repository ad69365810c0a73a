"""The three kinds of PennBMBI node."""

from node_agents.devices.penn.address import parse_address
from node_agents.devices.penn.analyzer import codec as analyzer_codec
from node_agents.devices.penn.analyzer.driver import AnalyzerDriver
from node_agents.devices.penn.analyzer.emulator import AnalyzerEmulator
from node_agents.devices.penn.analyzer.settings import AnalyzerSettings
from node_agents.devices.penn.host.memory import ACTIONS
from node_agents.devices.penn.host.scan import scan
from node_agents.devices.penn.sensor import codec as sensor_codec
from node_agents.devices.penn.sensor.driver import SensorDriver
from node_agents.devices.penn.sensor.emulator import SensorEmulator
from node_agents.devices.penn.sensor.settings import SensorSettings
from node_agents.devices.penn.stimulator.codec import OUTPUT
from node_agents.devices.penn.stimulator.driver import StimulatorDriver
from node_agents.devices.penn.stimulator.emulator import StimulatorEmulator
from node_agents.devices.penn.stimulator.settings import StimulatorSettings
from node_agents.driver import Action, Kind

ANALYZER = Kind(
    summary="PennBMBI neural signal analyzer: 4 channels over nRF24, raw or processed on board",
    driver=AnalyzerDriver,
    settings=AnalyzerSettings,
    emulator=AnalyzerEmulator,
    check_address=parse_address,
    actions=ACTIONS,
    scan=scan,
    run_time_h=analyzer_codec.run_time_h,
)

SENSOR = Kind(
    summary="PennBMBI sensor node: force, acceleration, temperature and 12 extension ports over nRF24",
    driver=SensorDriver,
    settings=SensorSettings,
    emulator=SensorEmulator,
    check_address=parse_address,
    actions=ACTIONS,
    scan=scan,
    run_time_h=sensor_codec.run_time_h,
)

STIMULATOR = Kind(
    summary="PennBMBI stimulator: 2 channels of up to 1 mA at ±12 V over nRF24",
    driver=StimulatorDriver,
    settings=StimulatorSettings,
    emulator=StimulatorEmulator,
    check_address=parse_address,
    actions={"impedance": Action("Measure both electrodes with the device's fixed probe current"), **ACTIONS},
    output=OUTPUT,
    scan=scan,
)
