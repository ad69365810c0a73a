import errno

import numpy as np
import pytest

from node_agents.devices.wandmini import codec, driver
from node_agents.devices.wandmini.kind import WANDMINI, scan
from node_agents.devices.wandmini.settings import Settings
from node_agents.emulation.base import Setup
from schemas.emulation import Emulation, Faults
from schemas.errors import Invalid, NoAnswer, Refused, Unavailable, validate
from tests.support.wired import until, wired


def frame(start):
    return bytes.fromhex(start).ljust(200, b"\0")


GOOD, BAD = frame("00 c6 0040 6440 9c3f ffff"), frame("ff c6")


def test_the_sample_vector_in_counts_and_microvolts():
    (run,) = codec.decode([GOOD])
    assert (run.exg[0, :4] + 16384).tolist() == [16384, 16484, 16284, 32767]
    microvolts = Settings().streams()["exg"].physical(run.exg)[0, :4]
    assert microvolts == pytest.approx([0, 305.176, -305.176, 49_996.948], abs=1e-3)
    assert codec.microvolts_per_count(400) == pytest.approx(12.207, abs=1e-3)


def test_the_register_vector():
    assert codec.register_reply(frame("00 04 0f00 efbe")) == (0x0F, 0xBEEF)
    assert codec.register_reply(frame("ff 04 0f00 efbe")) is None


def test_a_bad_crc_is_a_lost_sample_in_its_place():
    runs = codec.decode([BAD, GOOD, GOOD, BAD, BAD, GOOD, BAD])
    assert [(run.lost, len(run.exg)) for run in runs] == [(1, 2), (2, 1), (1, 0)]


def test_commands_are_the_published_bytes():
    assert bytes.fromhex("00000100 05000000 aa00000000") == codec.FLUSH
    assert bytes.fromhex("00000100 01000000 ff00000020") == codec.START
    assert bytes.fromhex("00000100 01000000 ff00000010") == codec.STOP
    assert bytes.fromhex("00000000 c8000000") == codec.READ_FRAME
    written = [transfer[8:].hex() for transfer in codec.write_register(0x0F, 0xBEEF)]
    assert written == ["1000000001", "14000fbeef", "0000001000"]
    read = [transfer[8:].hex() for transfer in codec.read_register(0x0C)]
    assert read == ["1000000000", "14000c0000", "0000001000", "aa00000000", "ff00000100"]


@pytest.mark.parametrize(("address", "value"), [(0, 0x409), (0x10, 1), (0x0C, 0x10000)])
def test_no_other_register_can_be_written(address, value):
    with pytest.raises(ValueError, match="recording driver"):
        codec.write_register(address, value)


@pytest.mark.parametrize(
    ("config", "words"),
    [
        ({"channels": {"65": {}}}, "no channel 65"),
        ({"inputs": [65]}, "inputs.0 = 65"),
        ({"inputs": [2, 2]}, "input 2 more than once"),
        ({"inputs": []}, "at least 1"),
        ({"input_range_mv": 200}, "100 or 400"),
        ({"channels": {"1": {"label": "ch2"}}}, 'label "ch2"'),
    ],
)
def test_wrong_settings_are_named(config, words):
    with pytest.raises(Invalid, match=words):
        validate(Settings, config, "config")


def test_wrong_addresses_and_options_are_named():
    WANDMINI.check_address("usb:3-1.4")
    with pytest.raises(Invalid, match="address"):
        WANDMINI.check_address("/dev/ttyUSB0")
    with pytest.raises(Invalid, match=r"emulate\.options\.colour"):
        WANDMINI.emulator(Setup("wandmini", Emulation(options={"colour": 1})))


def test_run_times_are_the_papers():
    assert [round(WANDMINI.run_time_h(Settings(battery_mah=size))) for size in (550, 300)] == [44, 24]


async def test_two_runs_are_exact_and_nothing_reaches_the_stimulator_or_the_one_time_settings():
    async with wired("wandmini", {"accelerometer": True}, faults=Faults(delay_ms=10)) as rig:
        for _ in range(2):
            await rig.record(40)
            assert rig.rows == rig.taken
        assert np.shape(rig.rows["exg"])[1] == 64
        assert not rig.emulator.front_end_commands
        assert set(rig.emulator.station.control_requests) == {0x31}
        assert set(rig.emulator.registers) == {0x0F}


async def test_inputs_are_chosen_and_the_range_changes_only_its_bit():
    async with wired("wandmini", signals=["flat"] * 8 + ["sine"]) as rig:
        rig.emulator.registers[0x0C] = 0x0A00
        await rig.configure(inputs=[9, 2], input_range_mv=400, channels={"9": {"label": "concha"}})
        await rig.record(100)
        assert rig.emulator.registers[0x0C] == 0x0A01
        assert [channel.label for channel in rig.streams["exg"].channels] == ["concha", "ch2"]
        assert rig.microvolts().max(axis=0) == pytest.approx([100, 0], abs=6.2)
        await rig.configure(input_range_mv=100)
        assert rig.emulator.registers[0x0C] == 0x0A00


async def test_a_range_that_the_module_ignores_is_refused():
    class Stuck(dict):
        def __setitem__(self, address, value):
            pass

    async with wired("wandmini") as rig:
        rig.emulator.registers = Stuck()
        with pytest.raises(Refused, match="400: the WANDmini kept 100"):
            await rig.configure(input_range_mv=400)


async def test_bad_frames_are_counted_as_lost_and_junk_is_passed_over():
    async with wired("wandmini", faults=Faults(loss=0.2, stray_per_s=100, jitter_ms=5)) as rig:
        await rig.record(150, also=lambda: rig.garbled)
        rig.assert_each_sample_is_exact_or_lost()
        assert 0.05 < rig.rows["exg"].count(None) / len(rig.rows["exg"]) < 0.4


async def test_a_pulled_cable_is_reported_and_a_new_driver_takes_over():
    async with wired("wandmini") as rig:
        await rig.driver.start()
        rig.emulator.link.faults = Faults(disconnect_every_s=0.1, disconnect_s=1e6)
        await until(lambda: rig.lost_links and not rig.emulator.streaming)
        await rig.close()
        with pytest.raises(NoAnswer, match="no WANDmini base station"):
            await rig.connect()
        rig.emulator.link.faults = Faults()
        await rig.connect("usb")
        await rig.configure()
        await rig.record(20)
        assert rig.rows == rig.taken


async def test_connecting_stops_a_module_that_was_left_streaming():
    async with wired("wandmini") as rig:
        await rig.close()
        rig.emulator._obey(codec.START[8:])
        await until(lambda: rig.taken)
        await rig.connect()
        assert not rig.emulator.streaming
        assert not rig.rows


async def test_a_scan_leaves_a_busy_base_station_alone_and_a_second_driver_is_kept_out():
    async with wired("wandmini") as rig:
        (found,) = await scan(1, rig.emulator.station)
        assert (found.kind, found.address) == ("wandmini", rig.emulator.address)
        with pytest.raises(OSError, match="busy"):
            await rig.connect(found.address)


async def test_a_silent_module_and_a_forbidden_port_say_what_to_do(monkeypatch):
    def forbid(device):
        raise PermissionError(errno.EACCES, "Access denied")

    async with wired("wandmini") as rig:
        await rig.close()
        monkeypatch.setattr(driver, "_REPLY_S", 0.01)
        rig.emulator._obey = lambda command: None
        with pytest.raises(NoAnswer, match="Is it on"):
            await rig.connect()
        rig.emulator.station.open_device = forbid
        with pytest.raises(Unavailable, match="udev"):
            await rig.connect()
