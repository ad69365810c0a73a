"""Where a board is: `host`, `host:port`, or the serial port of a Cyton's dongle."""

import re

from schemas.errors import invalid

_SERIAL_PORT = re.compile(r"/[^\0]+|(\\\\\.\\)?COM[0-9]+", re.IGNORECASE)
_HOST = re.compile(r"((?:[A-Za-z0-9_-]{1,63}\.)*[A-Za-z0-9_-]{1,63}\.?)(?::([0-9]{1,5}))?")


def is_serial_port(address: str) -> bool:
    return _SERIAL_PORT.fullmatch(address) is not None


def host_and_port(address: str, other_forms: str = "") -> tuple[str, int]:
    match = _HOST.fullmatch(address)
    if match is None or is_serial_port(address) or not 0 < int(match[2] or 80) < 65536:
        limit = "must be host or host:port, with a name or an IPv4 address and a port from 1 to 65535"
        raise invalid("address", address, limit + other_forms)
    return match[1], int(match[2] or 80)


def check_cyton_address(address: str) -> None:
    if not is_serial_port(address):
        host_and_port(address, "; or a serial port, such as /dev/ttyUSB0 or COM3")
