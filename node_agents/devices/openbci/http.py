"""One HTTP request a connection, as the shield serves them.

A general client costs more to import and to build than a whole configuration takes, and would follow
the environment's proxies to a board on the local network.
"""

import asyncio
import json
import os
import socket
from contextlib import closing
from dataclasses import dataclass

import httptools

from schemas.base import Json
from schemas.errors import NoAnswer, Refused

_CONNECT_S = 3.0
# The shield itself waits 2 s for the board.
_REPLY_S = 4.0
_MOST_BYTES = 65_536


@dataclass(frozen=True)
class Reply:
    status: int
    text: str
    #: The two ends of the connection that carried it.
    local_ip: str
    remote_ip: str

    def table(self) -> Json:
        """The body as a JSON object; empty where it is none."""
        try:
            document = json.loads(self.text)
        except (ValueError, RecursionError):
            return {}
        return document if isinstance(document, dict) else {}


class _Body:
    def __init__(self) -> None:
        self.data = b""
        self.complete = False

    def on_body(self, data: bytes) -> None:
        self.data += data

    def on_message_complete(self) -> None:
        self.complete = True


async def request(host: str, port: int, method: str, path: str, document: Json | None = None) -> Reply:
    where = f"{host}:{port}"
    body = b"" if document is None else json.dumps(document, separators=(",", ":")).encode()
    head = f"{method} {path} HTTP/1.1\r\nHost: {where}\r\nConnection: close\r\n"
    if body:
        head += f"Content-Type: application/json\r\nContent-Length: {len(body)}\r\n"
    try:
        async with asyncio.timeout(_CONNECT_S):
            reader, writer = await asyncio.open_connection(host, port, family=socket.AF_INET)
        with closing(writer):
            ends = writer.get_extra_info("sockname"), writer.get_extra_info("peername")
            if None in ends:
                raise ConnectionError("it closed the connection")
            writer.write(f"{head}\r\n".encode() + body)
            async with asyncio.timeout(_REPLY_S):
                status, text = await _read_reply(reader)
    except TimeoutError:
        raise NoAnswer(f"the board at {where} did not answer {method} {path} in time") from None
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror or error
        raise NoAnswer(f"the board at {where} cannot be reached: {reason}") from None
    except (httptools.HttpParserError, httptools.HttpParserUpgrade) as error:
        raise Refused(f"{where} is not an OpenBCI WiFi Shield: its reply is not HTTP ({error})") from None
    return Reply(status, text, ends[0][0], ends[1][0])


async def _read_reply(reader: asyncio.StreamReader) -> tuple[int, str]:
    body, size = _Body(), 0
    parser = httptools.HttpResponseParser(body)  # type: ignore[arg-type, unused-ignore]
    while not body.complete and size < _MOST_BYTES and (data := await reader.read(_MOST_BYTES)):
        size += len(data)
        parser.feed_data(data)
    if not size:
        raise ConnectionError("it closed the connection")
    return parser.get_status_code(), body.data.decode("ascii", "replace").strip()
