import asyncio
from collections import deque

import numpy as np
import pytest

from node_agents.ble import uuids
from node_agents.devices.earbud import codec
from node_agents.devices.earbud.on_board import OnBoardTest
from node_agents.devices.earbud.settings import EarbudSettings, run_time_h
from node_agents.emulation.base import Setup
from node_agents.emulation.body import make_source
from schemas.emulation import Faults
from schemas.errors import Conflict, Invalid, Refused, validate
from tests.support.ble import paired, until


def test_vectors():
    packet = b"\x55" + bytes.fromhex("0003e8 fffc18 05 2a 800000 7fffff 06 00") * 15 + b"\xaa"
    samples = codec.decode_samples(packet)
    microvolts = samples.counts * codec.microvolts_per_count(8)
    assert microvolts[0] == pytest.approx([36.060814, -36.060814], abs=1e-6)
    assert microvolts[1] == pytest.approx([-302_500.036, 302_500], abs=1e-3)
    assert (samples.counters[0], samples.triggers[0], len(packet)) == (5, 42, 242)
    assert codec.encode_samples(samples) == packet


def test_every_trigger_byte_is_one_delay_and_tag():
    pairs = [(step * 0.002, tag) for tag in range(codec.TRIGGER_TAGS) for step in range(51)]
    assert [codec.trigger_code(*pair) for pair in pairs] == list(range(1, 256))
    assert [codec.trigger_delay_s(code) for code in range(1, 256)] == [delay_s for delay_s, _ in pairs]


@pytest.mark.parametrize(
    ("config", "words"),
    [
        ({"sample_rate_hz": 1000}, "sample_rate_hz = 1000: must be at most 500"),
        ({"channels": {"3": {}}}, "no channel 3"),
        ({"channels": {"1": {"gain": 24}}}, "channels.1.gain = 24"),
        ({"channels": {"1": {"label": "ch2"}}}, "labels must differ"),
    ],
)
def test_what_the_earbud_lacks_is_invalid(config, words):
    with pytest.raises(Invalid, match=words):
        validate(EarbudSettings, config)


def test_run_time_follows_the_papers_power_figures():
    assert run_time_h(EarbudSettings()) == pytest.approx(213.5)
    assert run_time_h(EarbudSettings(mode="computing")) == pytest.approx(657, abs=1)


async def test_d1_three_reconnections_and_100_packets_store_each_once():
    async with paired("earbud") as pair:
        pair.device._emit = lambda index, count, first_s: None
        for turn in range(4):
            await pair.run()
            for number in range(25 * turn, 25 * turn + 25):
                zeros = np.zeros(30, np.uint8)
                packet = codec.encode_samples(codec.Samples(np.full((30, 2), number), zeros, zeros))
                pair.device.send(uuids.UART_NOTIFY, packet)
            await until(lambda turn=turn: pair.sink.count("exg") >= 750 * (turn + 1))
            if turn < 3:
                pair.device.drop()
                await until(lambda turn=turn: len(pair.sink.ended) > turn)
        await pair.driver.stop()
    assert [block.counts[0, 0] for block in pair.sink.blocks["exg"]] == list(range(100))
    assert len(pair.sink.ended) == 3


async def test_rate_gain_and_input_reach_the_converter_and_stop_delivers_what_was_on_its_way():
    channels = {"1": {"gain": 2, "input": "test"}, "2": {"label": "ear"}}
    async with paired("earbud", faults={"delay_ms": 70, "stray_per_s": 1000}) as pair:
        await pair.run(sample_rate_hz=250, channels=channels)
        await until(lambda: pair.sink.count("exg"))
        await pair.driver.stop()
    assert (pair.device.registers.rate_hz, pair.device.registers.gains) == (250, [2, 8])
    assert np.array_equal(pair.sink.counts("exg"), pair.taken("exg"))
    assert np.abs(pair.streams["exg"].column(pair.sink.counts("exg"), 0)) == pytest.approx(1000, abs=0.1)
    assert [channel.label for channel in pair.streams["exg"].channels] == ["ch1", "ear"]
    assert pair.sink.errors


async def test_a_rate_that_the_device_ignores_is_refused_with_both_rates():
    async with paired("earbud") as pair:
        pair.device._configure = lambda body: pair.device._answer(
            codec.CONFIGURE, 0, pair.device.registers.pack()
        )
        with pytest.raises(Refused, match="rate_hz = 250, and has 500"):
            await pair.connect(sample_rate_hz=250)


async def test_a_notification_cut_by_the_mtu_is_an_error():
    async with paired("earbud", options={"mtu": 23}) as pair:
        with pytest.raises(Refused, match="cut to 20 bytes: the link's MTU is 23, and the earbud needs 245"):
            await pair.connect()
    with pytest.raises(ValueError, match="cut to 241 bytes"):
        codec.decode_samples(b"\x55" + bytes(239) + b"\xaa")


async def test_the_four_power_modes():
    async with paired("earbud") as pair:

        async def reaches(mode):
            await until(lambda: pair.device.power_mode == mode)
            assert pair.sink.facts["power_mode"] == mode

        await pair.connect()
        await reaches("connected")
        await pair.connect(rest_mode="advertising", channels={"1": {"gain": 4}})
        await reaches("advertising")
        await pair.driver.start()
        await reaches("streaming")
        await pair.driver.stop()
        await reaches("advertising")
        await pair.run(mode="computing", sample_rate_hz=1000)
        await reaches("computing")
        assert list(pair.streams) == ["response"]
        assert not pair.sink.ended


async def test_triggers_are_sent_late_and_marked_at_their_onsets():
    arrivals = []

    class Watched(deque):
        def append(self, arrival):
            arrivals.append(arrival)
            super().append(arrival)

    async with paired("earbud", signals=["clock"]) as pair:
        await pair.connect()
        with pytest.raises(Conflict, match="WKP"):
            await pair.act("trigger")
        await pair.driver.start()
        pair.device._triggers = Watched()
        plan = await pair.act("trigger", label="click", count=6, interval_s=0.11, jitter_s=0.0)
        with pytest.raises(Conflict, match="stop-triggers"):
            await pair.act("trigger")
        await until(lambda: len(pair.sink.markers) == 6)
    assert plan["onsets_s"] == pytest.approx(np.arange(6) * 0.11)
    assert {(marker.label, marker.timed_by) for marker in pair.sink.markers} == {("click", "device")}
    clock_s = pair.streams["exg"].column(pair.sink.counts("exg"), 0) / 1000
    delays_s = []
    for marker, heard_s, (arrived_s, code) in zip(
        pair.sink.markers, pair.device.source.body.clicks, arrivals, strict=True
    ):
        error_s = (clock_s[marker.last] - marker.age_s - heard_s + 5) % 10 - 5
        delays_s.append(codec.trigger_delay_s(code))
        # All that may remain is the time that the write itself took, and half a sample.
        assert -0.0011 <= error_s <= arrived_s - heard_s - delays_s[-1] + 0.0021
    assert len(set(delays_s)) > 1


async def test_a_trigger_whose_packet_is_lost_is_marked_by_the_hosts_clock_and_stop_ends_a_series():
    async with paired("earbud") as pair:
        await pair.run()
        pair.device.link.faults = Faults(burst_every_s=0.01, burst_s=1000)
        await pair.act("trigger", label="lost")
        taken = len(pair._taken["exg"])
        await until(lambda: len(pair._taken["exg"]) > taken + 1)
        pair.device.link.faults = Faults()
        await pair.act("trigger", label="kept", count=3, interval_s=100.0)
        await until(lambda: len(pair.sink.markers) == 2)
        assert await pair.act("stop-triggers") == {"cancelled": 2}
        await pair.act("trigger", label="last", count=3, interval_s=100.0)
        await asyncio.sleep(0.01)
        await pair.driver.stop()
    assert [marker.label for marker in pair.sink.markers] == ["lost", "kept", "last"]
    assert [marker.timed_by for marker in pair.sink.markers[:2]] == ["host", "device"]
    assert pair.sink.markers[0].at_s == pytest.approx(pair.device.source.body.clicks[0], abs=0.05)


def on_board_results(heard):
    """The template is learnt from 170 clicks, and the rest are heard or not."""
    source, random = make_source(Setup("earbud", began_s=0), 2), np.random.default_rng(1)
    test = OnBoardTest(EarbudSettings(mode="computing", on_board={"template_epochs": 170}).registers())
    results = []
    for epoch in range(340):
        delay = int(random.integers(51))
        if heard or epoch < 170:
            source.body.hear(epoch * 0.6 + 0.1)
        triggers = np.zeros(300, np.uint8)
        triggers[50 + delay] = codec.trigger_code(delay * 0.002, 0)
        results += test.take(source.read(epoch * 0.6, 300, 500), triggers)
    return results


def test_the_on_board_test_finds_a_response_only_where_clicks_are_heard():
    heard, silent = on_board_results(True), on_board_results(False)
    assert not heard[48].detected and heard[-1].detected and heard[-1].correlation > 8000
    assert not silent[-1].detected


@pytest.mark.parametrize("rate_hz", [125, 8000])
def test_the_on_board_test_takes_the_widest_band_at_any_rate(rate_hz):
    settings = EarbudSettings(mode="computing", sample_rate_hz=rate_hz, on_board={"low_hz": 1, "high_hz": 60})
    assert OnBoardTest(settings.registers()).take(np.zeros((30, 2)), np.zeros(30, np.uint8)) == []


async def test_results_come_over_the_link_in_place_of_samples():
    on_board = {"template_epochs": 2, "min_epochs": 1}
    async with paired("earbud", signals=["flat", "flat"]) as pair:
        # A response with no noise on it, so that three epochs are enough.
        pair.device.transport["speaker"] = lambda at_s: pair.device.source.body.add_artefact(
            at_s + 0.1, 0.02, 20
        )
        await pair.run(mode="computing", on_board=on_board)
        await pair.act("trigger", count=1000, interval_s=0.11, jitter_s=0.0)
        await until(lambda: any(marker.label == "response" for marker in pair.sink.markers))
        await pair.driver.stop()
    assert np.array_equal(pair.sink.counts("response"), pair.taken("response"))
    assert pair.sink.counts("response")[0, 1] == 1
    assert not pair.sink.count("exg") and not pair.sink.losses
    assert pair.sink.markers[0].label == "trigger"


async def test_impedance_is_within_5_percent_at_both_ends_of_the_range():
    async with paired("earbud", options={"electrode_ohms": {"1": 10e3, "2": 2e6}}) as pair:
        await pair.connect()
        result = await pair.act("impedance")
        assert not pair.sink.count("exg") and pair.device.power_mode == "connected"
        await pair.driver.start()
        assert (pair.device.registers.lead_off, pair.device.registers.rate_hz) == (0, 500)
    truth = [electrode.ohms(result["frequency_hz"]) for electrode in pair.device.electrodes]
    assert [row["ohms"] for row in result["channels"]] == pytest.approx(truth, rel=0.05)
    assert [(row["label"], row["verdict"]) for row in result["channels"]] == [
        ("ch1", "good"),
        ("ch2", "poor"),
    ]
