"""Virtual BLE radios: Bumble's whole stack, on a link inside this process."""

import asyncio
import random
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from bumble import gatt, hci, ll
from bumble.controller import Controller
from bumble.core import UUID, AdvertisingData
from bumble.device import Connection, Device
from bumble.host import Host
from bumble.link import LocalLink
from bumble.transport.common import AsyncPipeSink

from node_agents.ble.gatt import Characteristic

_ADVERTISING_MS = 30


def abort(task: "asyncio.Task[Any]") -> None:
    """Cancel until it ends: Bumble uses `wait_for`, which in Python 3.11 can swallow a cancellation."""
    if task.cancel():
        task.get_loop().call_later(0.01, abort, task)


class _Controller(Controller):
    """What was in the air when a connection ended is dropped, where Bumble would log an error."""

    def on_ll_control_pdu(self, sender_address: hci.Address, packet: ll.ControlPdu) -> None:
        if sender_address in self.le_connections:
            super().on_ll_control_pdu(sender_address, packet)

    def on_link_acl_data(self, sender_address: hci.Address, transport: Any, data: bytes) -> None:
        if sender_address in self.le_connections:
            super().on_link_acl_data(sender_address, transport, data)

    def on_hci_acl_data_packet(self, packet: hci.HCI_AclDataPacket) -> None:
        if self.find_connection_by_handle(packet.connection_handle):
            super().on_hci_acl_data_packet(packet)


class _Host(Host):
    switched_on = True

    def on_packet(self, packet: bytes) -> None:
        if self.switched_on:
            super().on_packet(packet)

    def send_l2cap_pdu(self, connection_handle: int, cid: int, pdu: bytes) -> None:
        if connection_handle in self.connections:
            super().send_l2cap_pdu(connection_handle, cid, pdu)


class Radio:
    def __init__(self, air: LocalLink, address: str | None = None, name: str = "host") -> None:
        self.address = address or "F2:" + random.randbytes(5).hex(":").upper()
        self._air = air
        self._controller = _Controller(name, link=air, public_address=self.address)
        self._host = _Host(self._controller, AsyncPipeSink(self._controller))
        self.device = Device(name=name, address=hci.Address(self.address), host=self._host)

    def hang_up(self) -> None:
        """End every connection at once, even one that the host has not heard of yet."""
        self._controller.pending_le_connection = None
        reason = hci.HCI_REMOTE_USER_TERMINATED_CONNECTION_ERROR
        for connection in list(self._controller.le_connections.values()):
            if self._air.find_le_controller(connection.peer_address):
                connection.send_ll_control_pdu(ll.TerminateInd(reason))
            self._controller.on_le_disconnected(connection, reason)

    def switch_off(self) -> None:
        self._host.switched_on = False
        self.hang_up()
        self._controller.le_legacy_advertiser.stop()
        for advertiser in self._controller.advertising_sets.values():
            advertiser.stop()
        self._air.controllers.discard(self._controller)


class Peripheral(Radio):
    """A radio that offers services to one host at a time."""

    def __init__(self, air: LocalLink, address: str, name: str, changed: Callable[[bool], None]) -> None:
        """`changed` hears whether a host is connected."""
        super().__init__(air, address, name)
        self._changed = changed
        self._characteristics: dict[str, gatt.Characteristic[bytes]] = {}
        self.device.on("connection", self._connected)

    def offer(self, services: Mapping[str, Sequence[Characteristic]], mtu: int) -> None:
        self.device.gatt_server.max_mtu = mtu
        for uuid, characteristics in services.items():
            self.device.add_service(
                gatt.Service(_uuid(uuid), [self._build(each) for each in characteristics])
            )

    async def advertise(self, service: str) -> None:
        """Until a host connects."""
        uuid = bytes(_uuid(service))
        kind = AdvertisingData.Type
        listed = (
            kind.INCOMPLETE_LIST_OF_16_BIT_SERVICE_CLASS_UUIDS
            if len(uuid) == 2
            else kind.INCOMPLETE_LIST_OF_128_BIT_SERVICE_CLASS_UUIDS
        )
        data = AdvertisingData([(kind.COMPLETE_LOCAL_NAME, self.device.name.encode()), (listed, uuid)])
        await self.device.start_advertising(
            advertising_data=bytes(data),
            advertising_interval_min=_ADVERTISING_MS,
            advertising_interval_max=_ADVERTISING_MS,
        )

    async def send(self, uuid: str, data: bytes) -> None:
        """To a host that has subscribed. Bumble cuts it to the MTU without a word, as real stacks do."""
        characteristic = self._characteristics[uuid]
        for connection in list(self.device.connections.values()):
            if characteristic.properties & gatt.Characteristic.Properties.INDICATE:
                # Bumble would wait 30 s for the confirmation of a host that has left.
                sending = self.device.indicate_subscriber(connection, characteristic, data)
                await asyncio.gather(connection.cancel_on_disconnection(sending), return_exceptions=True)
            else:
                await self.device.notify_subscriber(connection, characteristic, data)

    def _connected(self, connection: Connection) -> None:
        connection.on("disconnection", lambda reason: self._changed(False))
        self._changed(True)

    def _build(self, plain: Characteristic) -> gatt.Characteristic[bytes]:
        read, write, subscribed = plain.read, plain.write, plain.subscribed
        value: gatt.CharacteristicValue[bytes] = gatt.CharacteristicValue(
            read=(lambda connection: read()) if read else None,
            write=(lambda connection, data: write(data)) if write else None,
        )
        built: gatt.Characteristic[Any] = gatt.Characteristic(
            _uuid(plain.uuid),
            gatt.Characteristic.Properties.from_string(plain.properties),
            gatt.Characteristic.READABLE | gatt.Characteristic.WRITEABLE,
            value,
        )
        if subscribed:
            built.on("subscription", lambda bearer, notify, indicate: subscribed(notify or indicate))
        self._characteristics[plain.uuid] = built
        return built


def _uuid(text: str) -> UUID:
    is_assigned = text.startswith("0000") and text.endswith("-0000-1000-8000-00805f9b34fb")
    return UUID(text[4:8] if is_assigned else text)
