from node_agents.ble.link import check_address
from node_agents.ble.scan import scan
from node_agents.devices.earbud.driver import EarbudDriver
from node_agents.devices.earbud.emulator import EarbudEmulator
from node_agents.devices.earbud.settings import EarbudSettings, TriggerArguments, run_time_h
from node_agents.driver import Action, Kind

EARBUD = Kind(
    summary="In-ear EEG over Bluetooth: two channels, triggers, and an on-board test for evoked responses",
    driver=EarbudDriver,
    settings=EarbudSettings,
    emulator=EarbudEmulator,
    check_address=check_address,
    actions={
        "trigger": Action("Mark a stimulus that begins now, or a series of them", TriggerArguments),
        "stop-triggers": Action("End a series of triggers"),
        "impedance": Action("Measure both electrodes, with 6 nA at 31.25 Hz", pauses=True, timeout_s=20),
    },
    scan=scan,
    run_time_h=run_time_h,
)
