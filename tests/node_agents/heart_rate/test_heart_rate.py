from contextlib import suppress

import numpy as np
import pytest
from bumble.link import LocalLink
from bumble.profiles.battery_service import BatteryService
from bumble.profiles.heart_rate_service import HeartRateService
from hypothesis import given
from hypothesis import strategies as st

from node_agents.ble import uuids
from node_agents.ble.backend import transport
from node_agents.ble.radio import Peripheral
from node_agents.devices.heart_rate import codec
from node_agents.devices.heart_rate.beat_clock import BeatClock
from node_agents.devices.heart_rate.driver import StrapDriver, StrapSettings
from node_agents.driver import Connection
from node_agents.emulation.base import Setup
from node_agents.emulation.body import Body
from schemas.errors import Invalid
from tests.support.ble import Notes, Pair, paired, until


@pytest.mark.parametrize(
    ("data", "bpm", "contact", "energy_kj", "intervals_s"),
    [
        ("00 48", 72, None, None, []),
        ("04 00", 0, False, None, []),
        ("16 3c 0004", 60, True, None, [1.0]),
        ("10 4b 3303 4003", 75, None, None, [0.7998046875, 0.8125]),
        ("1f 2c01 e803 cd00", 300, True, 1000, [0.2001953125]),
    ],
)
def test_vectors(data, bpm, contact, energy_kj, intervals_s):
    measurement = codec.decode(bytes.fromhex(data))
    assert (measurement.bpm, measurement.contact, measurement.energy_kj) == (bpm, contact, energy_kj)
    assert [ticks / 1024 for ticks in measurement.intervals] == intervals_s
    assert codec.encode(measurement) == bytes.fromhex(data)


@given(st.binary(max_size=24))
def test_any_bytes_are_read_as_bumble_reads_them_or_refused(data):
    with suppress(ValueError):
        ours, theirs = codec.decode(data), HeartRateService.HeartRateMeasurement.from_bytes(data)
        assert (ours.bpm, ours.contact) == (theirs.heart_rate, theirs.sensor_contact_detected)
        assert tuple(ticks / 1024 for ticks in ours.intervals) == (theirs.rr_intervals or ())
    with pytest.raises(ValueError, match="cannot be"):
        codec.decode(codec.cut_short(data))


async def test_d5_a_notification_gives_its_rate_and_both_intervals_at_their_beats():
    async with paired("heart-rate", options={"contact": False}) as pair:
        await pair.run()
        for notification in ("04 00", "10 48 00", "10 48 00 04 00 02"):
            pair.device.reply(uuids.HEART_RATE_MEASUREMENT, bytes.fromhex(notification))
        await until(lambda: pair.sink.count("rr"))
    heart, rr = pair.streams["heart"], pair.streams["rr"]
    assert heart.physical(pair.sink.counts("heart")).tolist() == [[72]]
    assert rr.physical(pair.sink.counts("rr")).tolist() == [[1000], [500]]
    assert (heart.channels[0].unit, rr.channels[0].unit, heart.rate_hz, rr.rate_hz) == ("bpm", "ms", 0, 0)
    assert np.diff(pair.sink.times["rr"]) == pytest.approx([0.5], abs=0.05)
    assert pair.sink.facts == {"battery_percent": 90, "contact": False}
    assert len(pair.sink.errors) == 1


async def test_bumbles_own_services_are_read_correctly():
    air, sink = LocalLink(), Notes()
    strap = Peripheral(air, "F4:00:00:00:00:02", "Bumble", lambda connected: None)
    measurement = HeartRateService.HeartRateMeasurement(300, True, 1000, [0.75, 0.8125])
    heart = HeartRateService(lambda connection: measurement, HeartRateService.BodySensorLocation.CHEST)
    levels = iter([57, 56])
    battery = BatteryService(lambda connection: next(levels))
    strap.device.add_services([heart, battery, BatteryService(lambda connection: 1)])
    await strap.device.power_on()
    await strap.advertise(uuids.HEART_RATE_SERVICE)
    driver = StrapDriver(Connection("heart-rate", strap.address.lower(), sink, transport(air)))
    try:
        await driver.connect()
        assert sink.facts == {"battery_percent": 57}
        await driver.start()
        await strap.device.notify_subscribers(battery.battery_level_characteristic)
        await strap.device.notify_subscribers(heart.heart_rate_measurement_characteristic)
        await until(lambda: sink.count("rr"))
    finally:
        await driver.close()
        strap.switch_off()
    assert sink.counts("heart").tolist() == [[300]]
    assert driver.streams(StrapSettings())["rr"].physical(sink.counts("rr")).tolist() == [[750], [812.5]]
    assert sink.facts == {"battery_percent": 56, "contact": True, "energy_kj": 1000}


async def test_the_emulated_strap_follows_the_body_through_stray_bytes():
    script, faults = [{"for_s": 1, "heart_bpm": 220}], {"stray_per_s": 1000}
    async with paired("heart-rate", script=script, faults=faults, options={"notify_hz": 20}) as pair:
        await pair.run()
        await until(lambda: pair.sink.count("rr") >= 2)
        await pair.driver.stop()
    intervals = pair.sink.counts("rr")
    assert np.array_equal(intervals, pair.taken("rr")[: len(intervals)])
    assert pair.streams["rr"].physical(intervals) == pytest.approx(60_000 / 220, rel=0.1)
    assert set(pair.sink.counts("heart").ravel()) == {220}
    assert pair.sink.errors


@pytest.mark.parametrize("lost_every", [0, 40])
def test_beats_are_placed_at_their_own_times_and_not_at_their_notifications(lost_every):
    beats = Body(Setup("heart-rate", began_s=0)).beats_between(0, 600)
    clock, errors, placed = BeatClock(), [], []
    for second in range(3, 600):
        due = np.flatnonzero((beats >= second - 1) & (beats < second))
        if len(due) and not (lost_every and second % lost_every == 0):
            placed += clock.place((np.floor((beats[due] - beats[due - 1]) * 1024) / 1024).tolist(), second)
            errors += list(placed[-len(due) :] - beats[due])
    assert placed == sorted(placed)
    assert np.median(np.abs(errors)) < (0.1 if lost_every else 0.03)


def test_what_a_strap_cannot_emulate_is_invalid():
    with pytest.raises(Invalid, match=r"emulate\.replay"):
        Pair("heart-rate", replay="ecg.edf")
    with pytest.raises(Invalid, match=r"emulate\.options\.bpm"):
        Pair("heart-rate", options={"bpm": 60})
