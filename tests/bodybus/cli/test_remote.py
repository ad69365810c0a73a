import asyncio
import json
import re
import shlex
import subprocess

import pytest
from typer.main import get_command

from bodybus.cli.main import build
from bodybus.cli.remote import as_pairs, parse_pairs
from bodybus.client import Invalid
from tests.support import needs
from tests.support.bench import running
from tests.support.processes import BODYBUS, ENVIRONMENT

STUDY = """
[[device]]
name = "chest-1"
kind = "wedaq"
emulate = true
subject = "s01"

[[protocol]]
name = "short"
phases = [
  { label = "rest", for_s = 0.2, cue = "Sit" },
  { repeat = 2, phases = [{ label = "go", for_s = 0.1 }] },
]

[[protocol]]
name = "long"
phases = [{ label = "rest", for_s = 600 }, { label = "go", for_s = 600 }]
"""


async def test_a_study_runs_from_the_shell(tmp_path, capsys):
    app = get_command(build())
    manual = re.search(r"```sh\n(.*?)```", (needs.ROOT / "docs/client.md").read_text(), re.DOTALL)[1]

    def run(line, status=0):
        code = app.main([*shlex.split(line), "--url", bench.url], standalone_mode=False) or 0
        out, err = capsys.readouterr()
        assert code == status, (line, out, err)
        return err if status and err else out

    def session():
        assert "ttl-1" in run("adopt ttl-1 serial-trigger --emulate --subject s01 --limit max_per_s=20")
        assert re.search(r"chest-1 +wedaq +s01 +active .*exg ×16 +500 Hz", run("devices"))
        assert "error: channels.1.gain = 7: must be one of" in run("config chest-1 channels.1.gain=7", 1)
        assert "error:" in run("trigger ttl-1", 1)
        said = "".join(run(line.removeprefix("bodybus ")) for line in manual.splitlines())
        assert re.search(
            r"gain=8\n.*ARMED for.*ch1 \S+ to \S+ uV.*and disarmed.*chest-1/exg +s01", said, re.S
        )
        assert "refused" in run("stimulators ttl-1") and "disarmed" in run("stimulators")
        assert re.search(r"lead +level +chest-1/exg +s01 +\S+ uV", run("feature list"))
        run("rule disable on-peak")
        assert "on-peak (off)" in run("rule list")
        assert "on-peak" in run("feature remove lead", 1)
        assert all(
            json.loads(line)["unit"] == "uV" for line in run("watch lead --seconds 0.2 --json").splitlines()
        )

        run("record start one")
        assert run("protocol start short --wait").startswith("short: rest (1 of 3, 0:00 left): Sit")
        run("protocol start long")
        run("protocol pause")
        assert "go (2 of 2, paused with 10:00 left)" in run("protocol skip") == run("protocol status")
        assert "rest 0.2 s, 2 × (go 0.1 s)" in run("protocol list")
        second = json.loads(run("record start two --subject s01 --json"))["id"]
        assert second in run("mark x", 1)
        assert "\x1b" not in run("mark '\x1b[2J' --recording two")
        assert len(run("record list").splitlines()) == 4

        run("preset add low channels.1.gain=2")
        assert re.search(
            r"chest-1 +applied\nnone +there is no device", run("preset apply low chest-1 none", 1)
        )
        assert json.loads(run("config chest-1 --json"))["channels"]["1"]["gain"] == 2
        assert run("command all std") == "chest-1 is standby\nttl-1 is standby\n"
        assert "Not ready" in run("check", 1)
        run("assign ttl-1 s02")
        assert re.search(r"s02 +ttl-1", run("subjects"))

    async with running(tmp_path, STUDY) as bench:
        await bench.online()
        await asyncio.to_thread(session)


def test_with_no_gateway_a_scan_is_made_from_this_machine():
    command = needs.in_private_network(BODYBUS, "scan", "--seconds", 0.1, "--kind", "wedaq")
    done = subprocess.run(command, capture_output=True, text=True, env=ENVIRONMENT, timeout=100)
    assert done.returncode == 0, done.stderr
    assert "looked by itself" in done.stdout and "No new device" in done.stdout


def test_pairs_nest_and_read_back():
    pairs = ["channels.1.gain=12", "channels.1.label=a=b", "on=true", "inputs=[1, 2]"]
    table = {"channels": {"1": {"gain": 12, "label": "a=b"}}, "on": True, "inputs": [1, 2]}
    assert (parse_pairs(pairs), as_pairs(table)) == (table, pairs)
    for wrong in (["gain"], ["a..b=1"], ["a=1", "a.b=2"]):
        with pytest.raises(Invalid):
            parse_pairs(wrong)
