"""Signal files as people have them. `open_file` reads every format."""

from biosignals.files.model import Block, Channel, Marker, SignalFile, Stream
from biosignals.files.opening import open_file
from biosignals.files.replay import Replay, read_for_replay

__all__ = ["Block", "Channel", "Marker", "Replay", "SignalFile", "Stream", "open_file", "read_for_replay"]
