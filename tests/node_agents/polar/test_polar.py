import numpy as np
import pytest

from node_agents.devices.polar import codec
from node_agents.devices.polar.codec import Measure
from node_agents.devices.polar.settings import PolarSettings
from schemas.errors import Invalid, Refused, validate
from tests.support.ble import paired, until

QUICK = {"ecg_per_frame": 2, "accel_per_frame": 2, "notify_hz": 20}


def test_request_vectors():
    ecg = codec.start_request(Measure.exg, {codec.RATE: 130, codec.BITS: 14})
    assert ecg == bytes.fromhex("02 00 00 01 8200 01 01 0e00")
    accel = codec.start_request(Measure.accel, {codec.RATE: 200, codec.BITS: 16, codec.RANGE: 8})
    assert accel == bytes.fromhex("02 02 00 01 c800 01 01 1000 02 01 0800")
    assert codec.stop_request(Measure.exg) == bytes.fromhex("03 00")
    accepted = bytes.fromhex("f0 02 00 00 00")
    assert codec.response(ecg, codec.Status.OK) == accepted
    assert codec.answers(ecg, accepted) and not codec.answers(accel, accepted)


@pytest.mark.parametrize(
    ("data", "measure", "counts"),
    [
        ("00 00ca9a3b00000000 00 640000 9cffff e80300", Measure.exg, [[100], [-100], [1000]]),
        (
            "02 00ca9a3b00000000 01 0a00 ecff e803 0000 0100 18fc",
            Measure.accel,
            [[10, -20, 1000], [0, 1, -1000]],
        ),
    ],
)
def test_frame_vectors(data, measure, counts):
    frame = codec.decode(bytes.fromhex(data))
    assert (frame.measure, frame.stamp_ns, frame.counts.tolist()) == (measure, 10**9, counts)
    assert codec.encode(frame) == bytes.fromhex(data)


@pytest.mark.parametrize("body", ["00 0a ec 64", "02 0a0000 ecffff 640000"])
def test_acceleration_of_one_and_three_bytes(body):
    assert codec.decode(bytes.fromhex("02 00ca9a3b00000000" + body)).counts.tolist() == [[10, -20, 100]]


@pytest.mark.parametrize("data", ["", "00 00ca9a3b00000000 00 6400", "02 00ca9a3b00000000 81 0a00ecffe803"])
def test_cut_and_compressed_frames_are_refused(data):
    with pytest.raises(ValueError, match="PMD"):
        codec.decode(bytes.fromhex(data))


async def test_stamps_put_every_sample_in_its_place_through_loss_drift_and_stray_bytes():
    faults = {"loss": 0.3, "stray_per_s": 50, "drift_ppm": 5000, "jitter_ms": 10}
    async with paired("polar-h10", options=QUICK, faults=faults) as pair:
        await pair.run(accel_rate_hz=200, channels={"1": {"label": "chest"}})
        await until(lambda: pair.sink.count("exg") >= 30 and pair.sink.count("heart") and pair.sink.errors)
        await pair.driver.stop()
    assert list(pair.streams) == ["exg", "accel", "heart", "rr"]
    assert (pair.streams["exg"].channels[0].label, pair.streams["exg"].channels[0].type) == ("chest", "ecg")
    for name in ("exg", "accel"):
        blocks, taken = pair.sink.blocks[name], pair.taken(name)
        steps = np.array([block.stamp_s - blocks[0].stamp_s for block in blocks]) * pair.streams[name].rate_hz
        assert steps == pytest.approx(steps.round(), abs=0.01)
        rows = (steps.round().astype(int)[:, None] + [0, 1]).ravel()
        starts = range(0, len(taken) - rows[-1], 2)
        assert any(np.array_equal(taken[start + rows], pair.sink.counts(name)) for start in starts)
        assert len(rows) < len(taken)
    assert pair.streams["accel"].physical(pair.sink.counts("accel"))[:, 2] == pytest.approx(1, abs=0.05)


async def test_the_streams_are_stopped_on_stop_on_close_and_after_a_lost_link():
    async with paired("polar-h10", options=QUICK) as pair:
        await pair.run()
        assert set(pair.device.running) == set(Measure)
        await pair.driver.stop()
        assert not pair.device.running
        await pair.driver.start()
        await pair.close()
        assert not pair.device.running
        await pair.run(accel=False)
        pair.device.drop()
        await until(lambda: pair.sink.ended)
        assert set(pair.device.running) == {Measure.exg}
        await pair.connect()
        assert not pair.device.running


async def test_a_refused_start_says_why_and_leaves_nothing_running():
    async with paired("polar-h10", options={"mtu": 23, "ecg_per_frame": 3}) as pair:
        with pytest.raises(Refused, match="start accel: bad mtu"):
            await pair.run()
        assert not pair.device.running


@pytest.mark.parametrize("config", [{"channels": {"2": {}}}, {"sample_rate_hz": 250}, {"accel_range_g": 16}])
def test_what_the_strap_lacks_is_invalid(config):
    with pytest.raises(Invalid, match=next(iter(config))):
        validate(PolarSettings, config)
