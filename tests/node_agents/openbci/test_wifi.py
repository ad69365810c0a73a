import asyncio
import socket

import numpy as np
import pytest

from node_agents.devices.openbci import wifi
from node_agents.devices.openbci.http import request
from node_agents.devices.openbci.kind import CYTON, WEDAQ
from schemas.emulation import Faults
from schemas.errors import Invalid, NoAnswer, Refused, validate
from tests.support.openbci import rig, until


@pytest.mark.parametrize(
    ("kind", "config", "width"),
    [
        ("wedaq", {"sample_rate_hz": 2000}, 16),
        ("wedaq", {"sample_rate_hz": 2000, "transport": "udp", "redundancy": True}, 16),
        ("cyton", {"sample_rate_hz": 2000, "latency_us": 500}, 8),
    ],
)
async def test_every_count_arrives_exactly_in_each_run(kind, config, width):
    async with rig(kind, faults={"delay_ms": 2}) as r:
        await r.configure(**config)
        for count in (300, 20):
            await r.run(count)
            assert r.got().shape[1] == width and np.array_equal(r.got(), r.taken())
            assert r.counters == [index % 256 for index in range(len(r.counters))]
        assert (r.modulus, r.garbled, r.losses) == (256, [], [])


async def test_a_ring_that_lags_splits_every_batch_between_halves_and_harms_nothing():
    async with rig(options={"ring_lag": True}) as r:
        await r.configure()
        for _ in range(2):
            await r.run(20)
            assert np.array_equal(r.got(), r.taken()[:-1])


async def test_loss_and_stray_bytes_leave_whole_samples_under_their_own_counters():
    async with rig(faults={"loss": 0.05, "stray_per_s": 100}) as r:
        await r.configure(sample_rate_hz=2000)
        await r.run(400)
        indices = np.unwrap(r.counters, period=256).astype(int)
        assert np.array_equal(r.got(), r.taken()[indices])
        assert r.garbled and 0.8 < len(indices) / len(r.taken()) < 0.97


async def test_the_rate_goes_first_and_then_only_what_differs():
    async with rig() as r:
        sent = await r.configure(sample_rate_hz=1000, channels={"9": {"gain": 12}})
        assert sent[:3] == ["~~", "~4", "~~"] and [c for c in sent if c[0] == "x"] == ["xQ050101X"]
        assert {amplifier.lead_off for amplifier in r.firmware.amplifiers} == {"off"}
        assert await r.configure(channels={"1": {"label": "lead-ii", "type": "ecg"}}) == []
        assert await r.configure(channels={"2": {"lead_off": "p", "enabled": False}}) == [
            "x2160101X",
            "z210Z",
        ]
        await r.configure(sample_rate_hz=250)
        assert r.firmware.amplifiers == r.settings.amplifiers()
        channels = r.driver.streams(r.settings)["exg"].channels
        assert [(c.label, c.type) for c in channels[:2]] == [("lead-ii", "ecg"), ("ch2", "misc")]


async def test_a_board_that_another_client_left_streaming_is_stopped_and_set_afresh():
    async with rig() as r:
        await r.configure(channels={"3": {"gain": 1}}, test_signal="dc")
        await r.driver.start()
        await r.driver.close()
        await r.new_driver().connect()
        assert not r.firmware.streaming
        r.settings = None
        await r.configure()
        assert r.firmware.amplifiers == r.settings.amplifiers()


async def test_d3_a_board_that_ignores_the_rate_is_refused_with_both_rates():
    async with rig("cyton", options={"ignores_rate": True}) as r:
        with pytest.raises(Refused, match="set to 500 Hz, but runs at 250 Hz"):
            await r.configure(sample_rate_hz=500)
        await r.configure(sample_rate_hz=250)
        await r.run(2)


async def test_d4_the_scale_follows_the_gain():
    async with rig(signals=["sine"]) as r:
        for gain, microvolts in ((24, 22.35), (8, 67.06)):
            await r.configure(channels={"1": {"gain": gain}})
            stream = r.driver.streams(r.settings)["exg"]
            assert stream.physical(np.full((1, 16), 1000))[0, 0] == pytest.approx(microvolts, abs=0.005)
            await r.run(50)
            assert stream.column(r.got(), 0).max() == pytest.approx(100, abs=1)


async def test_latency_reaches_the_shield_on_either_transport():
    async with rig() as r:
        host, port = r.emulator.address.split(":")
        for transport, latency_us in (("tcp", 1000), ("tcp", 2000), ("udp", 3000), ("tcp", 3000)):
            await r.configure(transport=transport, latency_us=latency_us)
            assert (await request(host, int(port), "GET", "/latency")).text == str(latency_us)
        await r.run(5)
        assert not r.losses


async def test_a_dropped_link_is_reported_once_and_the_board_is_then_unreachable():
    async with rig() as r:
        await r.configure()
        r.emulator.link.faults = Faults(disconnect_every_s=0.1, disconnect_s=1000)
        await until(lambda: r.losses)
        await r.driver.close()
        with pytest.raises(NoAnswer, match=f"{r.emulator.address} cannot be reached"):
            await r.new_driver().connect()
        assert len(r.losses) == 1


async def test_only_the_board_may_connect_and_only_on_the_address_that_routes_to_it(monkeypatch):
    turned_away = []

    async def stranger_first(host, port, method, path, document=None):
        if path == "/tcp":
            reader, writer = await asyncio.open_connection(document["ip"], document["port"])
            turned_away.append(await reader.read())
            writer.close()
            with socket.socket() as spare:
                spare.bind(("127.0.0.3", document["port"]))  # It would be taken by a wildcard listener.
        return await request(host, port, method, path, document)

    monkeypatch.setattr(wifi, "request", stranger_first)
    async with rig(host="127.0.0.2") as r:
        await r.configure()
        await r.run(5)
        assert turned_away == [b""] and np.array_equal(r.got(), r.taken())


@pytest.mark.parametrize("reply", [b"220 mail\r\n", b"HTTP/1.0 200 OK\r\n\r\n<html>"])
async def test_another_kind_of_server_is_named_as_such(reply):
    async def serve(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(reply)
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        with pytest.raises(Refused, match="is not an OpenBCI WiFi Shield"):
            await wifi.WifiLink(f"127.0.0.1:{server.sockets[0].getsockname()[1]}", print).open()


async def test_a_channel_that_the_board_lacks_is_refused_before_anything_is_sent():
    async with rig("cyton") as r:
        with pytest.raises(Invalid, match=r"channels\.9: this board has channels 1 to 8"):
            await r.configure(sample_rate_hz=500, channels={"9": {}})
        assert r.firmware.rate_hz == 250


@pytest.mark.parametrize(
    ("config", "words"),
    [
        ({"channels": {"1": {"gain": 7}}}, "channels.1.gain = 7: must be 1, 2, 4, 6, 8, 12 or 24"),
        ({"channels": {"1": {"gain": True}}}, "channels.1.gain = true: must be 1, 2"),
        ({"channels": {"17": {}}}, "no channel 17"),
        ({"channels": {"1": {"label": "ch2"}}}, 'channels 1 and 2 are "ch2"'),
        ({"sample_rate_hz": 300}, "sample_rate_hz = 300: must be 250, 500"),
        ({"latency_us": 10}, "latency_us = 10"),
        ({"accelerometer": True, "pins": "analog"}, "share bytes"),
    ],
)
def test_wrong_settings_are_named(config, words):
    with pytest.raises(Invalid, match=words):
        validate(WEDAQ.settings, config)


def test_addresses():
    for address in ("10.0.0.7", "OpenBCI-1A2B.local", "localhost:8081"):
        WEDAQ.check_address(address)
    CYTON.check_address("/dev/ttyUSB0")
    for address in ("http://board", "board:0", "board:70000", "a b", "a..b", "::1", "/dev/ttyUSB0", "COM3"):
        with pytest.raises(Invalid, match="must be host or host:port"):
            WEDAQ.check_address(address)
