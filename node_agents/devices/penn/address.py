"""A node's address: its serial number, and the radio that reaches it."""

import re
from dataclasses import dataclass

from node_agents.devices.penn.protocol import MAX_SERIAL
from schemas.errors import invalid

MAX_CHANNEL = 125
_HIGHEST = {"serial": MAX_SERIAL, "channel": MAX_CHANNEL, "ce": 999, "csn": 99}
_PART = re.compile(r"\s*([a-z]+)\s*=\s*([0-9]{1,6})\s*")


@dataclass(frozen=True)
class Wiring:
    """`ce` is a GPIO line. `csn` is 10 × the SPI bus + its chip select."""

    ce: int = 22
    csn: int = 0
    channel: int = 76

    def __str__(self) -> str:
        return f"the nRF24 radio at ce={self.ce},csn={self.csn}"


@dataclass(frozen=True)
class Address:
    serial: int
    wiring: Wiring

    def __str__(self) -> str:
        wiring = self.wiring
        return f"serial={self.serial},channel={wiring.channel},ce={wiring.ce},csn={wiring.csn}"


def parse_address(text: str) -> Address:
    values = _parse("address", text, list(_HIGHEST))
    if "serial" not in values:
        raise invalid("address", text, "needs the node's serial number, as in serial=1")
    return Address(values.pop("serial"), Wiring(**values))


def parse_wiring(field: str, text: str) -> Wiring:
    return Wiring(**_parse(field, text, ["channel", "ce", "csn"]))


def _parse(field: str, text: str, keys: list[str]) -> dict[str, int]:
    values: dict[str, int] = {}
    for part in text.split(","):
        match = _PART.fullmatch(part)
        if not match or match[1] not in keys or match[1] in values:
            form = ",".join(f"{key}=N" for key in keys)
            raise invalid(field, text, f"must have the form {form}, with each key at most once")
        if int(match[2]) > _HIGHEST[match[1]]:
            raise invalid(field, text, f"{match[1]} must be from 0 to {_HIGHEST[match[1]]}")
        values[match[1]] = int(match[2])
    return values
