import numpy as np
import pytest

from node_agents.devices.openbci.kind import WEDAQ
from schemas.errors import Conflict, Invalid, Refused
from tests.support.openbci import rig, until

QUICK = {"no_reply_s": 0.01}


async def test_test_signals_come_and_go_and_a_channel_can_have_one_alone():
    async with rig(signals=["flat"] * 16) as r:
        await r.configure(test_signal="fast")
        await r.run(140)
        assert set(r.got().flat) == {83_886, -83_886}
        await r.configure(test_signal="off", channels={"2": {"input": "test", "gain": 12}})
        await r.run(5)
        assert r.got()[0].tolist() == [0, 41_943] + [0] * 14


async def test_every_channel_setting_reaches_the_board():
    channel = {"gain": 2, "enabled": False, "input": "shorted", "bias": False, "srb2": False, "lead_off": "n"}
    async with rig("cyton", options={"daisy": True}) as r:
        sent = await r.configure(srb1=True, channels={"16": channel})
        assert sent[-2:] == ["xI111001X", "zI01Z"] and r.firmware.amplifiers == r.settings.amplifiers()
        with pytest.raises(Invalid, match="sample_rate_hz = 125: must be 250 or more over WiFi"):
            await r.configure(sample_rate_hz=125)


async def test_the_accelerometer_is_read_at_25_hz_even_where_time_stamps_were_left_on():
    async with rig() as r:
        for command in ("<", "/2"):
            r.firmware.execute(command)
        await r.configure(accelerometer=True)
        await r.run(60)
        assert np.array_equal(r.got("accel"), r.taken("accel"))
        assert len(r.got("accel")) == -(-len(r.got()) // 20)
        g = r.driver.streams(r.settings)["accel"].physical(r.got("accel"))
        assert g.mean(axis=0) == pytest.approx([0, 0, 1], abs=0.05)


async def test_pins_come_with_every_sample():
    async with rig("cyton") as r:
        for pins, second in (("analog", [4, 0, 0]), ("digital", [1, 0, 0, 0, 0])):
            await r.configure(pins=pins)
            await r.run(5)
            assert len(r.got("pins")) == len(r.got()) and r.got("pins")[1].tolist() == second
            assert len(r.driver.streams(r.settings)["pins"].channels) == len(second)


async def test_each_run_gets_its_own_sd_file_although_the_commands_have_no_reply():
    async with rig(options=QUICK) as r:
        await r.configure(sd_log="5min")
        lengths = []
        for _ in range(2):
            await r.run(10)
            lengths.append(len(r.got()))
        assert r.firmware.sd_files == lengths


async def test_udp_redundancy_hides_most_loss():
    async with rig(faults={"loss": 0.15}) as r:
        await r.configure(sample_rate_hz=2000, transport="udp", redundancy=True, latency_us=1000)
        await r.run(400)
        indices = np.unwrap(r.counters, period=256).astype(int)
        assert np.array_equal(r.got(), r.taken()[indices]) and np.all(np.diff(indices) > 0)
        assert len(indices) > 0.95 * len(r.taken())


async def test_spx_needs_a_stream_and_a_confirmation_and_cannot_be_undone():
    async with rig() as r:
        await r.configure()
        with pytest.raises(Conflict, match="start the stream first"):
            await r.act("mode", mode="spx", confirm=True)
        await r.driver.start()
        with pytest.raises(Invalid, match="confirm = false: must be true"):
            await r.act("mode", mode="spx")
        with pytest.raises(Conflict, match="set sd_log first"):
            await r.act("mode", mode="dark", confirm=True)
        assert r.firmware.polling
        assert await r.act("mode", mode="spx", confirm=True) == {"mode": "spx", "estimated_run_time_h": 8.26}
        with pytest.raises(Refused, match="switched off and on"):
            await r.act("mode", mode="hdx")
        await r.driver.stop()
        with pytest.raises(Conflict, match="in spx mode"):
            await r.configure(sample_rate_hz=1000)
        assert await r.configure(channels={"1": {"label": "chest"}}) == []
        await r.run(10)
        assert r.facts["mode"] == "spx" and not r.losses
        await r.driver.close()
        r.firmware.boot()
        await r.new_driver().connect()
        await r.configure()
        assert r.facts == {"mode": "hdx", "estimated_run_time_h": 4.14}


async def test_dark_mode_writes_to_the_card_and_its_silence_is_no_fault():
    async with rig(options=QUICK) as r:
        await r.configure(sd_log="1h")
        await r.driver.start()
        await r.act("mode", mode="dark", confirm=True)
        await until(lambda: r.firmware.sd_files[0] > len(r.counters) + 50)
        assert r.driver.silence_s is None
        r.firmware.boot()
        await r.act("mode", mode="hdx")
        assert r.driver.silence_s and len(r.losses) == 1


def test_run_time_is_the_battery_over_the_papers_power():
    assert WEDAQ.run_time_h(WEDAQ.settings(battery_mah=1000)) == pytest.approx(3.7 / 0.447, abs=0.01)
