"""The default demo and the walk-through, as a user runs them."""

import contextlib
import re
import shlex
from pathlib import Path

from pytest import approx
from typer.testing import CliRunner

from biosignals.summary import jobs
from bodybus.cli.main import build
from bodybus.runtime.study_file import load_study
from tests.support import needs
from tests.support.made_recordings import phases_of
from tests.support.processes import Process, answer, api_at, bodybus
from tests.support.waiting import wait_for


def test_the_default_demo_summarizes_people_who_follow_its_protocol(tmp_path):
    done = bodybus(
        "demo", "--seconds", 8, "--port", 0, "--broker-port", 0, "--data-dir", tmp_path, timeout=140
    )
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    assert re.search(r"Rule on-beat: \d+ fired", done.stdout) and "n=4" in done.stdout
    [path] = (tmp_path / "recordings").glob("*.mcap")
    summary = jobs.summary(path)
    assert summary["phases"] == ["rest", "exercise", "recovery", "no protocol"]
    assert list(phases_of(summary, "replay")) == ["no protocol"]
    study = load_study(needs.ROOT / "bodybus/demos/exercise.toml", serves_devices=False)
    for spec in (spec for spec in study.device if spec.emulation.script):
        (rest, hard, _), (resting, working, _) = (
            phases_of(summary, spec.subject).values(),
            spec.emulation.script,
        )
        assert rest["heart_mean_bpm"] == approx(resting.heart_bpm, abs=12)
        assert resting.heart_bpm + 15 < hard["heart_mean_bpm"] < working.heart_bpm
        assert hard["contractions"] == approx(8 / 3 * working.cadence_rpm / 60, abs=2)
        assert hard["emg_rms_uv"] > 80
        assert f"strap-{spec.name[-1]}/rr" in [source["source"] for source in hard["sources"]]


def test_the_walk_through_goes_from_init_to_bids(tmp_path, monkeypatch):
    page = (needs.ROOT / "docs/study.md").read_text(encoding="utf-8")
    lines = [line for block in re.findall(r"```sh\n(.*?)```", page, re.S) for line in block.splitlines()]
    monkeypatch.chdir(tmp_path)
    said = {}
    with contextlib.ExitStack() as stack:
        for line in lines:
            program, *words = shlex.split(line)
            assert program == "bodybus"
            if words[0] == "up":
                ports = {"BODYBUS_PORT": "0", "BODYBUS_BROKER_PORT": "0"}
                service = stack.enter_context(Process(tmp_path / "up.log", *words, env=ports))
                monkeypatch.setenv("BODYBUS_URL", url := service.says(r"http://[\d.]+:\d+")[0])
                api = stack.enter_context(api_at(url))
                continue
            if line == "bodybus protocol pause":
                wait_for(
                    lambda api=api: answer(api, "/aggregate")["subjects"][0]["figures"]["heart_mean_bpm"]
                )
            words = [str(next(Path().glob(word))) if "*" in word else word for word in words]
            result = CliRunner().invoke(build(), words, catch_exceptions=False)
            assert result.exit_code == 0, (line, result.output)
            said[words[0]] = result.stdout
    assert re.search(r"rest +s01 +[67]\d ", said["summary"])
    assert "coughed" in Path("report.html").read_text(encoding="utf-8")
    assert "s02/chest-2/exg/biceps/emg_rms_uv" in Path("features.csv").read_text()
    assert Path("dataset/dataset_description.json").is_file()
    sessions = sorted(Path("dataset").glob("sub-*/ses-*"))
    assert [each.parent.name for each in sessions] == ["sub-s01", "sub-s02"]
    assert sessions[0].name == sessions[1].name
