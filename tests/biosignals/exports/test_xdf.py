import json

import numpy as np
import pytest

from tests.support.exports import HOSTILE, awkward, exported, noise, read_xdf, texts
from tests.support.recordings import SCALE, STARTED_AT, building, stream


def test_f8_markers_and_samples_align_across_a_short_gap(tmp_path):
    spikes = np.zeros(2500, int)
    spikes[[250, 325, 1425]] = 1000
    with building(tmp_path / "r.mcap") as recording:
        chest = recording.source("chest-1", "s01", stream(250, "ii"))
        chest.play(spikes[:750])
        chest.lose(100)
        chest.play(spikes[850:])
        for time_s in (1.0, 1.3, 5.7):
            recording.marker(time_s, "tap")
    streams, _ = read_xdf(exported(recording.path, "xdf")[0])
    signal = streams["s01/chest-1/exg"]
    assert signal["time_stamps"] == pytest.approx(np.r_[0:750, 850:2500] / 250, abs=1e-6)
    assert signal["time_stamps"][signal["time_series"][:, 0] > 0] == pytest.approx([1.0, 1.3, 5.7], abs=1e-6)
    assert streams["markers"]["time_stamps"] == pytest.approx([1.0, 1.3, 5.7], abs=1e-9)
    assert texts(streams["s01/gaps"]) == ["gap/chest-1/exg"]
    [gap] = [each for each in map(json.loads, texts(streams["details"])) if each["type"] == "gap"]
    assert (gap["time_s"], gap["duration_s"], gap["details"]["count"]) == pytest.approx((3.0, 0.4, 100))


@pytest.mark.parametrize(
    ("limit", "layout"),
    [
        (2**23, {}),
        (2**31, {"bits": 32}),
        (2**15, {"dtype": "int16", "scale": 1e-4, "offset": 1e6}),
    ],
)
def test_counts_come_back_across_a_change_of_gain(tmp_path, limit, layout):
    counts, layout = noise(2000, 1, limit), {"scale": SCALE, **layout}
    with building(tmp_path / "r.mcap") as recording:
        chest = recording.source("chest-1", "s01", stream(250, "ii", **layout))
        chest.play(counts[:1000])
        chest.restart(stream(250, "ii", **layout | {"scale": 3 * layout["scale"]}))
        chest.play(counts[1000:])
    signal = read_xdf(exported(recording.path, "xdf")[0])[0]["s01/chest-1/exg"]
    segments = json.loads(signal["info"]["desc"][0]["bodybus"][0])["segments"]
    scales = np.repeat([each["scale"] for each in segments], 1000, axis=0)
    assert np.array_equal(np.rint((signal["time_series"] - segments[0]["offset"][0]) / scales), counts)


def test_everything_awkward_comes_back(tmp_path):
    path, notes = exported(awkward(tmp_path / "r.mcap"), "xdf")
    streams, header = read_xdf(path)
    assert header["datetime"] == [STARTED_AT]
    assert "\n".join(header["notes"][0]["note"]) == notes
    assert "s01_head-1_exg_part2 at 5.000 s" in notes
    assert b"A Real Name" not in path.read_bytes()

    first, faster, handed = (
        streams[f"{n}"] for n in ("s01/head-1/exg", "s01/head-1/exg/part2", "s-01/head-1/exg")
    )
    assert [len(each["time_stamps"]) for each in (first, faster, handed)] == [900, 1000, 1499]
    assert [float(each["info"]["nominal_srate"][0]) for each in (first, faster)] == [250, 500]
    assert [each["time_stamps"][0] for each in (faster, handed)] == pytest.approx([5, 7])
    desc = first["info"]["desc"][0]
    assert desc["channels"][0]["channel"][0] == {"label": ["Fz"], "unit": ["microvolts"], "type": ["EEG"]}
    assert desc["channels"][0]["channel"][1]["label"] == ['=HYPERLINK("x")<b>& ../é  開始']
    assert json.loads(desc["bodybus"][0])["channels"][1]["label"] == HOSTILE

    assert streams["s01/strap-1/rr"]["time_stamps"].tolist() == [1, 2, 2.5]
    assert streams["s01/strap-1/rr"]["time_series"].ravel().tolist() == [1000, 1000, 500]
    np.testing.assert_equal(streams["room-1/air"]["time_series"][:4, 0], [21.5, np.nan, np.inf, 21.25])
    assert texts(streams["markers"]) == [HOSTILE]
    assert texts(streams["s01/markers"]) == ["cough"]
    assert (texts(streams["phases"]), texts(streams["s01/phases"])) == (["rest", "ride"], ["sprint"])
    assert texts(streams["s01/stimulation"]) == ["stimulation/stim-1", "refused/stim-1"]
    assert streams["s01/gaps"]["time_stamps"] == pytest.approx([2, 4])
    assert [json.loads(line)["type"] for line in texts(streams["log"])] == ["arming"]
