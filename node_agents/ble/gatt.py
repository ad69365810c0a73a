"""An emulated device's GATT table, as plain data."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Characteristic:
    uuid: str
    #: Such as "READ|NOTIFY".
    properties: str
    read: Callable[[], bytes] | None = None
    write: Callable[[bytes], None] | None = None
    subscribed: Callable[[bool], None] | None = None


Services = dict[str, list[Characteristic]]
