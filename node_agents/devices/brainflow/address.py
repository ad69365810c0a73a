"""A board and its parameters, as in `cyton?serial_port=/dev/ttyUSB0`.

Where a parameter is empty, BrainFlow searches, or tries a default address. So an address must name its
device, or allow that with `search=true`.
"""

import re
from dataclasses import dataclass
from fnmatch import fnmatchcase
from urllib.parse import unquote

from schemas.errors import invalid

_TEXTS = (
    *("serial_port", "mac_address", "serial_number", "other_info", "master_board"),
    *("ip_address", "ip_address_aux", "ip_address_anc", "file", "file_aux", "file_anc"),
)
_NUMBERS = {"ip_port": 65535, "ip_port_aux": 65535, "ip_port_anc": 65535, "ip_protocol": 2, "timeout": 600}
_EITHER = "mac_address or serial_number"
#: What keeps each board from searching, by BrainFlow's source. The first match counts.
_NEEDS = {
    "synthetic": (),
    "playback-file": ("file", "master_board"),
    "streaming": ("ip_address", "ip_port", "master_board"),
    "*-wifi biolistener": ("ip_address", "ip_port"),
    "galea emotibit": ("ip_address",),
    "ganglion brainbit-bled": ("serial_port", "mac_address"),
    "muse-*-bled": ("serial_port", "serial_number"),
    "cyton cyton-daisy freeeeg* ironbci-32 neuropawn-* pieeg shimmer3": ("serial_port",),
    "ganglion-native muse-* brainalive aavaa-v3": (_EITHER,),
    "enophone explore-* synchroni-* ob?000-*": ("mac_address",),
    "brainbit callibri-* unicorn ant-neuro-*": ("serial_number",),
    "notion-? crown": ("serial_number", "ip_port"),
}


@dataclass(frozen=True)
class Address:
    board: str
    parameters: dict[str, str | int]

    @property
    def layout_board(self) -> str:
        """The board whose rows the data has."""
        relays = self.board in ("playback-file", "streaming")
        return board_name(str(self.parameters["master_board"])) if relays else self.board


def board_name(text: str) -> str:
    """`CYTON_DAISY_BOARD` is `cyton-daisy`."""
    return text.lower().replace("_", "-").replace("-board", "")


def parse_address(address: str) -> Address:
    board, _, query = address.partition("?")
    if not re.fullmatch("[A-Za-z][A-Za-z0-9_-]*", board):
        raise invalid("address", address, "must start with a board's name, as in cyton?serial_port=COM3")
    board = board_name(board)
    given: dict[str, str | int] = {}
    for pair in filter(None, query.split("&")):
        key, _, value = pair.partition("=")
        if key in given:
            raise invalid("address", address, f"{key} is given twice")
        given[key] = _value(address, key, unquote(value))
    may_search = given.pop("search", "false") == "true"
    needs = next(
        (needs for names, needs in _NEEDS.items() if any(fnmatchcase(board, name) for name in names.split())),
        None,
    )
    if needs is None and not may_search:
        limit = f"{board} is not a board that can be told which device to use; check the name"
        raise invalid("address", address, f"{limit}, or add search=true to let BrainFlow look for it")
    missing = [need for need in needs or () if given.keys().isdisjoint(need.split(" or "))]
    if missing and board in ("playback-file", "streaming"):
        raise invalid("address", address, f"{board} needs {' and '.join(missing)}")
    if missing and not may_search:
        limit = (
            f"{board} needs {' and '.join(missing)}, or search=true to let BrainFlow search and use defaults"
        )
        raise invalid("address", address, limit)
    return Address(board, given)


def _value(address: str, key: str, value: str) -> str | int:
    if key in _NUMBERS:
        if not re.fullmatch("[0-9]{1,5}", value) or not 1 <= int(value) <= _NUMBERS[key]:
            raise invalid("address", address, f"{key} must be a whole number from 1 to {_NUMBERS[key]}")
        return int(value)
    if key == "search" and value not in ("true", "false"):
        raise invalid("address", address, "search must be true or false")
    if key not in (keys := (*_TEXTS, *_NUMBERS, "search")):
        raise invalid("address", address, f"unknown parameter {key}; the parameters are {', '.join(keys)}")
    if not value.strip() or not value.isprintable():
        raise invalid("address", address, f"{key} must be printable text, and not empty")
    return value
