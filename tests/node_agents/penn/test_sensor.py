import asyncio
import time

import numpy as np
import pytest

from node_agents.devices.penn import protocol
from node_agents.devices.penn.kind import SENSOR
from schemas.emulation import Faults
from schemas.errors import Invalid, validate
from tests.support.penn import rig, virtual


@virtual
async def test_every_stream_arrives_exactly_and_in_its_unit():
    async with rig("sensor", {"extension_channels": 3, "channels": {"2": {"label": "grip"}}}) as bench:
        await bench.run(4)
        bench.assert_accounted_for()
    assert not bench.sink.lost_samples
    assert [each.label for each in bench.streams["extension"].channels] == ["grip", "ch3", "ch4"]
    assert list(bench.settings.channels) == ["1", "2", "3", "4"]
    assert bench.values("accel").mean(axis=0) == pytest.approx([0, 0, 1], abs=0.02)
    assert 32.5 < bench.values("temperature").mean() < 34.5
    assert bench.values("force")[[0, 400, 795], 0] == pytest.approx([0, 0.5, 1], abs=0.02)


@virtual
async def test_a_lever_press_is_handed_over_within_a_sample_and_a_hop():
    async with rig("sensor", signals=["lever"]) as bench:
        began_s = time.monotonic()
        await bench.run(2)
    (pressed_s,) = bench.emulator.source.body.presses_between(began_s, began_s + 2)
    arrivals = zip(bench.sink.arrived_s["force"], bench.sink.blocks["force"], strict=True)
    assert 0 < next(at_s for at_s, (_, counts) in arrivals if counts.max() == 255) - pressed_s < 0.0075


@pytest.mark.parametrize(
    ("faults", "loses"),
    [
        ({"loss": 0.25, "stray_per_s": 20}, False),
        ({"delay_ms": 30, "jitter_ms": 20, "drift_ppm": 5000}, False),
        ({"burst_every_s": 0.7, "burst_s": 0.1}, False),
        ({"burst_every_s": 0.7, "burst_s": 0.6}, True),
    ],
)
@virtual
async def test_what_cannot_be_sent_again_is_counted(faults, loses):
    async with rig("sensor", faults=faults) as bench:
        await bench.run(3)
        bench.assert_accounted_for()
    assert bool(bench.sink.lost_samples) == loses
    assert bool(bench.sink.junk) == ("stray_per_s" in faults)
    assert not bench.sink.links_lost


@virtual
async def test_a_packet_lost_after_the_chips_ack_is_asked_for_again():
    async with rig("sensor") as bench:
        radio, chance, dropped = bench.driver.session.hub.radio, np.random.default_rng(1), []
        receive = radio.on_packet

        def careless(pipe, payload, age_s):
            if payload[0] == protocol.Op.DTX and chance.random() < 0.1:
                dropped.append(payload)
            else:
                receive(pipe, payload, age_s)

        radio.on_packet = careless
        await bench.run(2)
        bench.assert_accounted_for()
    assert len(dropped) > 30
    assert not bench.sink.lost_samples


@virtual
async def test_nothing_of_one_run_reaches_the_next():
    async with rig("sensor") as bench:
        bench.emulator.link.faults = Faults(delay_ms=40)
        for level in (0.2, 0.8):
            bench.emulator.force = level
            bench.sink.blocks.clear()
            await bench.run(0.3)
            blocks = len(bench.sink.blocks["force"])
            await asyncio.sleep(0.2)
            assert len(bench.sink.blocks["force"]) == blocks
            assert bench.values("force") == pytest.approx(level)


@virtual
async def test_an_outage_loses_the_link_and_a_new_driver_gets_it_back():
    async with rig("sensor", faults={"disconnect_every_s": 1, "disconnect_s": 0.2}) as bench:
        await bench.driver.start()
        await asyncio.sleep(1.5)
        assert len(bench.sink.links_lost) == 1
        await bench.connect()
        bench.taken.clear()
        await bench.run(0.4)
        bench.assert_accounted_for()


@pytest.mark.parametrize(
    ("config", "message"),
    [({"channels": {"14": {}}}, "no channel 14"), ({"channels": {"1": {"label": "ch2"}}}, "two channels")],
)
def test_channels_must_exist_and_differ(config, message):
    with pytest.raises(Invalid, match=message):
        validate(SENSOR.settings, config)


def test_run_time_follows_the_papers_transmit_current():
    assert SENSOR.run_time_h(SENSOR.settings()) == pytest.approx(110 / 7.3, rel=0.01)
