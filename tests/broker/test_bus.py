import asyncio
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

from broker import tether
from broker.bus import Bus
from broker.embedded import choose_port
from broker.endpoint import Endpoint, parse_endpoints
from broker.requests import Answers, Requests
from schemas.errors import Conflict, Invalid, NoAnswer
from schemas.frames import Command, Frame, new_id
from tests.support import needs
from tests.support.brokers import BOTH, free_port, running_broker
from tests.support.waiting import until, wait_for


class Pair:
    """One client that asks, and one that answers."""

    def __init__(self, endpoints):
        self.asker, self.answerer = Bus(endpoints, "asker"), Bus(endpoints, "answerer")
        self.requests, self.served = Requests(self.asker), []
        self.answers = Answers("answerer", lambda payload: self.answerer.publish("t/reply", payload))
        self.asker.subscribe("t/reply", lambda message: self.requests.on_reply(message, "answerer"))
        self.answerer.subscribe("t/command", self.serve)

    def serve(self, message):
        if self.answers.is_new(message.frame):
            self.served.append(message.frame.id)
            self.answers.give(message.frame, {"state": "active"})

    async def ask(self, timeout_s=20):
        return await self.requests.ask(
            "t/command", Frame(Command.WKP, "asker", "answerer", new_id()), timeout_s
        )


@pytest.mark.parametrize("kind", BOTH)
async def test_b3_round_trips_do_not_cluster_at_nagles_40_ms(kind, tmp_path):
    async with running_broker(tmp_path, kind) as (endpoint, _):
        pair, times_s = Pair([endpoint]), []
        async with pair.asker.running(), pair.answerer.running():
            await pair.ask()
            for _ in range(200):
                began_s = time.monotonic()
                # A frame just before the command is what makes Nagle's algorithm hold the command back.
                pair.asker.publish("t/other", b"x")
                await pair.ask()
                times_s.append(time.monotonic() - began_s)
            assert pair.asker._connection._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
    assert (np.abs(np.array(times_s) - 0.043) < 0.005).mean() < 0.1


@pytest.mark.parametrize("kind", BOTH)
async def test_b4_a_broker_that_restarts_with_no_memory_gets_everything_back(kind, tmp_path):
    async with running_broker(tmp_path, kind) as (endpoint, child):
        pair, retained = Pair([endpoint]), []
        pair.answerer.retain("t/info", Frame(Command.DTX, "answerer", "*", 1, {"kind": "x"}).encode())
        async with pair.asker.running(), pair.answerer.running():
            await pair.ask()
            child.process.kill()
            if kind == "embedded":
                await asyncio.to_thread(subprocess.run, ["rm", "-r", tmp_path / "store"], check=True)
            await until(lambda: not pair.asker.connected.is_set())
            assert await pair.ask() == {"state": "active"}
            late = Bus([endpoint], "late")
            late.subscribe("t/info", retained.append)
            async with late.running():
                await until(lambda: retained)
    assert retained[0].frame.argument == {"kind": "x"}
    assert len(pair.served) == 2


async def test_b6_a_cut_frame_is_counted_and_the_next_is_handled(tmp_path, caplog):
    async with running_broker(tmp_path) as (endpoint, _):
        pair = Pair([endpoint])
        async with pair.asker.running(), pair.answerer.running():
            await pair.ask()
            pair.asker.publish("t/command", Frame(Command.RST, "a", "b", 1).encode()[:-9])
            await pair.ask()
    assert (pair.answerer.malformed, len(pair.served)) == (1, 2)
    assert "malformed frame on t/command" in caplog.text


async def test_it_fails_over_to_the_next_broker(tmp_path):
    async with running_broker(tmp_path) as (endpoint, _):
        pair = Pair([Endpoint("127.0.0.1", free_port()), endpoint])
        async with pair.asker.running(), pair.answerer.running():
            await pair.ask()
    assert pair.asker.endpoint == endpoint


async def test_an_unreachable_broker_is_named_and_retried(caplog):
    pair = Pair([absent := Endpoint("127.0.0.1", free_port())])
    async with pair.asker.running():
        with pytest.raises(NoAnswer):
            await pair.ask(timeout_s=0.1)
        await until(lambda: "cannot reach a broker" in caplog.text)
    assert str(absent) in caplog.text and "refused" in pair.asker.error


@pytest.mark.parametrize("url", ["http://host", "mqtt://", "mqtt://host:99999", "mqtt://u:secret@host:x"])
def test_a_wrong_broker_url_is_refused_without_its_password(url):
    with pytest.raises(Invalid, match="mqtt://HOST:PORT") as refusal:
        parse_endpoints(url)
    assert "secret" not in refusal.value.detail


def test_a_busy_port_is_an_error_only_when_it_was_asked_for(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        monkeypatch.setattr("broker.embedded.DEFAULT_PORT", port := busy.getsockname()[1])
        assert choose_port("127.0.0.1", None) != port
        with pytest.raises(Conflict, match=f"port {port}: Address already in use"):
            choose_port("127.0.0.1", port)


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_the_broker_does_not_outlive_a_killed_parent(tmp_path):
    script = (
        "import asyncio, pathlib, sys\nfrom broker.embedded import EmbeddedBroker\nasync def main():\n"
        "    async with EmbeddedBroker(pathlib.Path(sys.argv[1]), '127.0.0.1', 0).running() as broker:\n"
        "        print(broker.child.process.pid, flush=True)\n        await asyncio.sleep(60)\n"
        "asyncio.run(main())"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script, tmp_path], stdout=subprocess.PIPE, cwd=needs.ROOT
    ) as parent:
        broker = psutil.Process(int(parent.stdout.readline()))
        assert broker.name() == "nats-server"
        parent.send_signal(signal.SIGKILL)
    wait_for(lambda: is_gone(broker))


def test_the_tether_of_other_systems_ends_its_child_when_its_input_closes():
    script = f"import runpy; runpy.run_path({tether.__file__!r})['watch'](['sleep', '60'])"
    with subprocess.Popen([sys.executable, "-I", "-c", script], stdin=subprocess.PIPE) as watcher:
        [child] = wait_for(psutil.Process(watcher.pid).children)
    wait_for(lambda: is_gone(child))


async def test_an_unforeseen_error_does_not_take_the_client_off_the_bus_for_good(tmp_path, caplog):
    async with running_broker(tmp_path) as (endpoint, _):
        answers = iter([None, [endpoint]])

        async def locate():
            return list(next(answers))

        async with Bus(locate, "it").running() as bus:
            await until(bus.connected.is_set)
    assert "starts again" in caplog.text


@pytest.mark.parametrize("kind", BOTH)
async def test_messages_of_every_length_arrive_whole_and_in_order(kind, tmp_path):
    """Around each size at which MQTT's length field grows, and more than a socket takes at once."""
    sizes = [*range(110, 135), *range(16_370, 16_390), *[900_000] * 8, 1]
    sent, got = [np.random.default_rng(size).bytes(size) for size in sizes], []
    async with running_broker(tmp_path, kind) as (endpoint, _):
        bus = Bus([endpoint], "it")
        bus._dispatch = lambda topic, payload, retained: got.append(payload)
        bus.subscribe("t/any", None)
        async with bus.running():
            await bus.connected.wait()
            assert all(bus.publish("t/any", payload) for payload in sent)
            await until(lambda: len(got) == len(sent))
    assert got == sent
