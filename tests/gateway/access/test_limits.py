import asyncio
import contextlib

import pytest
from websockets.exceptions import InvalidStatus

from gateway.access.limits import Limits, parse_body
from gateway.access.refusals import TooMany
from schemas import bounds
from schemas.errors import Invalid
from tests.support.guarded import ask, guarded, live


def test_nesting_is_allowed_up_to_its_limit():
    def nested(depth):
        return b'{"a":' * (depth - 1) + b'["[[[["]' + b"}" * (depth - 1)

    assert parse_body(nested(bounds.MAX_NESTING))
    for body in (nested(bounds.MAX_NESTING + 1), nested(100_000), nested(40).decode().encode("utf-16")):
        with pytest.raises(Invalid, match="at most 32 levels"):
            parse_body(body)


def test_a_flood_is_refused_and_other_clients_are_not():
    now_s = 0.0
    limits, flooding = Limits(lambda: now_s), ("vera", "a")
    for _ in range(bounds.MAX_REQUEST_BURST):
        limits.spend(flooding)
    with pytest.raises(TooMany, match="2000 requests a second"):
        limits.spend(flooding)
    limits.spend(("otto", "a"))
    limits.spend(("vera", "b"))
    now_s += 1
    for _ in range(bounds.MAX_REQUESTS_PER_S):
        limits.spend(flooding)
    with pytest.raises(TooMany):
        limits.spend(flooding)


async def test_each_limit_has_its_own_refusal(tmp_path, monkeypatch):
    async with guarded(tmp_path) as bench, contextlib.AsyncExitStack() as stack:
        token = {"Authorization": f"Bearer {bench.tokens['alma']}"}

        async def raw(head, body=b""):
            reader, writer = await asyncio.open_connection(*bench.url[7:].split(":"))
            stack.callback(writer.close)
            start = (
                f"POST /api/v1/subjects HTTP/1.1\r\nHost: a\r\nAuthorization: {token['Authorization']}\r\n"
            )
            writer.write(f"{start}{head}".encode() + body)
            return int((await reader.readline()).split()[1])

        assert await raw(f"Content-Length: {1 << 40}\r\n\r\n") == 413
        assert await raw("Transfer-Encoding: chunked\r\n\r\nffffff\r\n", b" " * (1 << 20 | 1)) == 413
        assert await raw("X: ", b"a" * (bounds.MAX_HEADER_BYTES + 1)) == 431
        assert await raw("X: ", b"a" * bounds.MAX_HEADER_BYTES + b"\r\n\r\n") == 431
        too_large = await bench.post("/subjects", {"name": "a" * (1 << 20)}, 413)
        assert too_large["errors"][0]["limit"] == "must be at most 1048576 bytes"
        assert (await bench.http.post("/subjects", content=b"[" * 500_000)).status_code == 422
        with monkeypatch.context() as patch:
            patch.setattr(bounds, "MAX_BODY_WAIT_S", 0.05)
            assert await raw("Content-Length: 10\r\n\r\n{") == 408
        monkeypatch.setattr(bounds, "MAX_HELD_BODY_BYTES", 100)
        await bench.post("/subjects", {"name": "s01", "label": "a" * 100}, 429)
        for number in range(20):
            await bench.post("/subjects", {"name": f"s{number}"}, 201)

        monkeypatch.setattr(bounds, "MAX_CLIENT_SOCKETS", 2)
        monkeypatch.setattr(bounds, "MAX_SOCKETS", 3)
        for name, taken in (("alma", 2), ("vera", 1)):
            headers = {"Authorization": f"Bearer {bench.tokens[name]}"}
            for _ in range(taken):
                await stack.enter_async_context(live(bench, additional_headers=headers))
            with pytest.raises(InvalidStatus, match="429"):
                await live(bench, additional_headers=headers)

        monkeypatch.setattr(bounds, "MAX_REQUESTS_PER_S", 0)
        monkeypatch.setattr(bounds, "MAX_REQUEST_BURST", 2)
        guesses = [await ask(bench, "guess", "GET", "/devices") for _ in range(3)]
        assert [each.status_code for each in guesses] == [401, 401, 429]
        assert guesses[-1].headers["retry-after"] == "1"
        assert (await ask(bench, "otto", "GET", "/devices")).status_code == 200
