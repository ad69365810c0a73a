"""`bodybus init`, the example studies, and the commands that read a recording."""

import importlib.util
import json
import re

import pytest
from typer.testing import CliRunner

from bodybus.cli.main import build
from bodybus.demos import exercise
from bodybus.runtime.study_file import check_study, load_study
from schemas.errors import Conflict, Invalid, Unknown
from tests.support import needs
from tests.support.made_recordings import RATE
from tests.support.recordings import building


def run(*arguments):
    return CliRunner().invoke(build(), list(map(str, arguments)), catch_exceptions=False).stdout


def test_init_writes_a_study_whose_commented_tables_load_too(tmp_path):
    run("init", tmp_path / "new" / "ride.toml")
    text = (tmp_path / "new" / "ride.toml").read_text()
    head, _, tables = text.partition("uncomment these two tables.")
    (tmp_path / "more.toml").write_text(head + re.sub(r"(?m)^# ", "", tables))
    assert [rule.name for rule in load_study(tmp_path / "more.toml").rule] == ["fast-heart", "on-beat"]


def test_init_never_overwrites(tmp_path):
    (tmp_path / "study.toml").write_text("mine")
    for path in (tmp_path, tmp_path / "study.toml"):
        with pytest.raises(Conflict, match="exists, and was left as it is"):
            run("init", path)
    with pytest.raises(Invalid, match="cannot be written"):
        run("init", tmp_path / "study.toml" / "inside.toml")
    assert (tmp_path / "study.toml").read_text() == "mine"


@pytest.mark.parametrize(
    "path", sorted((needs.ROOT / "deploy/studies").glob("*.toml")), ids=lambda path: path.stem
)
def test_each_example_loads_and_reaches_no_real_device(path):
    assert all(device.emulate for device in load_study(path).device)


def test_the_demo_fits_its_seconds_and_does_without_bluetooth(monkeypatch):
    study = load_study(needs.ROOT / "bodybus/demos/exercise.toml", serves_devices=False)
    lengths_s = [phase.for_s for phase in study.protocol[0].phases]
    scripts = [spec.emulation.script for spec in study.device if spec.emulation.script]
    assert [[stage.for_s for stage in script] for script in scripts] == [lengths_s] * 4
    assert exercise.adapt(study, None) == study
    find_spec = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name, *more: name != "bumble" and find_spec(name, *more)
    )
    fitted = exercise.adapt(study, 9)
    check_study(fitted, serves_devices=False)
    assert {spec.kind for spec in fitted.device} == {"wedaq", "serial-trigger"}
    stages = [stage for spec in fitted.device for stage in spec.emulation.script]
    assert {each.for_s for each in (*fitted.protocol[0].phases, *stages)} == {3}


def test_a_recording_is_found_by_file_id_or_name_and_is_never_written_over(tmp_path):
    (folder := tmp_path / "recordings").mkdir()
    for stem, bpm in (
        ("ride-20260301-100000", 60),
        ("ride-20260301-110000", 70),
        ("ride-2-20260301-120000", 80),
    ):
        with building(folder / f"{stem}.mcap") as recording:
            recording.source("strap", "s01", RATE, "heart").play_at([1, 2], [bpm, bpm])

    def rate(named):
        return json.loads(run("summary", named, "--json", "--data-dir", tmp_path))["group"][0]["figures"][
            "heart_mean_bpm"
        ]["mean"]

    assert [rate("ride-20260301-100000"), rate("ride"), rate(recording.path)] == [60, 70, 80]
    with pytest.raises(Unknown, match="is not a file, nor the id or name"):
        rate("walk")
    for out in (recording.path, folder, tmp_path / "absent" / "report.html"):
        with pytest.raises(Invalid, match="--out"):
            run("report", recording.path, "--out", out)
    (tmp_path / "old.html").write_text("old")
    with pytest.raises(Invalid):
        run("report", tmp_path / "old.html", "--out", tmp_path / "old.html")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["old.html", "recordings"]
    assert (tmp_path / "old.html").read_text() == "old"
