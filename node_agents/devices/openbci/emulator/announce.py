"""The emulated shield's answers to mDNS and SSDP."""

import asyncio
import socket
import sys
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import Any

from zeroconf import ServiceInfo
from zeroconf.asyncio import AsyncZeroconf

from node_agents.devices.openbci import discovery


class _Responder(asyncio.DatagramProtocol):
    def __init__(self, name: str, host: str, port: int) -> None:
        self._name, self._host, self._port = name, host, port

    def datagram_received(self, data: bytes, addr: tuple[Any, ...]) -> None:
        if not data.startswith(b"M-SEARCH") or not (
            discovery.SSDP_TARGET.encode() in data or b"ssdp:all" in data
        ):
            return
        with suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
            sock.bind((self._host, 0))
            sock.connect(addr)
            sock.send(
                (
                    "HTTP/1.1 200 OK\r\nEXT:\r\nCACHE-CONTROL: max-age=1200\r\n"
                    f"SERVER: Arduino/1.0 UPNP/1.1 PTW-0001-{self._name[-4:]}/{discovery.MODEL_NUMBER}\r\n"
                    f"USN: uuid:00000000-0000-4000-8000-02000000{self._name[-4:].lower()}\r\n"
                    f"ST: {discovery.SSDP_TARGET}\r\n"
                    f"LOCATION: http://{sock.getsockname()[0]}:{self._port}/description.xml\r\n\r\n"
                ).encode()
            )


@asynccontextmanager
async def announcing(name: str, host: str, port: int) -> AsyncIterator[None]:
    """Only on the interface that has `host`."""
    interfaces = discovery.local_addresses() if host == "0.0.0.0" else [host]
    outward = [ip for ip in interfaces if not ip.startswith("127.")] or interfaces
    group, group_port = discovery.SSDP_GROUP
    async with AsyncExitStack() as stack:
        sock = stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.bind(("" if sys.platform == "win32" else group, group_port))
        for ip in interfaces:
            with suppress(OSError):  # An interface with two addresses joins once.
                membership = socket.inet_aton(group) + socket.inet_aton(ip)
                sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
        responder, _ = await asyncio.get_running_loop().create_datagram_endpoint(
            lambda: _Responder(name, host, port), sock=sock.dup()
        )
        stack.callback(responder.close)
        zeroconf = await stack.enter_async_context(AsyncZeroconf(interfaces=interfaces))
        service = ServiceInfo(
            discovery.MDNS_SERVICE,
            f"{name}.{discovery.MDNS_SERVICE}",
            port,
            parsed_addresses=outward,
            server=f"{name}.local.",
        )
        announcement = await zeroconf.async_register_service(service, cooperating_responders=True)
        stack.callback(asyncio.ensure_future(announcement).cancel)
        yield
