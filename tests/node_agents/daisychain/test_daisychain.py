import os

import numpy as np
import pytest
import serial
from serial.tools import list_ports
from serial.tools.list_ports_common import ListPortInfo

from node_agents.devices.daisychain import codec, driver
from node_agents.devices.daisychain.kind import DAISYCHAIN, scan
from node_agents.devices.daisychain.port import parse_address
from node_agents.devices.daisychain.settings import Settings
from schemas.emulation import Faults
from schemas.errors import Invalid, NoAnswer, Refused, validate
from tests.support.wired import until, wired

pytestmark = pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs pseudo-terminals")


def random_counts(samples, sensors, seed=0):
    return np.random.default_rng(seed).integers(-(2**17), 2**17, (samples, sensors), np.int32)


def encoded(index, sensors=7):
    return codec.encode(codec.Frame(1, index, 5000, random_counts(3, sensors, index)))


def test_the_documented_frame_and_command():
    frame = codec.Frame(7, 10, 5000, np.array([[1, -1, -131072]], np.int32))
    assert codec.encode(frame).hex() == "a55a0701030088130a000000613900007ffff800006dfac973"
    assert codec.encode_command(codec.START, 7).hex() == "a55a470740af"


@pytest.mark.parametrize("sensors", [1, 2, 3, 4, 7, 256, 1024])
def test_values_are_joined_bit_to_bit(sensors):
    counts = random_counts(3, sensors)
    counts[0, 0], counts[-1, -1] = -(2**17), 2**17 - 1
    bits = "".join(f"{value % 2**18:018b}" for value in counts.ravel().tolist())
    bits += "0" * (-len(bits) % 8)
    assert codec.pack(counts) == int(bits, 2).to_bytes(len(bits) // 8)
    assert np.array_equal(codec.unpack(codec.pack(counts), 3, sensors), counts)


def test_a_byte_lost_changed_or_added_anywhere_costs_only_its_frame():
    whole = encoded(3)
    for at in range(len(codec.SYNC) + 1, len(whole) - 1):  # A sync put before the token makes a whole frame.
        for put in (b"", bytes([whole[at] ^ 0x10]), codec.SYNC + whole[at : at + 1]):
            damaged = whole[:at] + put + whole[at + 1 :]
            frames, passed_over = codec.Decoder().feed(encoded(0) + damaged + encoded(6) + encoded(9))
            assert [frame.index for frame in frames] == [0, 6, 9]
            assert passed_over == len(damaged)


def test_frames_are_found_in_junk_a_byte_at_a_time():
    junk = np.random.default_rng(1).bytes(300) + codec.SYNC * 20
    data, decoder = encoded(0)[9:] + encoded(3) + junk + encoded(6), codec.Decoder()
    fed = [decoder.feed(data[at : at + 1]) for at in range(len(data))]
    assert [frame.index for frames, _ in fed for frame in frames] == [3, 6]
    assert sum(passed_over for _, passed_over in fed) == len(encoded(0)) - 9 + len(junk)


@pytest.mark.parametrize("reference", [(7,), (1, 2, 4), "average"])
def test_a_reference_is_taken_out_with_no_rounding(reference):
    settings, counts = Settings(reference=reference).filled(1024), random_counts(5, 1024)
    counts[0], counts[0, 9] = -(2**17), 2**17 - 1
    chosen = counts if reference == "average" else counts[:, np.array(reference) - 1]
    stream, result = settings.stream(5000), settings.referenced(counts)
    expected = (counts - chosen.mean(axis=1, keepdims=True)) * 5000 / 2**17
    assert stream.physical(result) == pytest.approx(expected, abs=1e-9)
    assert np.abs(result).max() < 2 ** (stream.bits - 1)


@pytest.mark.parametrize(
    ("config", "words"),
    [
        ({"sensors": 4, "channels": {"5": {}}}, "no channel 5"),
        ({"sensors": 4, "reference": [5]}, "no channel 5"),
        ({"reference": "mastoid"}, r'^config.reference = "mastoid": must be "average", or a list[^;]*$'),
        ({"reference": [0]}, "from 1 to 1024"),
        ({"reference": [1, 1]}, "more than once"),
        ({"channels": {"2": {"label": "ch1"}}}, 'label "ch1"'),
    ],
)
def test_wrong_settings_are_named(config, words):
    with pytest.raises(Invalid, match=words):
        validate(Settings, config, "config")


def test_addresses():
    assert parse_address("/dev/ttyACM0") == ("/dev/ttyACM0", 921_600)
    assert parse_address("COM12@3000000") == ("COM12", 3_000_000)
    for wrong in ("socket://127.0.0.1:1", "ttyUSB0", "COM3@fast"):
        with pytest.raises(Invalid, match="serial port"):
            DAISYCHAIN.check_address(wrong)


@pytest.mark.parametrize("sensors", [1, 7, 256])
async def test_the_length_is_read_from_the_chain_and_two_runs_are_exact(sensors):
    async with wired("daisychain", options={"sensors": sensors}, faults=Faults(delay_ms=5)) as rig:
        assert rig.settings.sensors == len(rig.streams["exg"].channels) == sensors
        for _ in range(2):
            await rig.record(40)
            assert rig.rows == rig.taken


async def test_settings_that_the_chain_cannot_meet_are_refused():
    async with wired("daisychain") as rig:
        with pytest.raises(Refused, match="sensors = 8: the chain reports 7"):
            await rig.configure(sensors=8)
        for config in ({"reference": [8]}, {"channels": {"8": {}}}):
            with pytest.raises(Invalid, match="sensors 1 to 7"):
                await rig.configure(**config)
        with pytest.raises(Invalid, match="its own"):
            await rig.configure(channels={"1": {"label": "ch7"}})


async def test_a_nearer_reference_cancels_more_hum():
    async with wired(
        "daisychain", {"reference": [7]}, signals=["flat"] * 7, options={"mains_uv": 600}
    ) as rig:
        await rig.record(100)
        assert rig.rows == rig.taken
        assert rig.microvolts().max(axis=0) == pytest.approx([120, 100, 80, 60, 40, 20, 0], abs=1)


async def test_the_clock_signal_fits_the_range():
    async with wired("daisychain", signals=["clock"]) as rig:
        await rig.record(20)
        assert rig.streams["exg"].channels[0].scale * (2**17 - 1) > 10_000
        assert np.median(np.diff(rig.microvolts()[:, 0])) == pytest.approx(0.5, abs=0.08)


async def test_loss_is_counted_exactly_and_junk_is_passed_over():
    async with wired("daisychain", faults=Faults(loss=0.3, stray_per_s=100, jitter_ms=5)) as rig:
        await rig.record(300, also=lambda: rig.garbled and None in rig.rows["exg"])
        rig.assert_each_sample_is_exact_or_lost()


async def test_a_cut_last_frame_does_not_swallow_the_answer_to_a_stop():
    async with wired("daisychain") as rig:
        rig.emulator.terminal.write(encoded(0, sensors=500)[:30])
        await rig.driver.stop()
        await rig.record(20)
        assert rig.rows == rig.taken


async def test_a_chain_that_changes_length_is_dropped_before_its_channels_shift():
    async with wired("daisychain") as rig:
        await rig.driver.start()
        await until(lambda: rig.rows)
        rig.emulator.terminal.write(rig.emulator._frame(10**6, random_counts(10, 6)))
        await until(lambda: rig.lost_links)
        assert "from 7 sensors" in rig.lost_links[0]
        assert {len(row) for row in rig.rows["exg"]} == {7}


async def test_a_pulled_cable_is_reported_and_a_new_driver_takes_over():
    async with wired("daisychain") as rig:
        await rig.driver.start()
        rig.emulator.link.faults = Faults(disconnect_every_s=0.1, disconnect_s=1e6)
        await until(lambda: rig.lost_links)
        await rig.close()
        with pytest.raises(OSError, match="could not open"):
            await rig.connect()
        rig.emulator.link.faults = Faults()
        await until(lambda: os.access(rig.emulator.address, os.R_OK))
        await rig.connect()
        await rig.configure()
        await rig.record(20)
        assert rig.rows == rig.taken


async def test_a_port_in_use_and_a_silent_port_are_errors(monkeypatch):
    async with wired("daisychain") as rig:
        with pytest.raises(OSError, match="lock"):
            await rig.connect()
        await rig.close()
        monkeypatch.setattr(driver, "_REPLY_S", 0.01)
        rig.emulator.terminal.write = lambda data: None
        with pytest.raises(NoAnswer, match="no daisy chain answers"):
            await rig.connect()


async def test_a_scan_lists_ports_and_opens_none(monkeypatch):
    monkeypatch.setattr(list_ports, "comports", lambda: [ListPortInfo("/dev/ttyACM9")])
    monkeypatch.setattr(serial.Serial, "open", lambda port: pytest.fail("a port was opened"))
    assert [(found.kind, found.address) for found in await scan(1)] == [("daisychain", "/dev/ttyACM9")]
