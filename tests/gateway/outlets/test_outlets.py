import subprocess
import sys
from pathlib import Path

import pytest

from gateway.outlets import service
from gateway.outlets.chunks import marker_of
from schemas.errors import Invalid, Unavailable
from schemas.study import parse_study
from tests.support import needs
from tests.support.bench import running


def test_pylsl_receives_samples_values_and_markers_exactly_and_after_a_restart(tmp_path):
    script = Path(__file__).with_name("receive.py")
    command = needs.in_private_network("env", f"PYTHONPATH={needs.ROOT}", sys.executable, script, tmp_path)
    done = subprocess.run(command, capture_output=True, text=True, timeout=140)
    assert (done.returncode, done.stdout.strip()) == (0, "received"), done.stderr


async def test_an_outlet_that_cannot_work_is_refused_and_not_kept(tmp_path, monkeypatch):
    def missing():
        raise Unavailable("pylsl cannot be imported")

    monkeypatch.setattr(service, "load_pylsl", missing)
    async with running(tmp_path, station=False) as bench:
        for table in ({"stream": "nobody/exg"}, {"feature": "none"}, {"subject": "s9", "markers": True}):
            problem = await bench.post("/outlets", {"name": "x", **table}, 422)
            assert problem["errors"][0]["field"] == next(iter(table))
        await bench.post("/outlets", {"name": "x", "markers": True}, 503)
        await bench.call("DELETE", "/outlets/x", status=404)
        assert await bench.get("/outlets") == []


@pytest.mark.parametrize("keys", ["", 'stream = "a/b"\nmarkers = true', 'feature = "f"\nchannels = [1]'])
def test_an_outlet_sends_one_thing(keys):
    with pytest.raises(Invalid, match="outlet"):
        parse_study(f'[[outlet]]\nname = "x"\n{keys}')


def test_markers_are_those_of_the_subject_that_happened_and_are_fresh():
    train = {"type": "stimulation", "device": "stim", "subject": "s01", "time_ns": 9, "began_ns": 7}
    assert marker_of(train | {"outcome": "delivered"}, "s01") == ("stimulation/stim", 7)
    assert marker_of(train | {"outcome": "delivered"}, "s02") is None
    assert marker_of(train | {"outcome": "refused"}, None) is None
    marker = {"type": "marker", "label": "go", "subject": None, "time_ns": 3}
    assert marker_of(marker, "s02") == ("go", 3)
    assert marker_of(marker | {"resent": True}, None) is None
