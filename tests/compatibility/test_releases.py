"""What each release stored still opens whole, and what it offered is still there."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from biosignals.recording.reader import Recording
from tests.compatibility.interface import public_names
from tests.support.bench import running
from tests.support.waiting import until

each_release = pytest.mark.parametrize(
    "release", sorted(Path(__file__).with_name("releases").iterdir()), ids=lambda folder: folder.name
)


@each_release
def test_no_public_name_has_gone(release):
    assert set((release / "interface.txt").read_text().splitlines()) - public_names() == set()


@each_release
async def test_its_state_recording_and_spool_open_whole(release, tmp_path):
    facts = json.loads((release / "facts.json").read_text())
    shutil.copytree(release / "data", tmp_path / "data")
    async with running(tmp_path, (release / "study.toml").read_text(), station=False) as bench:
        header, rows = await bench.csv(facts["recording"], "chest")
        assert (header[2], len(rows), rows[0, 1:].tolist()) == (
            "lead-ii",
            facts["rows"],
            facts["first_row"][1:],
        )
        assert (await bench.get("/devices/chest/config"))["channels"]["1"]["gain"] == 12
        assert {"code": 7} in [entry["train"] for entry in await bench.get("/stimulators/ttl/log")]
        assert (await bench.get("/rules/on-beat"))["then"] == {"stimulate": "ttl"}

        async def complete():
            return (details := await bench.get(facts["recording"]))["complete"] and details

        await bench.start_station(folder=tmp_path / "data")
        details = await until(complete)
        _, rows = await bench.csv(facts["recording"], "chest")
        events = Recording(bench.file_of(facts["recording"])).events
    np.testing.assert_array_equal(np.diff(rows[:, 1]), 1)
    assert len(rows) > facts["rows"] + 400 and rows[-1, 0] == pytest.approx(details["duration_s"], abs=0.2)
    assert [event["label"] for event in events if event["type"] == "marker"] == ["開始"]
