import math

import numpy as np
import pytest

from node_agents.devices.openbci.decoder import Samples
from node_agents.devices.openbci.impedance import Capture, electrode_ohms, report
from node_agents.devices.openbci.kind import CYTON
from node_agents.emulation.base import Setup
from node_agents.kinds import load_kind
from schemas.emulation import Emulation
from schemas.errors import Conflict, Refused
from tests.support.openbci import rig

OHMS = [10e3, 10e3, 10e3, 47e3, 200e3, 900e3, 1.1e6, 2e6]
ELECTRODES = {"electrode_ohms": {str(number): ohms for number, ohms in enumerate(OHMS, 1)}}
FLAT = ["flat"] * 16


def assert_within_5_percent(result):
    rows = result["channels"][:8]
    assert [row["ohms"] for row in rows] == pytest.approx(OHMS, rel=0.05)
    assert [row["verdict"] for row in rows] == ["good"] * 6 + ["poor"] * 2


def capture_of(counts, rate_hz, tone_hz, kept=slice(None)):
    return Capture([Samples(counts[kept], np.arange(len(counts))[kept] % 256, b"")], 256, rate_hz, tone_hz)


def test_published_vector():
    assert electrode_ohms(100 * math.sqrt(2)) == pytest.approx(21_370, abs=1)


@pytest.mark.parametrize(
    ("kind", "commands"), [("cyton", [f"z{n}01Z" for n in range(1, 9)]), ("wedaq", ["~6"]), ("wedaq", ["~4"])]
)
def test_within_5_percent_from_10_kilohms_to_2_megohms_under_ecg_emg_eeg_and_loss(kind, commands):
    for seed in range(5):
        emulator = load_kind(kind).emulator(Setup(kind, Emulation(seed=seed, options=ELECTRODES), began_s=0))
        for command in commands:
            emulator.firmware.execute(command)
        emulator.sampler.prepare()
        rate_hz = emulator.firmware.rate_hz
        counts = emulator.sampler.counts(0, 2 * rate_hz, 10.0, rate_hz)
        kept = np.random.default_rng(seed).random(len(counts)) > 0.01
        capture = capture_of(counts, rate_hz, emulator.firmware.tone_hz, kept)
        assert_within_5_percent(report(capture, CYTON.settings().filled(8), range(1, 9), dry=True))


def test_neither_a_railed_channel_nor_one_with_no_tone_passes_for_good():
    capture, settings = capture_of(np.tile([2**23 - 1, 0], (500, 4)), 250, 62.5), CYTON.settings().filled(8)
    (row,) = report(capture, settings, [1], dry=True)["channels"]
    assert row["railed"] and row["verdict"] == "poor"
    with pytest.raises(Refused, match="channel 2 carries no tone"):
        report(capture, settings, [2], dry=True)


@pytest.mark.parametrize(
    ("kind", "options", "band", "tone_hz"),
    [
        ("wedaq", {}, "in-band", 62.5),
        ("wedaq", {}, "out-of-band", 250),
        ("cyton", {"reboot_s": 0.1}, "in-band", 31.25),
        ("cyton", {"dongle": True, "daisy": True}, "in-band", 31.25),
    ],
)
async def test_the_action_measures_and_the_settings_come_back(kind, options, band, tone_hz):
    async with rig(kind, signals=FLAT, options=ELECTRODES | options) as r:
        # On a Cyton, setting a rate takes the tone away until a reset.
        await r.configure(
            channels={"4": {"gain": 6}}, **({} if "dongle" in options else {"sample_rate_hz": 1000})
        )
        result = await r.act("impedance", band=band, duration_s=0.25)
        assert_within_5_percent(result)
        assert result["tone_hz"] == tone_hz and not r.counters
        await r.configure()
        await r.run(5)
        assert r.firmware.amplifiers == r.settings.amplifiers() and not r.got().any() and not r.losses


async def test_impedance_is_read_from_a_running_stream_without_a_command():
    async with rig(signals=FLAT, options=ELECTRODES) as r:
        await r.configure(sample_rate_hz=2000, channels={str(n): {"lead_off": "p"} for n in range(1, 9)})
        with pytest.raises(Conflict, match="running stream"):
            await r.act("impedance-live")
        await r.driver.start()
        result = await r.act("impedance-live", duration_s=0.25)
        assert_within_5_percent(result)
        assert len(result["channels"]) == 8 and r.firmware.history[-1] == "b"


async def test_reroute_takes_the_two_best_electrodes_and_undoes_an_earlier_choice():
    ohms = {str(n): 500e3 for n in range(1, 17)} | {"5": 20e3, "11": 40e3}
    async with rig(signals=["sine"] * 16, options={"electrode_ohms": ohms}) as r:
        await r.configure(channels={"1": {"srb2": True}, "5": {"input": "bias-drive-p", "bias": False}})
        result = await r.act("reroute", band="out-of-band", duration_s=0.25)
        assert (result["reference"], result["bias"]) == (5, 11)
        await r.configure(**result["config"])
        amplifiers = list(enumerate(r.firmware.amplifiers, 1))
        assert [n for n, a in amplifiers if a.srb2] == [5]
        assert [(n, a.input, a.bias) for n, a in amplifiers if a.input != "normal"] == [
            (11, "bias-drive-p", False)
        ]
        await r.run(20)
        assert not r.got()[:, :10].any()  # What every electrode shares is gone.


async def test_reroute_refuses_where_no_two_electrodes_are_good():
    async with rig(options={"electrode_ohms": {str(n): 3e6 for n in range(1, 17)}}) as r:
        await r.configure()
        with pytest.raises(Conflict, match="two electrodes under 1 MΩ, and there are 0"):
            await r.act("reroute", duration_s=0.25)
