"""How much one client may ask of the gateway."""

import asyncio
import contextlib
import json
import time
from collections import Counter, OrderedDict
from collections.abc import AsyncIterator, Callable, Iterator
from typing import Any

from starlette.datastructures import Headers
from starlette.requests import ClientDisconnect
from starlette.types import Receive

from gateway.access.refusals import TooMany, TooSlow
from schemas import bounds
from schemas.errors import FieldError, Problem, TooLarge, invalid, require_sendable

#: A token's name, empty for someone who is not signed in; and an address.
Client = tuple[str, str]
_CLIENTS_KEPT = 4096


class Limits:
    def __init__(self, now_s: Callable[[], float] = time.monotonic) -> None:
        self._now_s = now_s
        #: Requests left in each client's burst, and when that was.
        self._allowances: OrderedDict[Client, tuple[float, float]] = OrderedDict()
        self._requests: Counter[Client] = Counter()
        self._sockets: Counter[Client] = Counter()
        self._held_bytes = 0

    def spend(self, client: Client) -> None:
        rate, burst, now_s = bounds.MAX_REQUESTS_PER_S, bounds.MAX_REQUEST_BURST, self._now_s()
        left, then_s = self._allowances.pop(client, (burst, now_s))
        left = min(burst, left + (now_s - then_s) * rate)
        self._allowances[client] = (left - 1 if left >= 1 else left, now_s)
        if len(self._allowances) > _CLIENTS_KEPT:
            self._allowances.popitem(last=False)
        if left < 1:
            raise TooMany(f"a client may make {rate} requests a second, after a burst of {burst}")

    def request(self, client: Client) -> contextlib.AbstractContextManager[None]:
        if self._requests[client] >= bounds.MAX_OPEN_REQUESTS:
            raise TooMany(f"a client may have {bounds.MAX_OPEN_REQUESTS} requests under way")
        return _counted(self._requests, client)

    def socket(self, client: Client, is_shared: bool) -> contextlib.AbstractContextManager[None]:
        """Without tokens, every program on the machine is the same client."""
        if self._sockets.total() >= bounds.MAX_SOCKETS:
            raise TooMany(f"the gateway takes {bounds.MAX_SOCKETS} WebSockets")
        if not is_shared and self._sockets[client] >= bounds.MAX_CLIENT_SOCKETS:
            raise TooMany(f"a client may have {bounds.MAX_CLIENT_SOCKETS} WebSockets")
        return _counted(self._sockets, client)

    @contextlib.asynccontextmanager
    async def body(self, headers: Headers, receive: Receive) -> AsyncIterator[bytes]:
        """Refused as soon as it is known to be too large, and never held beyond the limit."""
        if (declared := headers.get("content-length", "")).isdecimal():
            _check_size(int(declared))
        body = bytearray()
        try:
            try:
                async with asyncio.timeout(bounds.MAX_BODY_WAIT_S):
                    while await self._read_more(body, receive):
                        pass
            except TimeoutError:
                raise TooSlow(f"the body must arrive within {bounds.MAX_BODY_WAIT_S:g} s") from None
            yield bytes(body)
        finally:
            self._held_bytes -= len(body)

    async def _read_more(self, body: bytearray, receive: Receive) -> bool:
        message = await receive()
        if message["type"] != "http.request":
            raise ClientDisconnect
        chunk = message.get("body", b"")
        _check_size(len(body) + len(chunk))
        if self._held_bytes + len(chunk) > bounds.MAX_HELD_BODY_BYTES:
            raise TooMany(f"the gateway holds {bounds.MAX_HELD_BODY_BYTES} bytes of requests at a time")
        body += chunk
        self._held_bytes += len(chunk)
        return bool(message.get("more_body"))


def parse_body(body: bytes) -> object:
    """None where it is not JSON, which the route then says in its own words."""
    try:
        document = json.loads(body) if body else None
    except ValueError:
        return None
    except RecursionError:
        raise _too_deep() from None
    level: list[Any] = [document]
    for _ in range(bounds.MAX_NESTING):
        nests = [
            each.values() if type(each) is dict else each for each in level if type(each) in (dict, list)
        ]
        level = [child for nest in nests for child in nest]
    if any(type(each) in (dict, list) for each in level):
        raise _too_deep()
    require_sendable(document)
    return document


def _too_deep() -> Problem:
    return invalid("body", None, f"must be nested at most {bounds.MAX_NESTING} levels deep")


def _check_size(size: int) -> None:
    if size > bounds.MAX_REQUEST_BYTES:
        error = FieldError("body", size, f"must be at most {bounds.MAX_REQUEST_BYTES} bytes")
        raise TooLarge(f"the body has {size} bytes or more, and {error.limit}", [error])


@contextlib.contextmanager
def _counted(counts: Counter[Client], client: Client) -> Iterator[None]:
    counts[client] += 1
    try:
        yield
    finally:
        counts[client] -= 1
        if not counts[client]:
            del counts[client]
