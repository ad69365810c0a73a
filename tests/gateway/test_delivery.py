"""No sample lost, and one clock: through the real broker."""

import asyncio
import contextlib
import time

import numpy as np
import pytest

from biosignals.recording.reader import Recording
from node_agents.clock import StationClock
from schemas import topics
from schemas.emulation import Faults
from tests.support.bench import running
from tests.support.blocks import block_of, payload_of, stream_of
from tests.support.waiting import until

QUIET = '[[device]]\nname = "it"\nkind = "wedaq"\nemulate = true\nautostart = false\n'
BOARD = '[[device]]\nname = "{}"\nkind = "wedaq"\nemulate = {{ signals = ["clock"] }}\n'
STREAM = stream_of(100_000)


@contextlib.contextmanager
def cut_off(station):
    """Nothing that it publishes arrives."""
    station.bus.publish = lambda *_, **__: False
    try:
        yield
    finally:
        del station.bus.publish


def counting(bench, number):
    start_ns = bench.gateway.recordings.running[0].start_ns
    return block_of(STREAM, number, [number], start_ns)


def values_in(bench, recording):
    read = Recording(bench.file_of(recording))
    return np.concatenate([each.counts[:, 0] for each in read.read(read.tracks[0])]).tolist()


async def test_t4_stop_start_start_and_blocks_out_of_order(tmp_path):
    async with running(tmp_path, QUIET) as bench:
        await bench.online()
        recording = await bench.record()
        for command in ("RST", "RST"):
            await bench.post("/devices/it/commands", {"command": command})
        for number in (1, 2, 2, 4, 3):
            payload = payload_of(
                counting(bench, number), 1000 + number, epoch=bench.agent("it").outbox.spool.epoch
            )
            bench.stations["local"].bus.publish(topics.device("it", "data"), payload)
        await until(lambda: bench.tally("it").received == 4)
        report = (await bench.post(f"{recording}/stop"))["integrity"]["streams"]["it/exg"]
        assert values_in(bench, recording) == [1, 2, 3, 4]
        assert (report["received"], report["duplicate"], report["lost"]) == (4, 1, 0)


async def test_b2_a_small_broker_queue_and_a_paused_recorder_lose_nothing(tmp_path, monkeypatch):
    async with running(
        tmp_path, QUIET, broker="mosquitto", broker_settings="max_queued_messages 10\n"
    ) as bench:
        await bench.online()
        recording, recorder = await bench.record(), bench.gateway.recordings.recorder
        # Room for about ten blocks, while the recorder's thread is held up.
        monkeypatch.setattr("gateway.recordings.recorder._QUEUE_BYTES", 4000)
        paused = asyncio.create_task(recorder.call(lambda: time.sleep(1)))
        for number in range(100):
            bench.agent("it").outbox.block(counting(bench, number))
        await paused
        await until(lambda: not bench.agent("it").outbox.spool.held, 60)
        report = (await bench.post(f"{recording}/stop"))["integrity"]
        assert values_in(bench, recording) == list(range(100))
        assert report["streams"]["it/exg"]["resent"] > 50


async def test_b5_70_000_blocks_while_offline_are_all_delivered(tmp_path):
    async with running(tmp_path, QUIET) as bench:
        await bench.online()
        recording, outbox = await bench.record(), bench.agent("it").outbox
        with cut_off(bench.stations["local"]):
            for number in range(70_000):
                outbox.block(counting(bench, number))
                if number % 1000 == 0:
                    await asyncio.sleep(0)
        await until(lambda: not outbox.spool.held, 140)
        report = (await bench.post(f"{recording}/stop"))["integrity"]["streams"]["it/exg"]
        assert (report["received"], report["resent"], report["lost"], report["pending"]) == (
            70_000,
            70_000,
            0,
            0,
        )


async def test_a_restarted_gateway_carries_the_recording_on_and_resent_data_fires_nothing(tmp_path):
    study = (
        BOARD.format("it").replace("clock", "sine")
        + '[[feature]]\nname = "f"\ndetector = "level"\nsource = "it/exg"'
    )
    async with running(tmp_path, study) as bench:
        await bench.online()
        middle = await until(
            lambda: [
                each.stream.column(each.counts, 0).mean() for each in bench.gateway.registry.find("it").recent
            ]
        )
        rule = {
            "name": "r",
            "when": {"feature": "f", "above": float(middle[0])},
            "then": {"marker": "up"},
            "max_age_s": 3,
        }
        await bench.post("/rules", rule)
        recording = await bench.record()
        await bench.post(f"{recording}/phases", {"label": "work"})
        await bench.more_samples("it", 200)
        await bench.stop_gateway()
        ends = bench.agent("it").outbox.spool.ends
        away_from = ends["exg"][0]
        await until(lambda: ends["exg"][0] > away_from + 500)
        away_to = ends["exg"][0]
        await bench.start_gateway()
        assert (await bench.get(recording))["phases"][0]["label"] == "work"
        await until(lambda: bench.tally("it").received - bench.tally("it").resent > 200)
        report = (await bench.post(f"{recording}/stop"))["integrity"]
        _, rows = await bench.csv(recording, "it")
        causes = [
            each["cause"]["index"] for each in Recording(bench.file_of(recording)).events if "cause" in each
        ]
    stream = report["streams"]["it/exg"]
    assert (report["complete"], stream["lost"], stream["received"]) == (True, 0, len(rows))
    assert stream["resent"] >= away_to - away_from
    np.testing.assert_array_equal(np.diff(rows[:, 1]), 1)
    assert min(causes) < away_from and max(causes) > away_to
    assert not [index for index in causes if away_from <= index < away_to]


async def test_what_arrives_after_the_stop_is_still_added(tmp_path):
    async with running(tmp_path, BOARD.format("it")) as bench:
        await bench.online()
        recording = await bench.record()
        await bench.more_samples("it", 100)
        with cut_off(bench.stations["local"]):
            await until(lambda: not bench.gateway.registry.find("it").online)
            await bench.gateway.closing.stop(bench.gateway.recordings.running[0], wait_s=0.1)
            early = await bench.get(recording)
        assert (early["complete"], early["integrity"]["owed_by"], early["integrity"]["lost"]) == (
            False,
            ["it"],
            0,
        )
        assert early["integrity"]["pending"] > 1000

        async def complete():
            return (details := await bench.get(recording))["complete"] and details

        late = await until(complete)
        assert (late["integrity"]["lost"], late["integrity"]["pending"]) == (0, 0)
        assert late["integrity"]["received"] == pytest.approx(late["duration_s"] * 500, abs=15)
        read = Recording(bench.file_of(recording))
        assert (read.finished, read.tracks[0].samples) == (True, late["integrity"]["received"])


async def test_a_spool_that_overflows_reports_the_span_it_gave_up(tmp_path):
    async with running(tmp_path, BOARD.format("it") + "spool_mb = 0.03") as bench:
        await bench.online()
        recording = await bench.record()
        await bench.more_samples("it", 100)
        with cut_off(bench.stations["local"]):
            ends, start = bench.agent("it").outbox.spool.ends, bench.tally("it").received
            await until(lambda: ends["exg"][0] > start + 800)
        await bench.more_samples("it", 600)
        report = (await bench.post(f"{recording}/stop"))["integrity"]["streams"]["it/exg"]
        _, rows = await bench.csv(recording, "it")
        assert "spool" in [alert["kind"] for alert in await bench.get("/alerts")]
        assert (await bench.get("/devices/it"))["streams"]["exg"]["lost_by_place"] == report["lost_by_place"]
    absent = sorted(set(range(int(rows[0, 1]), int(rows[-1, 1]))) - set(rows[:, 1]))
    assert [index for gap in report["gaps"] for index in range(gap["start"], gap["end"])] == absent
    assert report["lost_by_place"] == {"spool": len(absent)} and absent


async def test_a_device_that_is_gone_at_the_stop_has_its_tail_counted(tmp_path):
    async with running(tmp_path, BOARD.format("it")) as bench:
        await bench.online()
        recording = await bench.record()
        await bench.more_samples("it", 100)
        bench.emulator("it").link.faults = Faults(disconnect_every_s=0.1, disconnect_s=1e6)
        await until(lambda: not bench.gateway.registry.find("it").online)
        await asyncio.sleep(0.2)
        details = await bench.post(f"{recording}/stop")
    stream = details["integrity"]["streams"]["it/exg"]
    assert [(gap["place"], gap["estimated"]) for gap in stream["gaps"]] == [("radio", True)]
    assert stream["received"] + stream["lost"] == pytest.approx(details["duration_s"] * 500, abs=15)


async def test_markers_are_on_the_same_clock_and_may_carry_their_own_time(tmp_path):
    async with running(tmp_path, BOARD.format("it") + 'subject = "s01"') as bench:
        await bench.online()
        recording = await bench.record()
        await bench.more_samples("it", 300)
        before_s = time.monotonic()
        now = await bench.post(f"{recording}/markers", {"label": "now"})
        after_s = time.monotonic()
        await bench.post(f"{recording}/markers", {"label": "開始", "time_s": 0.25, "subject": "s01"})
        await bench.post(f"{recording}/markers", {"label": "x", "age_s": 500}, 422)
        await bench.post(f"{recording}/markers", {"label": "x", "subject": "s99"}, 422)
        await bench.more_samples("it", 100)
        await bench.post(f"{recording}/stop")
        await bench.post(f"{recording}/stop", None, 409)
        await bench.post(f"{recording}/markers", {"label": "x"}, 409)
        _, rows = await bench.csv(recording, "it")
        markers = [each for each in Recording(bench.file_of(recording)).events if each["type"] == "marker"]
    assert sorted((each["label"], each["time_s"], each["subject"]) for each in markers) == [
        ("now", now["time_s"], None),
        ("開始", 0.25, "s01"),
    ]
    marked_s = now["time_s"] - errors_s(rows, before_s - now["time_s"]).mean() + before_s - now["time_s"]
    assert before_s - 0.003 < marked_s < after_s + 0.003


def errors_s(rows, start_s):
    """Each row's time, less the time that its `clock` signal tells. `start_s` is the recording's start."""
    return (rows[:, 0] + start_s - rows[:, 2] / 1000 + 5) % 10 - 5


@pytest.mark.calm
async def test_drifting_jittery_devices_on_clocks_hours_apart_align_within_1_ms(tmp_path):
    faulty = (
        '[[device]]\nname = "{}"\nkind = "wedaq"\nlatency_ms = {}\nconfig = {{ sample_rate_hz = 1000 }}\n'
    )
    faulty += (
        'emulate = {{ signals = ["clock"], faults = {{ drift_ppm = {}, jitter_ms = 20, delay_ms = {} }} }}\n'
    )
    study = (
        faulty.format("fast", 0, 150, 0)
        + faulty.format("slow", 0, -150, 0)
        + faulty.format("late", 30, 0, 30)
    )
    async with running(tmp_path, study, station=False) as bench:
        for name, hours in (("fast", 5), ("slow", 19), ("late", 0)):
            clock = StationClock(lambda hours=hours: time.monotonic_ns() + hours * 3600 * 10**9, name)
            await bench.start_station(name, [name], clock=clock)
        await bench.online()
        recording = await bench.record()
        start_s = time.monotonic() - (await bench.get(recording))["duration_s"]
        await bench.more_samples("slow", 30_000)
        await bench.post(f"{recording}/stop")
        errors = {
            name: errors_s((await bench.csv(recording, name))[1], start_s)
            for name in ("fast", "slow", "late")
        }
        segments = {track.device: track.segments for track in Recording(bench.file_of(recording)).tracks}
        live = (await bench.get("/devices/fast"))["streams"]["exg"]
    for end in (0, -1):
        assert np.ptp([error[end] for error in errors.values()]) < 1e-3, errors
    assert [len(each) for each in segments.values()] == [1, 1, 1]
    assert segments["fast"][0].true_rate_hz == pytest.approx(1000.15, abs=0.04)
    assert segments["slow"][0].true_rate_hz == pytest.approx(999.85, abs=0.04)
    assert abs(live["true_rate_hz"] / 1000.15 - 1) * 1e6 < max(live["rate_error_ppm"], 50)


def test_t7_the_gateways_clock_ignores_a_wall_clock_that_steps_back(tmp_path, monkeypatch):
    from gateway.clock import GatewayClock
    from gateway.store import Store

    with contextlib.closing(Store(tmp_path / "state")) as store:
        times_ns = [(clock := GatewayClock(store)).now_ns()]
        wall_ns = time.time_ns() - 3600 * 10**9
        monkeypatch.setattr(time, "time_ns", lambda: wall_ns)
        times_ns += [clock.now_ns(), GatewayClock(store).now_ns()]
        monkeypatch.setattr("gateway.clock.clock_id", lambda: "after a reboot")
        times_ns.append(GatewayClock(store).now_ns())
    assert ((np.diff(times_ns) > 0) & (np.diff(times_ns) < 60e9)).all()


async def test_an_agent_that_is_stopped_in_mid_recording_leaves_reported_gaps(tmp_path):
    async with running(tmp_path, BOARD.format("it")) as bench:
        await bench.online()
        recording = await bench.record()
        await bench.more_samples("it", 100)
        await bench.stop_station()
        await bench.start_station()
        await bench.more_samples("it", 100)
        await bench.stop_station()
        details = await bench.post(f"{recording}/stop")
    stream = details["integrity"]["streams"]["it/exg"]
    assert (details["complete"], [gap["place"] for gap in stream["gaps"]]) == (True, ["agent", "agent"])
    assert stream["received"] + stream["lost"] == pytest.approx(details["duration_s"] * 500, abs=50)
