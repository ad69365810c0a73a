import json

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from bodybus.cli import files
from schemas.errors import Invalid
from tests.support import needs
from tests.support.signal_files import table, wave, write_edf

APP = typer.Typer()
APP.command()(files.inspect)
APP.command()(files.analyze)


def run(*words):
    result = CliRunner().invoke(APP, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


@pytest.fixture
def plain(tmp_path):
    path = tmp_path / "plain.csv"
    path.write_text(table("left,right", *wave(20, 2).T))
    return path


def test_inspect_gives_json_and_asks_for_the_unit_beside_it(plain):
    result = run("inspect", plain, "--rate", 250, "--json")
    channels = [{"label": label, "unit": "", "first": 29.552} for label in ("left", "right")]
    assert json.loads(result.stdout)["streams"] == [
        {"name": "signals", "rate_hz": 250, "samples": 20, "channels": channels}
    ]
    assert "--unit" in result.stderr


def test_people_get_tables(plain):
    assert "2  right    mV    29.552" in run("inspect", plain, "--rate", 250, "--unit", "mV").stdout
    shown = run("analyze", "level", plain, "--rate", 250, "--channel", 2).stdout
    assert "level on right of plain.csv" in shown and "Values: 20" in shown


def test_progress_goes_to_standard_error(plain, monkeypatch):
    monkeypatch.setattr("bodybus.cli.terminal._QUIET_S", 0)
    result = run("analyze", "level", plain, "--rate", 250, "--json")
    assert "Reading plain.csv" in result.stderr and "Running level" in result.stderr
    assert [row["value"] for row in json.loads(result.stdout)["values"]] == wave(20)[:, 0].tolist()


def test_phases_come_from_the_file_or_from_a_table_and_are_drawn(tmp_path):
    times = np.arange(2000) / 100
    alpha = (np.sin(2 * np.pi * 10 * times) * np.where(times < 10, 10, 30))[:, None]
    path = write_edf(
        tmp_path / "a.edf", alpha, 100, annotations=[(0, 10, "eyes_open"), (10, 10, "eyes_closed")]
    )
    events = tmp_path / "events.csv"
    events.write_text("onset_s,duration_s,label\n0,10,$left\n10,10,開始\n", "utf-8")
    own = run("analyze", "band_power", path, "--json")
    assert json.loads(own.stdout)["summary"]["ratio"] == pytest.approx(9, rel=0.01)
    settings = ["--set", "phase=$left", "--set", "baseline=開始", "--plot", tmp_path / "a.png"]
    listed = run("analyze", "spectrum", path, "--events", events, *settings, "--json")
    assert json.loads(listed.stdout)["summary"]["ratio"] == pytest.approx(1 / 9, rel=0.01)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("name", "cause"), [("a.txt", "must end in .png"), ("no/a.png", "does not exist")])
def test_a_picture_that_cannot_be_written_is_refused_before_the_work(name, cause, tmp_path):
    with pytest.raises(Invalid, match=cause):
        run("analyze", "level", tmp_path / "absent.edf", "--plot", tmp_path / name)


def test_beats_in_a_real_recording_fall_on_the_annotations():
    found = json.loads(run("analyze", "beats", needs.data("ecg/mitdb_100.edf"), "--json").stdout)
    annotated = np.loadtxt(needs.data("ecg/mitdb_100.events.csv"), delimiter=",", skiprows=1, usecols=0)
    times = np.array([event["time_s"] for event in found["events"]])
    assert np.mean(np.abs(times[:, None] - annotated).min(axis=0) < 0.05) > 0.99
