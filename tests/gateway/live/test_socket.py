import asyncio
import json
import socket

import numpy as np
from websockets.asyncio.client import connect

from bodybus import Client
from gateway.live import reader
from gateway.workers.worker import Worker
from schemas.streams import Block, Channel, Stream
from tests.support.bench import parse_csv, running
from tests.support.waiting import until

BOARD = '[[device]]\nname = "chest"\nkind = "wedaq"\nemulate = true\n'
ANALYZER = """
[[device]]
name = "node"
kind = "penn-analyzer"
emulate = { signals = ["flat", "sine"] }
config = { mode = "compressed", sample_rate_hz = 2000, channel_count = 2, measurements = 128 }
"""


def live(bench, **options):
    return connect(f"ws{bench.url[4:]}/api/v1/live", proxy=None, max_size=None, close_timeout=0.1, **options)


async def next_of(link, *kinds):
    async for message in link:
        if isinstance(message, bytes):
            message = message[4 : 4 + int.from_bytes(message[:4], "little")]
        if (told := json.loads(message))["type"] in kinds:
            return told
    raise AssertionError("the socket closed")


async def ask(link, **fields):
    await link.send(json.dumps({"type": "subscribe", **fields}))
    return await next_of(link, "subscribed", "unsubscribed", "error")


async def test_subscriptions_change_and_bad_ones_are_refused_without_closing(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "MAX_SUBSCRIPTIONS", 2)
    async with running(tmp_path, BOARD) as bench:
        await bench.online()
        listeners = bench.gateway.hub.blocks._listeners
        async with live(bench, subprotocols=["bodybus"]) as link:
            tick = await next_of(link, "tick")
            assert link.subprotocol == "bodybus"
            assert 0 <= bench.gateway.clock.now_ns() - tick["time_ns"] < 60e9
            for junk in ("[", "[]", b"\0", '{"type": "dance"}', '{"type": "subscribe", "id": "\\ud800"}'):
                await link.send(junk)
                assert (await next_of(link, "error"))["problem"]["status"] == 422
            assert (await ask(link, id="a", stream="nobody/exg"))["problem"]["status"] == 404
            assert (await ask(link, id="a", feature="none"))["problem"]["status"] == 404
            assert "chest/exg" in (await ask(link, id="a", stream="chest/eeg"))["problem"]["detail"]
            refused = await ask(link, id="a", stream="chest/exg", reconstruct=True)
            assert "compressed" in refused["problem"]["detail"]

            await ask(link, id="a", stream="chest/exg")
            assert len((await next_of(link, "samples"))["labels"]) == 16
            await ask(link, id="a", stream="chest/exg", channels=[2], points_per_s=50)
            assert (await ask(link, id="a", stream="chest/exg", channels=[99]))["type"] == "error"
            thinned = await next_of(link, "samples")
            assert (thinned["labels"], thinned["count"]) == (["ch2"], 10 * thinned["rows"])

            await ask(link, id="b", events=["recording"])
            assert "at most 2" in (await ask(link, id="c", events=True))["problem"]["detail"]
            await ask(link, type="unsubscribe", id="a")
            await bench.record()
            assert (await next_of(link, "samples", "event"))["event"]["state"] == "recording"
        await until(lambda: bench.gateway.hub.blocks._listeners == listeners)


async def test_a_reader_that_stalls_skips_to_the_newest_is_told_and_holds_up_nobody(tmp_path):
    stream = Stream(rate_hz=20_000, channels=tuple(Channel(label=f"c{n}") for n in range(64)))
    counts, sent = np.zeros((1000, 64), np.int32), 0
    async with running(tmp_path, BOARD, station=False) as bench:
        narrow = socket.socket()
        narrow.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 16)
        narrow.connect(("127.0.0.1", int(bench.url.rpartition(":")[2])))
        async with live(bench, sock=narrow, max_queue=1) as slow, live(bench) as quick:
            await ask(slow, id="a", stream="chest/exg")
            await ask(quick, id="a", stream="chest/exg", channels=[1])

            async def send_and_hear(blocks):
                nonlocal sent
                for _ in range(blocks):
                    bench.gateway.hub.blocks.emit(
                        "chest", Block("exg", stream, sent, counts, true_rate_hz=2e4)
                    )
                    sent += len(counts)
                owed = blocks * len(counts)
                while owed:
                    owed -= (await next_of(quick, "samples", "dropped"))["count"]

            # More than any socket's buffers hold, then more until the oldest that waits is too old.
            for _ in range(10):
                await send_and_hear(4)
            await asyncio.sleep(2.1)
            await send_and_hear(1)
            counted = {"samples": 0, "dropped": 0}
            while sum(counted.values()) < sent:
                told = await next_of(slow, *counted)
                counted[told["type"]] += told["count"]
                assert told["type"] == "dropped" or told["index"] + told["count"] == sum(counted.values())
            assert counted["dropped"] > 0 and sum(counted.values()) == sent


async def test_a_compressed_stream_is_reconstructed_live_and_from_its_recording_alike(tmp_path):
    def watch(url):
        with Client(url) as client, client.blocks("node/compressed", [2], reconstruct=True) as blocks:
            with client.record("sine") as recording:
                # The first may be from before the recording, and the 0.5 Hz high-pass takes 2 s to settle.
                began_s = recording.details()["start_ns"] / 1e9
                block = next(each for each in blocks if each.times_s[0] > began_s and each.index >= 4096)
            return began_s, block, recording.csv("node/compressed", tmp_path / "x.csv", reconstruct=True)

    async with running(tmp_path, ANALYZER) as bench:
        await bench.online()
        began_s, block, path = await asyncio.to_thread(watch, bench.url)
    header, rows = parse_csv(path.read_text())
    assert (header[2:], block.labels, block.rate_hz) == (["ch1", "ch2"], ["ch2"], 2000)
    rows = rows[(rows[:, 1] >= block.index) & (rows[:, 1] < block.index + block.count)]
    np.testing.assert_allclose(block["ch2"], rows[:, 3], atol=1e-3)
    np.testing.assert_allclose(block.times_s - began_s, rows[:, 0], atol=0.1)
    angles = 2 * np.pi * 10 * np.arange(block.count) / 2000
    fit, residual, *_ = np.linalg.lstsq(np.c_[np.sin(angles), np.cos(angles)], block["ch2"])
    assert abs(np.hypot(*fit) - 100) < 5 and np.sqrt(residual[0] / block.count) < 5


async def test_a_device_that_a_worker_has_can_be_watched(tmp_path):
    study = f'{BOARD}subject = "s01"\n[[feature]]\nname = "lead"\ndetector = "level"\nsource = "chest/exg"'
    async with running(tmp_path, study) as bench, Worker("one", [bench.endpoint], bench.data_dir).running():
        await until(lambda: bench.gateway.registry.find("chest").worker)
        async with live(bench) as link, asyncio.timeout(60):
            await ask(link, id="a", feature="lead")
            while np.diff((told := await next_of(link, "feature"))["offsets_s"]).min(initial=1) > 0.003:
                pass
            assert told["unit"] == "uV"
            await ask(link, id="a", stream="chest/exg")
            assert (await next_of(link, "samples"))["rate_hz"] == 500
