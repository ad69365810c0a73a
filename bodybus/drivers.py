"""All that a driver in another package needs. It registers a `Kind` under `ENTRY_POINT_GROUP`."""

from node_agents.driver import Action, Connection, Driver, Kind, OutputDriver, Sink
from node_agents.emulation.base import Emulator, Setup
from node_agents.emulation.body import make_source
from node_agents.kinds import ENTRY_POINT_GROUP
from schemas.base import Json, Model
from schemas.devices import Discovered
from schemas.errors import Invalid, NoAnswer, Refused, Unavailable, invalid
from schemas.stimulation import Output, Train
from schemas.streams import Channel, Stream

__all__ = [
    "ENTRY_POINT_GROUP",
    "Action",
    "Channel",
    "Connection",
    "Discovered",
    "Driver",
    "Emulator",
    "Invalid",
    "Json",
    "Kind",
    "Model",
    "NoAnswer",
    "Output",
    "OutputDriver",
    "Refused",
    "Setup",
    "Sink",
    "Stream",
    "Train",
    "Unavailable",
    "invalid",
    "make_source",
]
