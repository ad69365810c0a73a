"""bleak back ends over Bumble's virtual link, so that drivers run unchanged with no adapter."""

import asyncio
from collections.abc import Coroutine
from typing import Any, NoReturn

from bleak.backends.characteristic import BleakGATTCharacteristic
from bleak.backends.client import BaseBleakClient, NotifyCallback
from bleak.backends.scanner import AdvertisementData, AdvertisementDataCallback, BaseBleakScanner
from bleak.backends.service import BleakGATTService, BleakGATTServiceCollection
from bleak.exc import BleakDeviceNotFoundError, BleakError, BleakGATTProtocolError
from bleak.uuids import normalize_uuid_str
from bumble import core, hci
from bumble.device import Advertisement, Peer
from bumble.link import LocalLink

from node_agents.ble.radio import Radio, abort

_HOST_MTU = 247
_Field = core.AdvertisingData.Type
_SERVICE_LISTS = (
    _Field.INCOMPLETE_LIST_OF_16_BIT_SERVICE_CLASS_UUIDS,
    _Field.COMPLETE_LIST_OF_16_BIT_SERVICE_CLASS_UUIDS,
    _Field.INCOMPLETE_LIST_OF_128_BIT_SERVICE_CLASS_UUIDS,
    _Field.COMPLETE_LIST_OF_128_BIT_SERVICE_CLASS_UUIDS,
)


def transport(air: LocalLink) -> dict[str, Any]:
    """The keyword arguments that put bleak's client and scanner on this link."""
    return {
        "client": {"backend": VirtualClient, "air": air},
        "scanner": {"backend": VirtualScanner, "air": air},
    }


def _spelt(uuid: core.UUID) -> str:
    return normalize_uuid_str(uuid.to_hex_str("-"))


class VirtualClient(BaseBleakClient):
    """Each connection has a radio of its own: Bumble's controller cannot cancel an attempt to connect."""

    def __init__(self, address: Any, *, air: LocalLink, **kwargs: Any) -> None:
        super().__init__(address, **kwargs)
        self._air = air
        self._radio: Radio | None = None
        self._peer: Peer | None = None
        self._requests: set[asyncio.Task[Any]] = set()

    @property
    def is_connected(self) -> bool:
        return self._peer is not None

    @property
    def mtu_size(self) -> int:
        return self._peer.gatt_client.mtu if self._peer else 23

    async def connect(self, pair: bool, **kwargs: Any) -> None:
        self._radio = Radio(self._air)
        try:
            async with asyncio.timeout(self._timeout):
                await self._shielded(self._join(self._radio))
        except BaseException as error:
            await self.disconnect()
            if isinstance(error, TimeoutError):
                raise BleakDeviceNotFoundError(self.address, f"{self.address} was not found") from None
            raise

    async def disconnect(self) -> None:
        self._switch_off()

    async def read_gatt_char(self, characteristic: BleakGATTCharacteristic, **kwargs: Any) -> bytearray:
        return bytearray(await self._shielded(characteristic.obj.read_value()))

    async def write_gatt_char(
        self, characteristic: BleakGATTCharacteristic, data: Any, response: bool
    ) -> None:
        await self._shielded(characteristic.obj.write_value(bytes(data), with_response=response))

    async def start_notify(
        self, characteristic: BleakGATTCharacteristic, callback: NotifyCallback, **kwargs: Any
    ) -> None:
        await self._shielded(characteristic.obj.subscribe(lambda data: callback(bytearray(data))))

    async def stop_notify(self, characteristic: BleakGATTCharacteristic) -> None:
        await self._shielded(characteristic.obj.unsubscribe())

    async def _unsupported(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise BleakError("the virtual link has no pairing and no access to descriptors")

    pair = unpair = read_gatt_descriptor = write_gatt_descriptor = _unsupported

    async def _join(self, radio: Radio) -> None:
        await radio.device.power_on()
        connection = await radio.device.connect(hci.Address(self.address), timeout=None)
        if connection.handle not in radio.device.connections:
            raise BleakError("the connection ended")
        peer = self._peer = Peer(connection)
        connection.on("disconnection", self._ended)
        await peer.request_mtu(_HOST_MTU)
        self.services = await self._discover(peer)

    async def _discover(self, peer: Peer) -> BleakGATTServiceCollection:
        found = BleakGATTServiceCollection()
        for remote in await peer.discover_services():
            service = BleakGATTService(remote, remote.handle, _spelt(remote.uuid))
            found.add_service(service)
            for each in await remote.discover_characteristics():
                properties: Any = [str(flag.name).lower().replace("_", "-") for flag in each.properties]
                found.add_characteristic(
                    BleakGATTCharacteristic(
                        each, each.handle, _spelt(each.uuid), properties, lambda: self.mtu_size - 3, service
                    )
                )
        return found

    async def _shielded(self, request: Coroutine[Any, Any, Any]) -> Any:
        """Bumble stumbles over the reply to a cancelled request, and cancels those of a lost connection."""
        if not self._radio:
            request.close()
            raise BleakError("not connected")
        task = asyncio.create_task(request)
        self._requests.add(task)
        task.add_done_callback(self._finished)
        await asyncio.wait([task])
        if task.cancelled():
            raise BleakError("the connection ended")
        try:
            return task.result()
        except core.ProtocolError as error:
            raise BleakGATTProtocolError(error.error_code or 0) from None
        except core.BaseBumbleError as error:
            raise BleakError(str(error)) from None

    def _finished(self, task: "asyncio.Task[Any]") -> None:
        self._requests.discard(task)
        if not task.cancelled():
            task.exception()  # Its caller may have left.

    def _switch_off(self) -> None:
        radio, self._radio, self._peer = self._radio, None, None
        if radio:
            radio.switch_off()
        for request in self._requests:
            abort(request)

    def _ended(self, reason: int) -> None:
        self._switch_off()
        if self._disconnected_callback:
            self._disconnected_callback()


class VirtualScanner(BaseBleakScanner):
    def __init__(
        self,
        detection_callback: AdvertisementDataCallback | None,
        service_uuids: list[str] | None,
        scanning_mode: str,
        *,
        air: LocalLink,
        **kwargs: Any,
    ) -> None:
        super().__init__(detection_callback, service_uuids)
        self._radio = Radio(air)

    async def start(self) -> None:
        starting = asyncio.create_task(self._listen())
        try:
            await asyncio.shield(starting)
        except BaseException:
            self._radio.switch_off()
            abort(starting)
            raise

    async def _listen(self) -> None:
        await self._radio.device.power_on()
        self._radio.device.on("advertisement", self._heard)
        await self._radio.device.start_scanning()

    async def stop(self) -> None:
        self._radio.switch_off()

    def _heard(self, heard: Advertisement) -> None:
        data: Any = heard.data
        name = data.get(_Field.COMPLETE_LOCAL_NAME) or data.get(_Field.SHORTENED_LOCAL_NAME)
        services = [_spelt(uuid) for field in _SERVICE_LISTS for uuid in data.get(field) or ()]
        if self.is_allowed_uuid(services):
            address = heard.address.to_string(False)
            advertised = AdvertisementData(name, {}, {}, services, None, heard.rssi, ())
            device = self.create_or_update_device(address, address, name, None, advertised)
            self.call_detection_callbacks(device, advertised)
