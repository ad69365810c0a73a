"""uvicorn's HTTP protocol, with the bounds on a request's head that it lacks."""

import json
from typing import Any

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from gateway.problems import MEDIA_TYPE
from schemas.bounds import MAX_HEADER_BYTES

_TITLE = "Request Header Fields Too Large"
_DETAIL = f"the URL and the headers must be at most {MAX_HEADER_BYTES} bytes"
_DOCUMENT = json.dumps({"type": "about:blank", "title": _TITLE, "status": 431, "detail": _DETAIL})
_REFUSAL = (
    f"HTTP/1.1 431 {_TITLE}\r\nconnection: close\r\ncontent-type: {MEDIA_TYPE}\r\n"
    f"content-length: {len(_DOCUMENT)}\r\n\r\n{_DOCUMENT}"
).encode()


class BoundedProtocol(HttpToolsProtocol):
    #: Received since the parser last got through a head or a piece of a body.
    _unparsed = 0
    _silence: Any = None

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self._expect_head()

    def connection_lost(self, exc: Exception | None) -> None:
        self._silence.cancel()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        self._unparsed += len(data)
        super().data_received(data)
        if self._unparsed > MAX_HEADER_BYTES:
            self._refuse()

    def on_message_begin(self) -> None:
        super().on_message_begin()
        self._expect_head()

    def on_headers_complete(self) -> None:
        self._silence.cancel()
        self._unparsed = 0
        if len(self.url) + sum(len(name) + len(value) for name, value in self.headers) > MAX_HEADER_BYTES:
            self._refuse()
            raise ValueError(_DETAIL)  # The only way to stop the parser.
        super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._unparsed = 0
        super().on_body(body)

    def send_400_response(self, msg: str) -> None:
        if not self.transport.is_closing():
            super().send_400_response(msg)

    def _expect_head(self) -> None:
        if self._silence:
            self._silence.cancel()
        self._silence = self.loop.call_later(self.timeout_keep_alive, self.transport.close)

    def _refuse(self) -> None:
        if not self.transport.is_closing():
            self.transport.write(_REFUSAL)
            self.transport.close()
