"""Finding boards: shields by mDNS and SSDP, dongles by their USB chip. Only what answered is ever asked."""

import asyncio
import re
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from typing import Any

from serial.tools import list_ports
from zeroconf import IPVersion, ServiceStateChange, Zeroconf
from zeroconf.asyncio import AsyncServiceBrowser, AsyncServiceInfo, AsyncZeroconf

from node_agents.devices.openbci import discovery
from node_agents.devices.openbci.commands import DEFAULTS
from node_agents.devices.openbci.http import request
from schemas.devices import Discovered
from schemas.errors import Problem

#: FTDI's FT231X. Other products have it too, and a scan opens no port to tell them apart.
_DONGLE_USB = (0x0403, 0x6015)
_MOST_CANDIDATES = 256
_ASK_EVERY_S, _LAST_ANSWERS_S = 1.0, 1.0
_SEARCH = (
    "M-SEARCH * HTTP/1.1\r\nHOST: {}:{}\r\n".format(*discovery.SSDP_GROUP)
    + f'MAN: "ssdp:discover"\r\nMX: 1\r\nST: {discovery.SSDP_TARGET}\r\n\r\n'
).encode()
_LOCATION = re.compile(rb"^location: *http://([0-9.]+)(?::([0-9]{1,5}))?/description\.xml\s*$", re.I | re.M)


async def scan(seconds: float) -> list[Discovered]:
    shields, dongles = await asyncio.gather(find_shields(seconds), asyncio.to_thread(find_dongles))
    return shields + dongles


def find_dongles() -> list[Discovered]:
    return [
        Discovered(
            kind="cyton", address=port.device, label="FT231X, as in a Cyton dongle", transport="serial"
        )
        for port in list_ports.comports()
        if (port.vid, port.pid) == _DONGLE_USB
    ]


async def find_shields(seconds: float, *, mdns: bool = True, ssdp: bool = True) -> list[Discovered]:
    search = _Search()
    async with AsyncExitStack() as stack:
        stack.push_async_callback(search.abandon)
        if mdns:
            with suppress(OSError):  # Where multicast DNS cannot be used, SSDP still may.
                zeroconf = await stack.enter_async_context(AsyncZeroconf(ip_version=IPVersion.V4Only))
                browser = AsyncServiceBrowser(zeroconf.zeroconf, discovery.MDNS_SERVICE, [search.on_service])
                stack.push_async_callback(browser.async_cancel)
        askers = []
        for local_ip in discovery.local_addresses() if ssdp else ():
            with suppress(OSError):
                asker, _ = await asyncio.get_running_loop().create_datagram_endpoint(
                    lambda: _SsdpAnswers(search.on_location), sock=discovery.multicast_socket(local_ip)
                )
                stack.callback(asker.close)
                askers.append(asker)
        rounds = max(2, round(seconds / _ASK_EVERY_S))
        for _ in range(rounds):
            for asker in askers:
                if not asker.is_closing():
                    asker.sendto(_SEARCH, discovery.SSDP_GROUP)
            await asyncio.sleep(seconds / rounds)
        if search.tasks:
            await asyncio.wait(search.tasks.values(), timeout=_LAST_ANSWERS_S)
    return sorted(search.found.values(), key=lambda board: board.address)


class _SsdpAnswers(asyncio.DatagramProtocol):
    def __init__(self, located: Callable[[str, int], None]) -> None:
        self._located = located

    def datagram_received(self, data: bytes, addr: tuple[Any, ...]) -> None:
        match = _LOCATION.search(data)
        # An answer may speak only for its sender.
        if match and match[1].decode() == addr[0] and 0 < (port := int(match[2] or 80)) < 65536:
            self._located(addr[0], port)


class _Search:
    def __init__(self) -> None:
        self.tasks: dict[object, asyncio.Task[None]] = {}
        self.found: dict[str, Discovered] = {}

    def on_service(
        self, zeroconf: Zeroconf, service_type: str, name: str, state_change: ServiceStateChange
    ) -> None:
        if name.lower().startswith(discovery.NAME_PREFIX.lower()) and self._is_new(name):
            self.tasks[name] = asyncio.create_task(self._resolve(zeroconf, name))

    def on_location(self, host: str, port: int) -> None:
        if self._is_new((host, port)):
            self.tasks[host, port] = asyncio.create_task(self._describe(host, port))

    async def abandon(self) -> None:
        for task in self.tasks.values():
            task.cancel()
        await asyncio.gather(*self.tasks.values(), return_exceptions=True)

    def _is_new(self, key: object) -> bool:
        return key not in self.tasks and len(self.tasks) < _MOST_CANDIDATES

    async def _resolve(self, zeroconf: Zeroconf, name: str) -> None:
        info = AsyncServiceInfo(discovery.MDNS_SERVICE, name)
        if await info.async_request(zeroconf, 3000) and info.port:
            for host in info.parsed_addresses(IPVersion.V4Only)[:1]:
                await self._identify(host, info.port, name.partition(".")[0])

    async def _describe(self, host: str, port: int) -> None:
        # The search target is generic: lamps and printers answer it too.
        with suppress(Problem):
            text = (await request(host, port, "GET", "/description.xml")).text
            name = re.search(rf"<serialNumber>({discovery.NAME_PREFIX}\w{{1,16}})<", text)
            if name and discovery.MODEL_NUMBER in text:
                await self._identify(host, port, name[1])

    async def _identify(self, host: str, port: int, name: str) -> None:
        with suppress(Problem):
            board = (await request(host, port, "GET", "/board")).table()
            if board.get("num_channels") not in (8, 16):
                return
            # `D` only reports the defaults, which tell the two apart. It disturbs no stream.
            reply = await request(host, port, "POST", "/command", {"command": "D"})
            kind = "wedaq" if reply.text.startswith(DEFAULTS["wedaq"].digits) else "cyton"
            if reply.status == 200:
                address = host if port == 80 else f"{host}:{port}"
                self.found[address] = Discovered(kind=kind, address=address, label=name, transport="wifi")
