"""The WiFi Shield: an HTTP server for commands, and a TCP or UDP client for samples."""

import asyncio
import ipaddress
import json
import time
import zlib
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial

import numpy as np
from numpy.typing import NDArray

from node_agents.devices.openbci.codec import BLANK, CHIP_CHANNELS, PACKET
from node_agents.devices.openbci.discovery import MODEL_NUMBER, NAME_PREFIX, SSDP_TARGET
from node_agents.devices.openbci.emulator.device import BoardEmulator
from node_agents.devices.openbci.emulator.firmware import split_commands
from node_agents.devices.openbci.emulator.options import Options
from node_agents.devices.openbci.emulator.web import Request, Response, WebServer
from node_agents.devices.openbci.settings import DEFAULT_LATENCY_US
from node_agents.emulation.base import Setup
from schemas.base import Json
from schemas.errors import Unavailable

_BATCH_PACKETS = 42
_RING_BYTES = 200 * PACKET
_LONGEST_COMMAND = 31
_VERSION = "v2.0.5"
_OK = Response(200, "OK")


class _Rejected(Exception):
    def __init__(self, status: int, body: str) -> None:
        self.response = Response(status, body)


class ShieldEmulator(BoardEmulator):
    def __init__(self, setup: Setup, options: Options) -> None:
        super().__init__(setup, options)
        self.name = f"{NAME_PREFIX}{zlib.crc32(setup.name.encode()) % 65536:04X}"
        self._latency_us = DEFAULT_LATENCY_US
        self._tcp: asyncio.Transport | None = None
        self._udp: asyncio.DatagramTransport | None = None
        self._target: tuple[str, int] = ("0.0.0.0", 0)
        self._copies = 1
        self._delimiter = False
        self._newest = np.frombuffer(BLANK, np.uint8)[None]
        self._back_at_s = 0.0

    @asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        host, port, web = self.setup.host, self.setup.port, WebServer(self._answer)
        async with AsyncExitStack() as stack:
            stack.callback(self._hang_up)
            stack.enter_context(self._running())
            stack.push_async_callback(web.close)
            try:
                host, port = await web.open(host, port)
                beyond_loopback = not ipaddress.ip_address(host).is_loopback
                if beyond_loopback if self.options.announce is None else self.options.announce:
                    from node_agents.devices.openbci.emulator.announce import announcing

                    await stack.enter_async_context(announcing(self.name, host, port))
            except OSError as error:
                raise Unavailable(f"the emulator cannot serve on {host}:{port}: {error}") from None
            self.address = f"{'127.0.0.1' if host == '0.0.0.0' else host}:{port}"
            yield

    @property
    def _batch_s(self) -> float:
        packets_per_s = self.firmware.rate_hz * len(self.firmware.amplifiers) / CHIP_CHANNELS
        return min(self._latency_us / 1e6, _BATCH_PACKETS / packets_per_s)

    @property
    def _away(self) -> bool:
        return self.link.down or time.monotonic() < self._back_at_s

    def _follow_link(self) -> None:
        if self._away:
            self._hang_up()

    def _send(self, packets: NDArray[np.uint8], index: int) -> None:
        # The ring is read one slot behind where it is written.
        previous, self._newest = self._newest, packets[-1:]
        if self.options.ring_lag:
            packets = np.concatenate([previous, packets[:-1]])
        elif index == 0:
            packets = np.concatenate([previous, packets])
        if self.link.down:
            self._hang_up()
        elif self._tcp:
            self.link.later(partial(_write, self._tcp, self.link.stray() + self._surviving(packets)))
        elif self._udp:
            for first in range(0, len(packets), _BATCH_PACKETS):
                datagram = self.link.stray() + packets[first : first + _BATCH_PACKETS].tobytes()
                for _ in range(self.link.survivors(self._copies).sum()):
                    self.link.later(partial(_send_to, self._udp, datagram, self._target))

    def _hang_up(self) -> None:
        for transport in (self._tcp, self._udp):
            if transport and not transport.is_closing():
                transport.abort()
        self._tcp = self._udp = None

    async def _answer(self, request: Request) -> Response | None:
        if self._away:
            return None
        try:
            response = await self._route(request)
        except _Rejected as rejected:
            response = rejected.response
        # A reply crosses the same link as the samples, and never overtakes them.
        crossed = asyncio.Event()
        self.link.later(crossed.set)
        await crossed.wait()
        return response

    async def _route(self, request: Request) -> Response:
        match request.method, request.path.partition("?")[0]:
            case "GET", "/board":
                return _json(self._board())
            case "GET", "/all":
                return _json(self._all(request.local_ip))
            case "GET", "/description.xml":
                return Response(200, self._description(), "text/xml")
            case "GET", "/version":
                return Response(200, _VERSION)
            case "GET", "/latency":
                return Response(200, str(self._latency_us))
            case "POST", "/latency":
                self._set_latency(_fields(request, "latency"))
                return _OK
            case "GET", "/tcp":
                return _json(self._connection(), content_type="application/json")
            case "DELETE", "/tcp" | "/udp":
                self._hang_up()
                return _json(self._connection())
            case "POST", ("/tcp" | "/udp") as path:
                return await self._connect(path, request)
            case "GET", ("/stream/start" | "/stream/stop") as path:
                self._execute("b" if path == "/stream/start" else "s")
                return _OK
            case "POST", "/command":
                return await self._command(str(_fields(request, "command")["command"]))
        return Response(404, "Route Not Found")

    def _execute(self, text: str) -> list[str]:
        if not self.firmware.polling:
            raise _Rejected(400, "Error: No board attached")
        commands = split_commands(text)
        replies = [self.firmware.execute(command) for command in commands]
        if "v" in commands:
            self._hang_up()
            self._back_at_s = time.monotonic() + self.options.reboot_s
            self._latency_us, self._newest = DEFAULT_LATENCY_US, np.frombuffer(BLANK, np.uint8)[None]
        return [reply for reply in replies if reply is not None]

    async def _command(self, text: str) -> Response:
        if not text:
            return Response(505, "Error: Sent no chars")
        if len(text) > _LONGEST_COMMAND:
            return Response(501, f"Error: Sent more than {_LONGEST_COMMAND} chars")
        if replies := self._execute(text):
            return Response(200, replies[0])
        await asyncio.sleep(self.options.no_reply_s)
        return Response(502, "Error: timeout getting command response, be sure board is fully connected")

    async def _connect(self, path: str, request: Request) -> Response:
        fields = _fields(request, "ip", "port")
        try:
            target = str(ipaddress.IPv4Address(str(fields["ip"]))), _whole(fields["port"]) % 65536
        except ValueError:
            return Response(505, "Error: unable to parse ip address")
        if fields.get("output", "raw") != "raw":
            return Response(506, "Error: 'output' must be 'raw' in this build")
        self._hang_up()
        self._set_latency(fields)
        self._target, self._delimiter = target, bool(fields.get("delimiter"))
        self._copies = 3 if fields.get("redundancy") else 1
        loop, local = asyncio.get_running_loop(), (request.local_ip, 0)
        if path == "/udp":
            udp, _ = await loop.create_datagram_endpoint(asyncio.DatagramProtocol, local_addr=local)
            self._hang_up()
            self._udp = udp
            return Response(200, "")
        try:
            async with asyncio.timeout(3):
                tcp, _ = await loop.create_connection(asyncio.Protocol, *target, local_addr=local)
        except OSError:
            return _json(self._connection(), 504)
        self._hang_up()  # Another request may have connected meanwhile.
        self._tcp = tcp
        return _json(self._connection())

    def _set_latency(self, fields: Json) -> None:
        if (latency_us := _whole(fields.get("latency", self._latency_us))) != self._latency_us:
            self._latency_us = latency_us
            self._pace()

    def _board(self) -> Json:
        gains = [amplifier.gain for amplifier in self.firmware.amplifiers]
        return {
            "board_connected": self.firmware.polling,
            "board_type": "cyton" if len(gains) == CHIP_CHANNELS else "daisy",
            "num_channels": len(gains),
            "gains": gains[:1] * len(gains),  # The firmware fills them all from one byte.
        }

    def _all(self, local_ip: str) -> Json:
        return {
            "board_connected": self.firmware.polling,
            "heap": 24_000,
            "ip": local_ip,
            "mac": f"02:00:00:00:{self.name[-4:-2]}:{self.name[-2:]}",
            "name": self.name,
            "num_channels": len(self.firmware.amplifiers),
            "version": _VERSION,
            "latency": self._latency_us,
        }

    def _description(self) -> str:
        return (
            '<?xml version="1.0"?><root xmlns="urn:schemas-upnp-org:device-1-0"><device>'
            f"<deviceType>{SSDP_TARGET}</deviceType><serialNumber>{self.name}</serialNumber>"
            f"<modelName>PTW-0001-{self.name[-4:]}</modelName><modelNumber>{MODEL_NUMBER}</modelNumber>"
            "</device></root>"
        )

    def _connection(self) -> Json:
        return {
            "connected": self._tcp is not None and not self._tcp.is_closing(),
            "delimiter": self._delimiter,
            "ip": self._target[0],
            "output": "raw",
            "port": self._target[1],
            "latency": self._latency_us,
        }


def _write(transport: asyncio.Transport, data: bytes) -> None:
    # Where the host does not read, the ring overflows and says nothing.
    if data and not transport.is_closing() and transport.get_write_buffer_size() < _RING_BYTES:
        transport.write(data)


def _send_to(transport: asyncio.DatagramTransport, data: bytes, target: tuple[str, int]) -> None:
    if not transport.is_closing():
        transport.sendto(data, target)


def _json(document: Json, status: int = 200, content_type: str = "text/json") -> Response:
    return Response(status, json.dumps(document, separators=(",", ":")), content_type)


def _whole(value: object) -> int:
    return value if isinstance(value, int) and 0 <= value < 2**32 else 0


def _fields(request: Request, *required: str) -> Json:
    if not request.body:
        raise _Rejected(402, "Error: No body in POST request")
    try:
        document = json.loads(request.body)
    except (ValueError, RecursionError):
        document = None
    fields = document if isinstance(document, dict) else {}
    for key in required:
        if key not in fields:
            raise _Rejected(403, key)
    return fields
