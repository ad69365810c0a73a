"""The base station's CP2130 USB-to-SPI bridge, through pyusb. Every call here blocks."""

import errno
import re
from contextlib import suppress
from typing import Any

from node_agents.devices.wandmini import codec
from schemas.errors import NoAnswer, Unavailable, invalid
from schemas.extras import require

_ADDRESS = re.compile(r"usb(:[0-9]{1,3}-[0-9]{1,3}(\.[0-9]{1,3}){0,6})?")
_TIMEOUT_MS = 500
_INTERFACE = 0


def check_address(address: str) -> None:
    if not _ADDRESS.fullmatch(address):
        raise invalid("address", address, 'must be "usb", or a bus and port such as "usb:1-2.3"')


def find(backend: Any = None) -> dict[str, Any]:
    """The bridges that are plugged in, by address. None is opened."""
    core = require("usb.core", "usb")
    try:
        found = list(
            core.find(find_all=True, backend=backend, idVendor=codec.VENDOR, idProduct=codec.PRODUCT)
        )
    except core.NoBackendError:
        raise Unavailable(
            "pyusb cannot load libusb. Install it: the package libusb-1.0-0 on Debian"
        ) from None
    # A port keeps its number when the cable is plugged in again; a device's own number changes.
    return {
        f"usb:{device.bus or 0}-{'.'.join(map(str, device.port_numbers or [device.address or 0]))}": device
        for device in found
    }


class Bridge:
    def __init__(self, address: str, backend: Any = None) -> None:
        self._address, self._backend = address, backend
        self._device: Any = None

    def open(self) -> None:
        found = find(self._backend)
        if self._address == "usb" and len(found) > 1:
            raise invalid("address", "usb", f"several base stations are plugged in: {', '.join(found)}")
        self._device = (
            next(iter(found.values()), None) if self._address == "usb" else found.get(self._address)
        )
        if self._device is None:
            others = f"; there is one at {', '.join(found)}" if found else ""
            raise NoAnswer(
                f"no WANDmini base station (USB 10c4:87a0) is plugged in at {self._address}{others}"
            )
        try:
            self._claim()
        except OSError as error:
            if error.errno == errno.EACCES:
                raise Unavailable(
                    f"no permission to open {self._address}. docs/devices/wandmini.md has the udev rule"
                ) from None
            raise

    def _claim(self) -> None:
        with suppress(NotImplementedError):  # Not every system has kernel drivers to detach.
            if self._device.is_kernel_driver_active(_INTERFACE):
                self._device.detach_kernel_driver(_INTERFACE)
        require("usb.util", "usb").claim_interface(self._device, _INTERFACE)
        request_type, request, data = codec.SPI_SETUP
        self._device.ctrl_transfer(request_type, request, 0, 0, data, _TIMEOUT_MS)

    def send(self, *transfers: bytes) -> None:
        for transfer in transfers:
            if self._device.write(codec.BULK_OUT, transfer, _TIMEOUT_MS) != len(transfer):
                raise NoAnswer(f"the base station at {self._address} took only part of a command")

    def poll(self) -> bytes | None:
        """The oldest frame that waits in the base station."""
        self.send(codec.READ_FRAME)
        frame = bytes(self._device.read(codec.BULK_IN, codec.FRAME_BYTES, _TIMEOUT_MS))
        return None if codec.is_empty(frame) else frame

    def close(self) -> None:
        if self._device is not None:
            with suppress(OSError):
                require("usb.util", "usb").dispose_resources(self._device)
        self._device = None
