"""The middleware that every request and WebSocket passes, so that a new route starts out closed."""

import asyncio
import contextlib
from dataclasses import dataclass, field
from urllib.parse import unquote

from starlette.datastructures import MutableHeaders
from starlette.requests import ClientDisconnect, HTTPConnection
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gateway.access import origins, rights
from gateway.access.audit import Audit
from gateway.access.calls import Call, Need
from gateway.access.downloads import Downloads
from gateway.access.limits import Client, Limits, parse_body
from gateway.access.refusals import HEADERS, NotSignedIn
from gateway.access.tokens import LOCAL, Holder, Tokens, digest_of
from gateway.core import Gateway
from gateway.problems import problem_response
from schemas.errors import Problem

_RECHECK_S = 0.2
_POLICY_VIOLATION = 1008
_BEARER_PROTOCOL = "bearer."


@dataclass(frozen=True)
class Access:
    """`app.state.access`."""

    gateway: Gateway
    tokens: Tokens
    audit: Audit
    downloads: Downloads = field(default_factory=Downloads)
    limits: Limits = field(default_factory=Limits)

    def holder(self, digest: str) -> Holder | None:
        return self.tokens.holder(digest) if self.tokens.required else LOCAL


@dataclass(frozen=True)
class Visitor:
    """`request.state.visitor`."""

    holder: Holder
    digest: str
    address: str

    @property
    def client(self) -> Client:
        return self.holder.name, self.address


class Guard:
    def __init__(self, app: ASGIApp, access: Access) -> None:
        self._app, self._access = app, access

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            await self._app(scope, receive, send)
            return
        connection, call = HTTPConnection(scope), Call(scope.get("method", "WEBSOCKET"), scope["path"])
        try:
            visitor = connection.state.visitor = self._admit(connection, call)
            if visitor is None:
                await self._app(scope, receive, send)
            elif scope["type"] == "websocket":
                rights.check_role(visitor.holder, call)
                with self._access.limits.socket(visitor.client, is_shared=visitor.holder is LOCAL):
                    await self._serve_socket(visitor, scope, receive, send)
            else:
                await self._serve_request(visitor, call, connection, receive, send)
        except Problem as problem:
            await problem_response(problem.plain(), HEADERS.get(problem.status))(scope, receive, send)
        except ClientDisconnect:
            pass

    def _admit(self, connection: HTTPConnection, call: Call) -> Visitor | None:
        """None for the few paths that are open to anyone."""
        access, address = self._access, connection.client.host if connection.client else ""
        if not access.tokens.required:
            origins.check_host(connection.headers)
        origins.check_origin(connection.headers, call.is_page)
        offered = self._offered(connection, call) if call.need is not Need.NOTHING else None
        for digest in () if offered is None else offered or [""]:
            if holder := access.holder(digest):
                if call.need is not Need.STOP:
                    access.limits.spend((holder.name, address))
                return Visitor(holder, digest, address)
        access.limits.spend(("", address))
        if offered is None:
            return None
        if offered:
            raise NotSignedIn("the token is wrong, or was revoked")
        raise NotSignedIn("a token is needed, in the header Authorization: Bearer TOKEN")

    def _offered(self, connection: HTTPConnection, call: Call) -> list[str]:
        """The digests of the tokens that it came with."""
        scheme, _, token = connection.headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer":
            return [digest_of(token.strip())]
        for protocol in connection.scope.get("subprotocols", ()):
            if (token := protocol.removeprefix(_BEARER_PROTOCOL)) != protocol:
                # A subprotocol cannot hold every character, so a browser may percent-encode it.
                return [digest_of(token), digest_of(unquote(token))]
        query = connection.scope["query_string"].decode("latin-1")
        digest = call.method == "GET" and self._access.downloads.redeem(connection.cookies, call.path, query)
        return [digest] if digest else []

    async def _serve_request(
        self, visitor: Visitor, call: Call, connection: HTTPConnection, receive: Receive, send: Send
    ) -> None:
        access, holder = self._access, visitor.holder
        unnoted, before = access.audit.covers(call), None

        def note(status: int) -> None:
            nonlocal unnoted
            if unnoted:
                unnoted = False
                access.audit.note(holder.name, visitor.address, call, before, status)

        async def answer(message: Message) -> None:
            if message["type"] == "http.response.start":
                note(message["status"])
                headers = MutableHeaders(scope=message)
                headers.setdefault("cache-control", "no-store")
                headers.setdefault("x-content-type-options", "nosniff")
            await send(message)

        try:
            if call.need is Need.STOP:
                await self._app(connection.scope, _replay(b"", receive), answer)
                return
            rights.check_role(holder, call)
            with access.limits.request(visitor.client):
                async with access.limits.body(connection.headers, receive) as body:
                    call.body = parse_body(body)
                    if access.holder(visitor.digest) != holder:
                        raise NotSignedIn("the token was revoked")
                    rights.check_stimulation(holder, call, access.gateway)
                    before = access.audit.before(call) if unnoted else None
                    await self._app(connection.scope, _replay(body, receive), answer)
        except ClientDisconnect:
            raise
        except Exception as error:
            note(error.status if isinstance(error, Problem) else Problem.status)
            raise

    async def _serve_socket(self, visitor: Visitor, scope: Scope, receive: Receive, send: Send) -> None:
        serving = asyncio.ensure_future(self._app(scope, receive, send))
        try:
            while self._access.holder(visitor.digest) == visitor.holder:
                if (await asyncio.wait([serving], timeout=_RECHECK_S))[0]:
                    serving.result()
                    return
        finally:
            serving.cancel()
            await asyncio.wait([serving])
        with contextlib.suppress(OSError, RuntimeError):
            await send(
                {"type": "websocket.close", "code": _POLICY_VIOLATION, "reason": "the token was revoked"}
            )


def _replay(body: bytes, receive: Receive) -> Receive:
    waiting = [{"type": "http.request", "body": body, "more_body": False}]

    async def again() -> Message:
        return waiting.pop() if waiting else await receive()

    return again
