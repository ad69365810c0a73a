import asyncio
import time

import numpy as np
import pytest

from biosignals import compressed
from node_agents.devices.penn.kind import ANALYZER
from schemas.errors import Invalid, validate
from schemas.stimulation import Train
from tests.support.penn import rig, virtual

PAPER = {"sample_rate_hz": 21_000, "channel_count": 1, "channels": {"1": {"type": "spikes", "gain_db": 72}}}


@pytest.mark.parametrize("count", [1, 2, 3, 4])
@virtual
async def test_raw_samples_are_exact_and_in_microvolts_at_any_gain(count):
    channels = {"1": {"gain_db": 46}, "2": {"gain_db": 78}}
    async with rig("analyzer", {"channel_count": count, "channels": channels}, signals=["sine"] * 4) as bench:
        await bench.run(0.8)
        bench.assert_accounted_for()
    assert np.ptp(bench.values("exg")[-300:], axis=0) == pytest.approx([200] * count, rel=0.04)


@virtual
async def test_a_band_rejects_what_lies_outside_it_and_too_much_gain_clips():
    channels = {"1": {"high_pass_hz": 100}, "2": {"gain_db": 102}}
    async with rig("analyzer", {"channel_count": 2, "channels": channels}, signals=["sine"] * 2) as bench:
        await bench.run(0.5)
    assert np.ptp(bench.values("exg")[-200:, 0]) < 35
    assert bench.values("exg")[:, 1].max() == pytest.approx(1e6 / 10**5.1, rel=0.001)


@virtual
async def test_the_papers_21_khz_channel_shares_the_radio_with_a_stimulator():
    async with rig("analyzer", PAPER, faults={"loss": 0.0005}) as bench, rig("stimulator") as stimulator:
        await stimulator.driver.start()
        running = asyncio.create_task(bench.run(1))
        for _ in range(9):
            await asyncio.sleep(0.1)
            await stimulator.driver.deliver(Train(amplitude_ua=1000, width_us=100), 0.01)
        await running
        bench.assert_accounted_for()
        assert bench.driver.session.hub is stimulator.driver.session.hub
        assert bench.emulator.transport["air"].airtime_s == pytest.approx(0.62, abs=0.03)
    assert not bench.sink.lost_samples
    assert bench.values("exg").min() < -100


@virtual
async def test_a_process_that_is_held_up_loses_nothing():
    async with rig("analyzer", PAPER) as bench, rig("sensor") as sensor:
        running = asyncio.gather(bench.run(3.2), sensor.run(3.2))
        await asyncio.sleep(0.1)
        asyncio.get_running_loop().now_s += 3
        await running
        for each in (bench, sensor):
            each.assert_accounted_for()
            assert not each.sink.lost_samples
            assert not each.sink.links_lost


@virtual
async def test_what_the_radio_cannot_carry_is_refused_with_the_figures():
    async with rig("analyzer") as bench:
        with pytest.raises(Invalid, match=r"21000: .* 5250 packets a second, 237\.8% .* 70%"):
            await bench.configure(sample_rate_hz=21_000)
        assert bench.emulator.settings.sample_rate_hz == 1000
        async with rig("sensor") as sensor:
            with pytest.raises(Invalid, match=r"other devices on this radio use 9\.\d%"):
                await bench.configure(sample_rate_hz=23_000, channel_count=1)
            await sensor.close()
            await bench.configure(sample_rate_hz=23_000, channel_count=1)


@virtual
async def test_a_lossy_link_near_its_capacity_counts_what_it_drops():
    async with rig("analyzer", PAPER, faults={"loss": 0.2}) as bench:
        await bench.run(1)
        bench.assert_accounted_for()
    assert bench.sink.lost_samples["exg"] > 0


@virtual
async def test_spike_mode_gives_one_sample_a_spike_at_its_time():
    config = {"mode": "spikes", "sample_rate_hz": 20_000, "channel_count": 2}
    async with rig("analyzer", config, signals=["flat", "spikes"]) as bench:
        began_s = time.monotonic()
        await bench.run(1.5)
        bench.assert_accounted_for()
    troughs_s, _ = bench.emulator.source.spikes_between(began_s + 0.1, began_s + 1.45, channel=2)
    errors_s = np.abs(np.subtract.outer(troughs_s, bench.sink.times_s)).min(axis=1)
    assert len(troughs_s) > 10
    assert errors_s.max() < 0.002
    assert bench.streams["spikes"].rate_hz == 0
    assert set(bench.values("spikes")[:, 0]) == {2}
    assert -200 < np.median(bench.values("spikes")[:, 1]) < -50


@virtual
async def test_feature_mode_gives_a_regular_stream_of_time_features():
    async with rig("analyzer", {"mode": "features", "channel_count": 2}, signals=["sine", "flat"]) as bench:
        await bench.run(1.05)
        bench.assert_accounted_for()
    stream = bench.streams["features"]
    last = dict(zip([each.label for each in stream.channels], bench.values("features")[-1], strict=True))
    assert (stream.rate_hz, len(bench.values("features"))) == (10, 9)
    assert (last["ch1.maximum"], last["ch1.line_length"]) == pytest.approx((100, 800), rel=0.05)
    assert last["ch2.energy"] == 0


@virtual
async def test_compressed_measurements_reconstruct_the_signal():
    config = {"mode": "compressed", "channel_count": 2, "measurements": 64, "sample_rate_hz": 1024}
    async with rig("analyzer", config, signals=["flat", "sine"]) as bench:
        await bench.run(1.6)
        bench.assert_accounted_for()
    stream = bench.streams["compressed"]
    assert (stream.rate_hz, len(stream.channels), {each.type for each in stream.channels}) == (
        2,
        128,
        {"compressed"},
    )
    wave = compressed.reconstruct(bench.values("compressed")[-1, 64:], 64)
    assert 2 * np.abs(np.fft.rfft(wave)[5]) / 512 == pytest.approx(100, rel=0.05)


@virtual
async def test_a_frame_of_several_packets_is_whole_or_lost():
    config = {"mode": "compressed", "channel_count": 1, "sample_rate_hz": 10_000}
    async with rig("analyzer", config, faults={"burst_every_s": 0.21, "burst_s": 0.4, "loss": 0.2}) as bench:
        await bench.run(2)
        bench.assert_accounted_for()
    assert bench.sink.lost_samples["compressed"] > 0


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"channels": {"5": {}}}, "no channel 5"),
        ({"channels": {"1": {"low_pass_hz": 6000}}}, "below half of sample_rate_hz, 500"),
        ({"channels": {"1": {"high_pass_hz": 300}}}, "below the low-pass corner"),
        ({"channels": {"1": {"high_pass_hz": 2}}}, "must be one of auto, 0.5"),
        ({"mode": "spikes"}, "at least 5000"),
    ],
)
def test_settings_that_cannot_work_are_named(config, message):
    with pytest.raises(Invalid, match=message):
        validate(ANALYZER.settings, config)


def test_the_battery_lasts_overnight_as_the_paper_says():
    assert 12 < ANALYZER.run_time_h(ANALYZER.settings()) < 30
