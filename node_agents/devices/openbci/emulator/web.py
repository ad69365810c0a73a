"""The shield's kind of HTTP server: one request a connection, any content type, any status."""

import asyncio
import socket
from collections.abc import Awaitable, Callable
from contextlib import closing, suppress
from dataclasses import dataclass

import httptools

_MOST_BYTES = 16_384
_REQUEST_S = 10.0


class Request:
    def __init__(self, local_ip: str) -> None:
        self.local_ip = local_ip
        self.method = self.path = ""
        self.body = b""
        self.complete = False

    def on_url(self, url: bytes) -> None:
        self.path += url.decode("latin-1")

    def on_body(self, body: bytes) -> None:
        self.body += body

    def on_message_complete(self) -> None:
        self.complete = True


@dataclass(frozen=True)
class Response:
    status: int
    body: str
    content_type: str = "text/plain"

    def wire(self) -> bytes:
        body = (self.body + ("\r\n" if self.content_type == "text/plain" and self.body else "")).encode()
        return (
            f"HTTP/1.1 {self.status} {'OK' if self.status == 200 else 'Error'}\r\n"
            f"Content-Type: {self.content_type}\r\nContent-Length: {len(body)}\r\nConnection: close\r\n\r\n"
        ).encode() + body


class WebServer:
    """`answer` gives None to hang up with no reply."""

    def __init__(self, answer: Callable[[Request], Awaitable[Response | None]]) -> None:
        self._answer = answer
        self._server: asyncio.Server | None = None
        self._visits: dict[asyncio.Task[None], asyncio.StreamWriter] = {}

    async def open(self, host: str, port: int) -> tuple[str, int]:
        self._server = await asyncio.start_server(self._accept, host, port, family=socket.AF_INET)
        host, port = self._server.sockets[0].getsockname()
        return host, port

    async def close(self) -> None:
        if self._server:
            self._server.close()
        for visit, writer in self._visits.items():
            visit.cancel()
            writer.close()
        if self._visits:
            await asyncio.wait(self._visits)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        visit = asyncio.create_task(self._visit(reader, writer))
        self._visits[visit] = writer
        visit.add_done_callback(self._visits.pop)

    async def _visit(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer), suppress(OSError, httptools.HttpParserError, httptools.HttpParserUpgrade):
            request, size = Request(writer.get_extra_info("sockname")[0]), 0
            parser = httptools.HttpRequestParser(request)  # type: ignore[arg-type, unused-ignore]
            async with asyncio.timeout(_REQUEST_S):
                while (
                    not request.complete and size < _MOST_BYTES and (data := await reader.read(_MOST_BYTES))
                ):
                    size += len(data)
                    parser.feed_data(data)
            if request.complete:
                request.method = parser.get_method().decode()
                if (response := await self._answer(request)) and not writer.is_closing():
                    writer.write(response.wire())
