"""A pyusb back end with one CP2130 on it, standing where libusb does. The driver's thread calls it."""

import errno
from array import array
from collections import deque
from collections.abc import Callable
from types import SimpleNamespace

from node_agents.devices.wandmini import codec
from schemas.extras import require

ADDRESS = "usb:1-1"


class _Descriptor(SimpleNamespace):
    def __getattr__(self, name: str) -> int:
        """pyusb copies every field of a descriptor, and those not given here do not matter."""
        return 0


class BaseStation:
    """It queues the radio's frames, and passes each five-byte command but the flush to `transmit`."""

    def __init__(self, transmit: Callable[[bytes], None], plugged: Callable[[], bool], slots: int) -> None:
        self._error = require("usb.core", "usb").USBError
        self._transmit, self._plugged, self._slots = transmit, plugged, slots
        self._frames: deque[bytes] = deque()
        self._plug = 0
        self._claimed_by: SimpleNamespace | None = None
        self._spi_ready = self._read_asked = False
        #: The latest control requests, for tests to see that none writes the one-time settings.
        self.control_requests: deque[int] = deque(maxlen=100)

    def receive(self, frames: list[bytes]) -> None:
        """What does not fit in the queue is dropped."""
        self._frames.extend(frames[: max(0, self._slots - len(self._frames))])

    def unplug(self) -> None:
        """Every open handle is dead from now on."""
        self._plug += 1
        self._claimed_by, self._spi_ready = None, False
        self._frames.clear()

    def enumerate_devices(self) -> list[str]:
        return [ADDRESS] if self._plugged() else []

    def get_device_descriptor(self, device: str) -> _Descriptor:
        return _Descriptor(
            idVendor=codec.VENDOR, idProduct=codec.PRODUCT, bNumConfigurations=1, bus=1, port_numbers=(1,)
        )

    def get_configuration_descriptor(self, device: str, config: int) -> _Descriptor:
        return _Descriptor(bConfigurationValue=1, bNumInterfaces=1)

    def get_interface_descriptor(
        self, device: str, interface: int, alternate: int, config: int
    ) -> _Descriptor:
        if interface or alternate:
            raise IndexError("there is one interface")
        return _Descriptor(bNumEndpoints=2)

    def get_endpoint_descriptor(self, device: str, endpoint: int, *within: int) -> _Descriptor:
        address = (codec.BULK_OUT, codec.BULK_IN)[endpoint]
        return _Descriptor(bEndpointAddress=address, bmAttributes=2, wMaxPacketSize=64)

    def open_device(self, device: str) -> SimpleNamespace:
        return SimpleNamespace(plug=self._plug)

    def close_device(self, handle: SimpleNamespace) -> None:
        self.release_interface(handle, 0)

    def get_configuration(self, handle: SimpleNamespace) -> int:
        return 1

    def is_kernel_driver_active(self, handle: SimpleNamespace, interface: int) -> bool:
        return False

    def claim_interface(self, handle: SimpleNamespace, interface: int) -> None:
        self._check(handle)
        if self._claimed_by is not None:
            raise self._error("Resource busy", errno=errno.EBUSY)
        self._claimed_by = handle

    def release_interface(self, handle: SimpleNamespace, interface: int) -> None:
        if self._claimed_by is handle:
            self._claimed_by = None

    def ctrl_transfer(
        self,
        handle: SimpleNamespace,
        kind: int,
        request: int,
        value: int,
        index: int,
        data: "array[int]",
        ms: int,
    ) -> int:
        self._check(handle)
        self.control_requests.append(request)
        if (kind, request, bytes(data)) != codec.SPI_SETUP:
            raise self._error("Pipe error", errno=errno.EPIPE)
        self._spi_ready = True
        return len(data)

    def bulk_write(
        self, handle: SimpleNamespace, endpoint: int, interface: int, data: "array[int]", ms: int
    ) -> int:
        self._check(handle)
        transfer = bytes(data)
        if transfer == codec.READ_FRAME:
            self._read_asked = True
        elif transfer == codec.FLUSH:
            self._frames.clear()
        elif self._spi_ready and len(transfer) == len(codec.FLUSH) and transfer[:4] == codec.FLUSH[:4]:
            self._transmit(transfer[8:])
        return len(transfer)

    def bulk_read(
        self, handle: SimpleNamespace, endpoint: int, interface: int, into: "array[int]", ms: int
    ) -> int:
        self._check(handle)
        if not self._read_asked:
            raise self._error("Operation timed out", errno=errno.ETIMEDOUT)
        self._read_asked = False
        try:
            frame = self._frames.popleft()
        except IndexError:
            frame = bytes(codec.FRAME_BYTES)
        memoryview(into)[: len(frame)] = frame
        return len(frame)

    # pyusb looks these up for every transfer, though a bulk endpoint uses none.
    intr_write = intr_read = iso_write = iso_read = None

    def _check(self, handle: SimpleNamespace) -> None:
        if handle.plug != self._plug or not self._plugged():
            raise self._error("No such device (it may have been disconnected)", errno=errno.ENODEV)
