import asyncio
import json
import logging
import re
import stat

import pytest
from websockets.exceptions import ConnectionClosedError, InvalidStatus

from gateway.access.downloads import LIFE_S, Downloads
from gateway.access.tokens import OWNER, Holder, Tokens, digest_of
from schemas.errors import Conflict, Invalid, Unavailable
from tests.support.bench import running
from tests.support.guarded import ask, guarded, live


async def socket_status(bench, **options):
    try:
        async with live(bench, **options):
            return 101
    except InvalidStatus as refusal:
        return refusal.response.status_code


async def test_on_loopback_it_just_works_and_other_sites_can_do_nothing(tmp_path, caplog):
    async with running(tmp_path, station=False) as bench:
        port = bench.url.rsplit(":", 1)[1]
        assert await bench.get("/whoami") == {"name": "local", "role": "operator", "may_arm": True}
        for headers in (
            {"Origin": bench.url, "Sec-Fetch-Site": "same-origin"},
            {"Host": f"localhost:{port}", "Origin": f"http://localhost:{port}"},
            {"Host": f"[::1]:{port}"},
            {"Authorization": "Bearer left-over"},
        ):
            assert (await bench.http.post("/stop", headers=headers)).status_code == 200, headers
        for headers in (
            {"Host": f"other.example:{port}"},
            {"Host": f"other.example:{port}", "Origin": f"http://other.example:{port}"},
            {"Host": "127.0.0.1.other.example"},
            {"Host": "other.example@127.0.0.1"},
            {"Origin": "http://other.example"},
            {"Origin": "http://127.0.0.1:1"},
            {"Origin": "null"},
            {"Sec-Fetch-Site": "cross-site"},
            {"Sec-Fetch-Site": "same-site", "Sec-Fetch-Dest": "document"},
        ):
            for method, path in (("GET", "/devices"), ("POST", "/subjects"), ("OPTIONS", "/stop")):
                response = await bench.http.request(method, path, json={"name": "s01"}, headers=headers)
                assert response.status_code == 403, headers
                assert response.headers["content-type"] == "application/problem+json"
        assert await bench.get("/subjects") == []
        link = {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}
        assert (await bench.http.get(bench.url, headers=link)).status_code != 403
        assert await socket_status(bench, origin=bench.url) == 101
        assert await socket_status(bench, origin="http://other.example") == 403
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        writer.write(
            b"GET /api/v1/live HTTP/1.1\r\nHost: other.example\r\n"
            b"Upgrade: websocket\r\nConnection: Upgrade\r\n"
            b"Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\nSec-WebSocket-Version: 13\r\n\r\n"
        )
        assert b" 403 " in await reader.readline()
        writer.close()
        await bench.post("/tokens", {"name": "lock-out"}, 409)
    assert not [record for record in caplog.records if record.levelno >= logging.ERROR]


async def test_every_route_needs_a_token_and_a_viewer_changes_nothing(tmp_path):
    async with guarded(tmp_path) as bench:
        document = (await ask(bench, "vera", "GET", "//openapi.json")).json()
        assert document["security"] == [{"token": []}]
        routes = [(method.upper(), path) for path, each in document["paths"].items() for method in each]
        open_to_all, open_to_viewers = [], []
        for method, template in [
            *routes,
            ("GET", "/metrics"),
            ("GET", "/docs"),
            ("GET", "/openapi.json"),
            ("PUT", "/new"),
        ]:
            path = "/" + re.sub("{.*?}", "x", template)
            if (await ask(bench, None, method, path)).status_code != 401:
                open_to_all.append(template)
            if method != "GET" and (await ask(bench, "vera", method, path)).status_code != 403:
                open_to_viewers.append(template.rsplit("/", 1)[1])
        assert open_to_all == ["/api/v1/health"]
        assert sorted(open_to_viewers) == ["disarm", "downloads", "dry-run", "preview", "stop"]
        for path in ("//", "//?docs", "//console/app.js"):
            assert (await ask(bench, None, "GET", path)).status_code != 401
        assert (await ask(bench, None, "GET", "//console/%2e%2e/api/v1/devices")).status_code == 404
        for who, path in (("vera", "/audit"), ("vera", "/tokens"), ("otto", "/tokens")):
            assert (await ask(bench, who, "GET", path)).status_code == 403
        refusal = await ask(bench, "wrong", "GET", "/devices")
        assert (refusal.status_code, refusal.headers["www-authenticate"][:6]) == (401, "Bearer")
        assert "wrong," in refusal.text
        token = bench.tokens["alma"]
        assert (
            await ask(bench, None, "GET", f"/devices?token={token}&access_token={token}")
        ).status_code == 401
        assert await socket_status(bench, query=f"?token={token}") == 401
        assert (await ask(bench, "alma", "GET", "/devices", headers={"Host": "lab-pc"})).status_code == 200
        assert (
            await ask(bench, "alma", "GET", "/devices", headers={"Origin": "http://x"})
        ).status_code == 403


async def test_a_revoked_token_loses_its_requests_sockets_and_downloads(tmp_path, caplog):
    caplog.set_level(logging.DEBUG, "gateway")
    caplog.set_level(logging.INFO, "uvicorn")
    async with guarded(tmp_path) as bench:
        token = (await bench.post("/tokens", {"name": "wall"}, 201))["token"]
        await bench.post("/tokens", {"name": "wall"}, 409)
        await bench.post("/tokens", {"name": "odd", "role": "viewer", "may_arm": True}, 422)
        whoami = await ask(bench, token, "GET", "/whoami")
        assert whoami.json() == {"name": "wall", "role": "viewer", "may_arm": False}
        await ask(bench, token, "POST", "/downloads", {"path": "/api/v1/subjects"})
        async with (
            live(bench, subprotocols=["bodybus", f"bearer.{token}"]) as browser,
            live(bench, additional_headers={"Authorization": f"Bearer {bench.tokens['vera']}"}) as program,
        ):
            assert browser.subprotocol == "bodybus"
            await bench.call("DELETE", "/tokens/wall", status=204)
            Tokens(bench.data_dir).revoke("vera")  # As `bodybus token revoke` does.
            for socket in (browser, program):
                with pytest.raises(ConnectionClosedError, match="1008"):
                    async for message in socket:
                        assert json.loads(message)["type"] == "tick"
        for who in (token, "vera", None):
            assert (await ask(bench, who, "GET", "/subjects")).status_code == 401
        assert [each["name"] for each in await bench.get("/tokens")] == ["otto", "alma"]
        for name in ("otto", "alma"):
            await bench.call("DELETE", f"/tokens/{name}")
        assert (await ask(bench, None, "GET", "/subjects")).status_code == 401
    kept = b"".join(path.read_bytes() for path in bench.data_dir.rglob("*") if path.is_file())
    for secret in (token, *bench.tokens.values()):
        assert secret.encode() not in kept
        assert secret not in caplog.text
    assert stat.S_IMODE((bench.data_dir / "access/tokens.json").stat().st_mode) == 0o600


async def test_a_download_cookie_is_good_for_one_get_of_one_path(tmp_path):
    async with guarded(tmp_path) as bench:
        given = await ask(bench, "vera", "POST", "/downloads", {"path": "/api/v1/subjects?a=1"})
        assert {"HttpOnly", "SameSite=strict", "Path=/api/v1/subjects"} <= set(
            given.headers["set-cookie"].split("; ")
        )
        cookie = {"Cookie": given.headers["set-cookie"].split(";")[0]}
        tries = ("GET /devices?a=1", "GET /subjects?a=2", "POST /subjects?a=1", *["GET /subjects?a=1"] * 2)
        statuses = [(await ask(bench, None, *each.split(), headers=cookie)).status_code for each in tries]
        assert statuses == [401, 401, 401, 200, 401]
        await ask(bench, "vera", "POST", "/downloads", {"path": "/api/v1/audit"})
        assert (await ask(bench, None, "GET", "/audit")).status_code == 403
        await bench.post("/downloads", {"path": "/a; Domain=other.example"}, 422)


def test_a_download_cookie_expires():
    now_s = 0
    downloads = Downloads(lambda: now_s)
    value = downloads.issue("/a", "digest")
    now_s += LIFE_S + 1
    assert downloads.redeem({"any": value}, "/a", "") is None


def test_a_token_is_made_once_for_an_exposed_gateway_and_loopback_stays_open(tmp_path):
    assert Tokens(tmp_path).make_first() is None
    assert Tokens(tmp_path, "given-on-the-command-line", exposed=True).make_first() is None
    token = Tokens(tmp_path, exposed=True).make_first()
    again = Tokens(tmp_path, exposed=True)
    assert again.make_first() is None
    assert again.holder(digest_of(token)).may_arm
    on_loopback = Tokens(tmp_path)
    assert not on_loopback.required
    again.add(Holder(name="vera"))
    assert on_loopback.required


def test_a_revoked_token_option_does_not_come_back_with_a_restart(tmp_path):
    tokens = Tokens(tmp_path, "given")
    assert tokens.holder(digest_of("given")) == OWNER
    with pytest.raises(Conflict, match="reserved"):
        tokens.add(OWNER)
    tokens.revoke("owner")
    assert tokens.holder(digest_of("given")) is None
    with pytest.raises(Invalid, match="revoked"):
        Tokens(tmp_path, "given")


def test_a_damaged_token_file_opens_nothing(tmp_path):
    tokens = Tokens(tmp_path)
    token = tokens.add(Holder(name="vera"))
    assert tokens.required
    (tmp_path / "access/tokens.json").write_text("{")
    assert tokens.holder(digest_of(token)).name == "vera"
    with pytest.raises(Unavailable, match=r"tokens\.json"):
        Tokens(tmp_path)
