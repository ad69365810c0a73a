"""The Python client. It imports no sibling package: a user's script may have its own `schemas.py`."""

from bodybus.client.client import Client
from bodybus.client.errors import (
    Conflict,
    Denied,
    FieldError,
    Invalid,
    NoAnswer,
    Problem,
    Refused,
    Unknown,
    Unreachable,
)
from bodybus.client.live import Block, Event, Live, Values
from bodybus.client.recording import Recording

__all__ = [
    "Block",
    "Client",
    "Conflict",
    "Denied",
    "Event",
    "FieldError",
    "Invalid",
    "Live",
    "NoAnswer",
    "Problem",
    "Recording",
    "Refused",
    "Unknown",
    "Unreachable",
    "Values",
]
