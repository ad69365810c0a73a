import asyncio
import re
import socket
import subprocess
import sys

import numpy as np
import pytest
import pyxdf

from bodybus import Client, Problem
from bodybus.client import Conflict, Denied, Invalid, Unknown, Unreachable
from bodybus.client.connection import find_url
from broker.access.tls import Tls
from broker.embedded import listening_socket
from gateway.access.tokens import Tokens
from gateway.app import create_app
from gateway.server import serving
from tests.support import needs
from tests.support.bench import parse_csv, running
from tests.support.waiting import until, wait_for

STUDY = """
[[device]]
name = "chest-1"
kind = "wedaq"
emulate = true
subject = "s01"

[[device]]
name = "ttl-1"
kind = "serial-trigger"
emulate = true
subject = "s01"
"""


@pytest.fixture(autouse=True)
def _clean_environment(monkeypatch):
    for name in ("URL", "HOST", "PORT", "TOKEN", "CA"):
        monkeypatch.delenv(f"BODYBUS_{name}", raising=False)


async def test_the_manual_s_script_runs_beside_a_user_s_own_modules(tmp_path):
    script = re.search(r"```python\n(.*?)```", (needs.ROOT / "docs/client.md").read_text(), re.DOTALL)[1]
    instant = "import sys, bodybus\nassert not {'httpx', 'numpy', 'bodybus.client'} & set(sys.modules)\n"
    folder = tmp_path / "mine"
    folder.mkdir()
    (folder / "ride.py").write_text(instant + script)
    for name in ("schemas", "gateway", "broker", "biosignals", "node_agents"):
        (folder / f"{name}.py").write_text("raise SystemExit('the client imported a module of the user')")
    async with running(tmp_path, STUDY) as bench:
        done = await asyncio.to_thread(
            subprocess.run,
            [sys.executable, "-Werror", "ride.py"],
            cwd=folder,
            env={"BODYBUS_URL": bench.url, "HTTP_PROXY": f"{bench.url}/not-a-proxy"},
            capture_output=True,
            text=True,
        )
        assert (done.returncode, done.stderr) == (0, "")
        assert done.stdout.endswith("uV\n0 samples lost\n")
        await until(lambda: bench.gateway.wiring.rule_view("on-peak")["counts"]["fired"])
        assert not (await bench.get("/stimulators/ttl-1"))["armed"]
    texts = [each["time_series"] for each in pyxdf.load_xdf(folder / "ride.xdf")[0]]
    assert any("sprint" in str(each) for each in texts if isinstance(each, list))


async def test_live_blocks_are_the_recorded_samples_and_problems_name_their_field(tmp_path):
    def use(client):
        with pytest.raises(Invalid) as caught:
            client.configure("chest-1", channels={1: {"gain": np.int64(7)}})
        problem = caught.value
        assert (problem.status, problem.field, problem.value) == (422, "channels.1.gain", 7)
        assert "12, 24" in problem.limit
        with pytest.raises(Unknown):
            client.device("chest-1?x")
        with pytest.raises(Invalid):
            client.remove_rule("../devices/ttl-1")
        with pytest.raises(Conflict, match="no recording"):
            client.mark("early")
        with pytest.raises(Invalid, match="channels 1 to 16"):
            client.blocks("chest-1/exg", [17])

        with pytest.raises(ZeroDivisionError), client.record("r", "s01") as recording:
            began_s = recording.details()["start_ns"] / 1e9
            with client.events("marker") as events, client.blocks("chest-1/exg", ["ch2", 1]) as blocks:
                told = client.mark("go")
                assert next(events).time_s == told["time_ns"] / 1e9
                block = next(each for each in blocks if each.times_s[0] > began_s + 0.2)
            raise ZeroDivisionError
        assert recording.details()["state"] == "stopped"
        _, rows = parse_csv(client.recording("r").csv("chest-1/exg", tmp_path / "r.csv").read_text())
        rows = rows[(rows[:, 1] >= block.index) & (rows[:, 1] < block.index + block.count)]
        np.testing.assert_allclose(block.values, rows[:, [3, 2]], atol=1e-4)
        np.testing.assert_allclose(block.times_s - began_s, rows[:, 0], atol=0.1)
        with pytest.raises(Invalid):
            recording.export("wav", tmp_path / "r.csv")
        assert (tmp_path / "r.csv").read_text().startswith("time_s") and not list(tmp_path.glob(".*partial"))

        blocks = client.blocks("chest-1/exg", buffer_s=0.1)
        first = next(blocks)
        already = blocks.dropped
        wait_for(lambda: blocks.dropped > already)
        later = next(each for each in blocks if each.gap)
        assert later.index > first.index + first.count
        return blocks

    async with running(tmp_path, STUDY) as bench:
        await bench.online()
        with Client(bench.url) as client, await asyncio.to_thread(use, client) as blocks:
            await bench.stop_gateway()
            with pytest.raises(Unreachable):
                await asyncio.to_thread(list, blocks)


async def test_a_token_and_a_ca_serve_both_requests_and_the_live_socket(tmp_path, monkeypatch):
    def use(url, ca):
        for options, refusal, words in (
            ({"token": "right"}, Problem, "is not trusted"),
            ({"token": "wrong", "verify": ca}, Denied, "token is wrong"),
        ):
            with Client(url, **options) as client:
                for call in (client.devices, client.events):
                    with pytest.raises(refusal, match=words):
                        call()
        for name, value in (("URL", url), ("TOKEN", "right"), ("CA", str(ca))):
            monkeypatch.setenv(f"BODYBUS_{name}", value)
        with Client() as client, client.events("stop") as events:
            client.stop()
            assert next(events).type == "stop"

    async with running(tmp_path, station=False) as bench:
        identity = Tls(wanted=True).for_http(bench.data_dir, "127.0.0.1")
        app = create_app(bench.gateway, Tokens(bench.data_dir, "right"))
        with listening_socket("127.0.0.1", 0) as listener:
            async with serving(app, listener, ssl_certfile=identity.certificate, ssl_keyfile=identity.key):
                await asyncio.to_thread(use, f"https://127.0.0.1:{listener.getsockname()[1]}", identity.ca)


def test_no_gateway_is_a_problem_that_says_what_to_do():
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with Client(f"127.0.0.1:{deaf.getsockname()[1]}") as client:
            for call in (client.devices, client.events, lambda: client.wait(timeout_s=0)):
                with pytest.raises(Unreachable, match="bodybus up"):
                    call()


@pytest.mark.parametrize(
    ("options", "field"),
    [
        ({"url": "mqtt://127.0.0.1"}, "url"),
        ({"url": "127.0.0.1:port"}, "url"),
        ({"token": "a\nb"}, "token"),
        ({"verify": "absent.pem"}, "verify"),
    ],
)
def test_a_wrong_option_is_named(options, field):
    with pytest.raises(Problem) as caught:
        Client(**options)
    assert caught.value.field == field


def test_what_is_given_wins_over_the_environment(monkeypatch):
    monkeypatch.setenv("BODYBUS_HOST", "::")
    monkeypatch.setenv("BODYBUS_PORT", "81")
    assert Client().url == "http://[::1]:81"
    monkeypatch.setenv("BODYBUS_URL", "http://lab:82/api/v1/")
    assert (Client().url, find_url(port=83)) == ("http://lab:82", "[::1]:83")
