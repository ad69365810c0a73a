"""One connection to a BLE device, through bleak."""

import asyncio
import re
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import TYPE_CHECKING

from node_agents.ble.listening import find
from node_agents.ble.problems import as_problems, load_bleak
from node_agents.driver import Connection
from schemas.errors import NoAnswer, Problem, Refused, invalid

if TYPE_CHECKING:
    from bleak import BleakClient
    from bleak.backends.characteristic import BleakGATTCharacteristic

_ADDRESS = re.compile(r"([0-9a-f]{2}:){5}[0-9a-f]{2}|[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.I)
_CONNECT_S = 8.0
_ANSWER_S = 5.0


def check_address(address: str) -> str:
    if not _ADDRESS.fullmatch(address):
        limit = "must be a Bluetooth address such as A0:9E:1A:12:34:56, or on macOS the device's UUID"
        raise invalid("address", address, f"{limit}; bodybus scan lists them")
    return address.upper()


class BleLink:
    """Its calls raise only `Problem` and `OSError`. The sink hears of a connection that ends unasked."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._client: BleakClient | None = None
        self._waits: set[asyncio.Timeout] = set()
        self._awaited: tuple[Callable[[bytes], bool], asyncio.Future[bytes]] | None = None
        self._asking = asyncio.Lock()
        self.connected = False

    async def open(self) -> None:
        bleak = await load_bleak()
        address = check_address(self._connection.address)
        backend, scanner = (self._connection.transport.get(key, {}) for key in ("client", "scanner"))
        with as_problems(f"connecting to {address}"):
            device = await find(address, _CONNECT_S, scanner)
            client = self._client = bleak.BleakClient(device, self._dropped, timeout=_CONNECT_S, **backend)
            await client.connect()
        self.connected = True

    async def close(self) -> None:
        client, self._client, self.connected = self._client, None, False
        if client:
            with suppress(Problem, OSError), as_problems("disconnecting"):
                async with asyncio.timeout(_ANSWER_S):
                    await client.disconnect()

    def has(self, uuid: str) -> bool:
        return self._find(uuid) is not None

    def notifies(self, uuid: str) -> bool:
        found = self._find(uuid)
        return found is not None and not {"notify", "indicate"}.isdisjoint(found.properties)

    def expect(self, uuid: str, what: str) -> None:
        if not self.has(uuid):
            raise Refused(f"{self._connection.address} has no {what}, so it is not a {self._connection.kind}")

    async def read(self, uuid: str) -> bytes:
        async with self._using(f"reading {uuid}") as client:
            return bytes(await client.read_gatt_char(self._find(uuid) or uuid))

    async def write(self, uuid: str, data: bytes, *, response: bool = True) -> None:
        async with self._using(f"writing {data.hex(' ')}") as client:
            await client.write_gatt_char(self._find(uuid) or uuid, data, response)

    async def subscribe(self, uuid: str, receive: Callable[[bytes], None]) -> None:
        async with self._using(f"subscribing to {uuid}") as client:
            await client.start_notify(self._find(uuid) or uuid, lambda _, data: receive(bytes(data)))

    async def unsubscribe(self, uuid: str) -> None:
        async with self._using(f"unsubscribing from {uuid}") as client:
            await client.stop_notify(self._find(uuid) or uuid)

    async def ask(self, uuid: str, request: bytes, answers: Callable[[bytes], bool]) -> bytes:
        """Write a request, and wait until `offer` is given a notification that `answers` it."""
        async with self._asking:
            reply: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()
            self._awaited = answers, reply
            try:
                await self.write(uuid, request)
                async with self._using(f"waiting for the reply to {request.hex(' ')}"):
                    return await reply
            finally:
                self._awaited = None

    def offer(self, notification: bytes) -> bool:
        """Whether this is the reply that `ask` is waiting for."""
        if not self._awaited or self._awaited[1].done() or not self._awaited[0](notification):
            return False
        self._awaited[1].set_result(notification)
        return True

    def _find(self, uuid: str) -> "BleakGATTCharacteristic | None":
        # bleak refuses a UUID that occurs twice, as the battery level does on devices with two batteries.
        if not self._client or not self.connected:
            raise NoAnswer(f"{self._connection.address} is not connected")
        with as_problems("listing services"):
            found = self._client.services.characteristics.values()
        return next((each for each in found if each.uuid == uuid), None)

    @asynccontextmanager
    async def _using(self, doing: str) -> AsyncIterator["BleakClient"]:
        if not self._client or not self.connected:
            raise NoAnswer(f"{doing}: {self._connection.address} is not connected")
        with as_problems(doing):
            async with asyncio.timeout(_ANSWER_S) as wait:
                self._waits.add(wait)
                try:
                    yield self._client
                finally:
                    self._waits.discard(wait)

    def _dropped(self, client: "BleakClient") -> None:
        if client is not self._client or not self.connected:
            return
        self.connected = False
        for wait in self._waits:
            if not wait.expired():
                wait.reschedule(asyncio.get_running_loop().time())
        self._connection.sink.link_lost("the Bluetooth connection ended")
