"""The WiFi Shield: commands go to its HTTP server, and it sends samples to a port of ours."""

import asyncio
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from node_agents.devices.openbci.address import host_and_port
from node_agents.devices.openbci.commands import RATES_HZ
from node_agents.devices.openbci.decoder import Decoder
from node_agents.devices.openbci.http import Reply, request
from node_agents.devices.openbci.link import Link, NotPolling
from node_agents.devices.openbci.settings import DEFAULT_LATENCY_US, Settings
from schemas.base import Json
from schemas.errors import NoAnswer, Refused, invalid, show

_POLL_S = 0.02
_QUEUE_FULL_TRIES = 25
_CONNECT_BACK_S = 3.0
_REBOOT_S = 30.0
_NOT_POLLING, _NO_REPLY, _QUEUE_FULL, _CANNOT_CONNECT = (400, 401), 502, 503, 504


class _Tcp(asyncio.Protocol):
    """Takes the first connection that comes from the board, and turns away every other."""

    def __init__(
        self,
        board_ip: str,
        accepted: "asyncio.Future[asyncio.BaseTransport]",
        received: Callable[[bytes], None],
        ended: Callable[[asyncio.BaseTransport], None],
    ) -> None:
        self._board_ip, self._accepted, self._received, self._ended = board_ip, accepted, received, ended
        self._transport: asyncio.BaseTransport | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        peer = transport.get_extra_info("peername")
        if self._accepted.done() or not peer or peer[0] != self._board_ip:
            transport.close()
        else:
            self._transport = transport
            self._accepted.set_result(transport)

    def data_received(self, data: bytes) -> None:
        if self._transport:
            self._received(data)

    def connection_lost(self, exc: Exception | None) -> None:
        if self._transport:
            self._ended(self._transport)


class _Udp(asyncio.DatagramProtocol):
    def __init__(self, board_ip: str, received: Callable[[bytes], None]) -> None:
        self._board_ip, self._received = board_ip, received
        # Four datagrams hold under 256 samples, so only a copy can equal one of them.
        self.recent: deque[bytes] = deque(maxlen=4)

    def datagram_received(self, data: bytes, addr: tuple[Any, ...]) -> None:
        if addr[0] == self._board_ip and data not in self.recent:
            self.recent.append(data)
            self._received(data)


class WifiLink(Link):
    def __init__(self, address: str, lost: Callable[[str], None]) -> None:
        super().__init__(address, lost)
        self._host, self._port = host_and_port(address)
        self._local_ip = ""
        self._data: asyncio.BaseTransport | None = None
        self._udp: _Udp | None = None
        self._route: tuple[str, bool] | None = None
        self._latency_us = DEFAULT_LATENCY_US

    async def open(self) -> None:
        await self.channel_count()
        await self._call("GET", "/stream/stop")

    async def channel_count(self) -> int:
        reply = await request(self._host, self._port, "GET", "/board")
        board = reply.table()
        if reply.status in _NOT_POLLING or board.get("board_connected") is False:
            raise self._not_polling()
        if "num_channels" not in board:
            raise Refused(f"{self.address} is not an OpenBCI WiFi Shield: GET /board gave {_said(reply)}")
        if board["num_channels"] not in (8, 16):
            raise Refused(f"the board at {self.address} is not a Cyton or a weDAQ: it says {show(board)}")
        # A name is looked up once, so that commands and samples are sure to concern one board.
        self._host, self._local_ip = reply.remote_ip, reply.local_ip
        return int(board["num_channels"])

    async def command(self, text: str) -> str | None:
        reply = await self._call("POST", "/command", {"command": text}, also=_NO_REPLY)
        return None if reply.status == _NO_REPLY else reply.text

    async def route(self, settings: Settings) -> None:
        route = (settings.transport, settings.redundancy and settings.transport == "udp")
        if route != self._route:
            if self._route:
                await self._call("DELETE", f"/{self._release()}")
            self._release()
            target = {"ip": self._local_ip, "output": "raw", "latency": settings.latency_us}
            if settings.transport == "tcp":
                await self._open_tcp({**target, "delimiter": True})
            else:
                await self._open_udp({**target, "redundancy": settings.redundancy})
        elif settings.latency_us != self._latency_us:
            await self._call("POST", "/latency", {"latency": settings.latency_us})
        self._route, self._latency_us = route, settings.latency_us

    def fit(self, settings: Settings, channel_count: int) -> Settings:
        if settings.sample_rate_hz not in RATES_HZ:
            limit = f"must be {min(RATES_HZ)} or more over WiFi"
            raise invalid("config.sample_rate_hz", settings.sample_rate_hz, limit)
        return settings

    def decoder(self, channel_count: int, garbage: Callable[[str], None]) -> Decoder:
        return Decoder(channel_count, garbage, stray_first=True)

    async def start(self) -> None:
        if self._udp:
            self._udp.recent.clear()
        await self._call("GET", "/stream/start")

    async def stop(self) -> None:
        await self._call("GET", "/stream/stop")
        # The shield answers at once; the board hears at its next poll, and one more batch may follow.
        if not await self._drain(2 * _POLL_S + self._latency_us / 1e6):
            raise Refused(f"the board at {self.address} went on streaming after it was told to stop")

    async def reset(self) -> None:
        self._release()
        with suppress(NoAnswer):  # The shield reboots too, perhaps before it has replied.
            await self.command("v")
        with suppress(TimeoutError):
            async with asyncio.timeout(_REBOOT_S):
                while True:
                    await asyncio.sleep(0.25)
                    with suppress(NoAnswer):
                        return await self.open()
        raise NoAnswer(f"the board at {self.address} was not back {_REBOOT_S:g} s after a reset")

    async def close(self) -> None:
        self._release()

    async def _open_tcp(self, target: Json) -> None:
        loop = asyncio.get_running_loop()
        accepted: asyncio.Future[asyncio.BaseTransport] = loop.create_future()
        server = await loop.create_server(
            lambda: _Tcp(self._host, accepted, self._received, self._ended), self._local_ip, 0
        )
        port = server.sockets[0].getsockname()[1]
        try:
            reply = await self._call("POST", "/tcp", {**target, "port": port}, also=_CANNOT_CONNECT)
            if reply.status != _CANNOT_CONNECT:
                await asyncio.wait([accepted], timeout=_CONNECT_BACK_S)
        finally:
            server.close()
            if not accepted.cancel():
                self._data = accepted.result()
        if self._data is None or self._data.is_closing():
            raise NoAnswer(
                f"the board at {self.address} did not connect back to {self._local_ip}:{port};"
                " a firewall or address translation may be in the way"
            )

    async def _open_udp(self, target: Json) -> None:
        self._data, self._udp = await asyncio.get_running_loop().create_datagram_endpoint(
            lambda: _Udp(self._host, self._received), local_addr=(self._local_ip, 0)
        )
        await self._call("POST", "/udp", {**target, "port": self._data.get_extra_info("sockname")[1]})

    def _release(self) -> str:
        """Close the way for samples, and say which it was."""
        data, name = self._data, "udp" if self._udp else "tcp"
        self._data = self._udp = self._route = None
        if data:
            data.close()
        return name

    def _ended(self, transport: asyncio.BaseTransport) -> None:
        if transport is self._data:
            self._release()
            self._lost(f"the board at {self.address} closed its data connection")

    async def _call(self, method: str, path: str, document: Json | None = None, also: int = 200) -> Reply:
        for _ in range(_QUEUE_FULL_TRIES):
            reply = await request(self._host, self._port, method, path, document)
            if reply.status != _QUEUE_FULL:
                break
            await asyncio.sleep(_POLL_S)
        if reply.status in _NOT_POLLING:
            raise self._not_polling()
        if reply.status not in (200, also):
            raise Refused(f"the shield at {self.address} answered {method} {path} with {_said(reply)}")
        return reply

    def _not_polling(self) -> NotPolling:
        return NotPolling(
            f"the shield at {self.address} answers, but its board does not:"
            " it is off, or in SPX or dark mode. Switch it off and on"
        )


def _said(reply: Reply) -> str:
    return f"status {reply.status}, {show(reply.text)}"
