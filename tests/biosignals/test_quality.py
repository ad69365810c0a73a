import json

import numpy as np
import pytest
from scipy import signal

from biosignals.files import read_for_replay
from biosignals.quality import assess
from node_agents.emulation.base import Setup
from node_agents.emulation.body import make_source
from schemas.emulation import Emulation, Stage
from schemas.errors import Invalid
from schemas.streams import Channel, Stream
from tests.support import needs


def judged(values, kind="eeg", rate_hz=500, unit="uV", scale=0.02235):
    stream = Stream(
        rate_hz=rate_hz, bits=24, channels=[Channel(label="a", type=kind, unit=unit, scale=scale)]
    )
    counts = np.clip(np.rint(values / scale), -(2**23), 2**23 - 1).astype(np.int32)
    return assess(counts[:, None], stream)[0]


def noise(rms, count=500):
    return np.random.default_rng(0).normal(0, rms, count)


def hum(hz, rms, count=500, rate_hz=500):
    return rms * np.sqrt(2) * np.sin(2 * np.pi * hz * np.arange(count) / rate_hz)


@pytest.mark.parametrize("kind", ["ecg", "emg", "eeg", "eog", "spikes"])
def test_an_emulated_person_at_full_effort_is_good(kind):
    rate_hz = 10_000 if kind == "spikes" else 500
    emulation = Emulation(script=[Stage(for_s=1, effort=1, heart_bpm=180)])
    values = make_source(Setup("test", emulation, began_s=0), 1, [kind]).read(0, 20 * rate_hz, rate_hz)
    assert {judged(second + 40_000, kind, rate_hz).verdict for second in values.reshape(20, -1)} == {"good"}


@pytest.mark.parametrize("hz", [49.8, 50, 60, 60.2])
@pytest.mark.parametrize("count", [250, 500, 730])
def test_mains_is_named_and_measured(hz, count):
    quality = judged(noise(10, count) + hum(hz, 2000, count))
    assert (quality.verdict, quality.mains_hz) == ("mains", round(hz))
    assert quality.mains_rms == pytest.approx(2000, rel=0.01)


def test_slight_mains_is_named_and_not_condemned():
    quality = judged(noise(3) + hum(50, 10))
    assert (quality.verdict, quality.mains_hz) == ("good", 50)


def test_railed_flat_and_noisy():
    assert judged(np.full(500, -1e9)).verdict == judged(hum(3, 150_000)).verdict == "railed"
    assert judged(np.full(500, 30_000)).verdict == "flat"
    assert judged(noise(200)).verdict == judged(noise(400), "ecg").verdict == "noisy"
    assert judged(noise(400), "emg").verdict == "good"
    assert judged(hum(4, 1500), "emg").verdict == judged(hum(3, 1500), "ecg").verdict == "noisy"


@pytest.mark.parametrize(("rate_hz", "tone_hz"), [(250, 62.5), (500, 125), (250, 31.25), (500, 31.25)])
def test_a_tone_for_impedance_is_neither_mains_nor_noise(rate_hz, tone_hz):
    values = noise(10, rate_hz) + hum(tone_hz, 2000, rate_hz, rate_hz)
    quality = judged(values, rate_hz=rate_hz)
    assert (quality.verdict, quality.mains_hz) == ("good", None)
    assert judged(values + hum(50, 200, rate_hz, rate_hz), rate_hz=rate_hz).verdict == "mains"


def test_units_are_heeded():
    assert judged(hum(50, 0.5), unit="mV", scale=1e-4).verdict == "mains"
    assert judged(np.ones(500), "accel", unit="g", scale=0.001).verdict == "good"


@pytest.mark.parametrize(("count", "rate_hz"), [(1, 500), (20, 500), (10, 10), (100, 100), (5, 0)])
def test_odd_input_still_gives_json(count, rate_hz):
    stream = Stream(rate_hz=rate_hz, dtype="float32", channels=[Channel(label="a"), Channel(label="b")])
    counts = np.stack([noise(5, count), np.full(count, np.nan)], axis=1).astype(np.float32)
    plain = json.loads(json.dumps([quality.plain() for quality in assess(counts, stream)], allow_nan=False))
    assert (plain[1]["channel"], plain[1]["label"], plain[1]["verdict"]) == (2, "b", "railed")
    with pytest.raises(Invalid, match=r"\(samples, 2\)"):
        assess(counts[:, :1], stream)


def verdicts(name, kind, clean=lambda values, rate_hz: values):
    replay = read_for_replay(needs.data(name))
    channels = [Channel(label=label, type=kind) for label in replay.labels]
    stream, step = Stream(rate_hz=replay.rate_hz, channels=channels, dtype="float64"), int(replay.rate_hz)
    values = clean(replay.microvolts, replay.rate_hz)[: 100 * step]
    seconds = np.split(values, len(values) // step)
    return [quality for second in seconds for quality in assess(second, stream)]


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("ecg/mitdb_119.edf", "ecg"),
        ("ecg/mitdb_217.edf", "ecg"),
        ("emg/plux_thumb_twitches.edf", "emg"),
        ("eeg/eegmmidb_S001_open_closed.edf", "eeg"),
        ("eog/eegmmidb_S001_blinks.edf", "eeg"),
        ("evoked/muse_assr_1450.edf", "eeg"),
    ],
)
def test_real_recordings_are_good(name, kind):
    assert np.mean([quality.verdict == "good" for quality in verdicts(name, kind)]) >= 0.98


@pytest.mark.parametrize(
    ("name", "hz"), [("eog/innopolis_s15_blinks.bdf", 50), ("eeg/eeghacker_alpha_1004_1855.bdf", 60)]
)
def test_real_recordings_with_strong_mains_are_good_once_it_is_filtered_out(name, hz):
    def notched(values, rate_hz):
        return signal.filtfilt(*signal.iirnotch(hz, 10, rate_hz), values, axis=0)

    assert {(quality.verdict, quality.mains_hz) for quality in verdicts(name, "eeg")} == {("mains", hz)}
    assert np.mean([quality.verdict == "good" for quality in verdicts(name, "eeg", notched)]) >= 0.95
