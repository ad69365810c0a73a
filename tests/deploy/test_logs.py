import json
import re
import subprocess
from datetime import datetime

import psutil

from tests.support.processes import BODYBUS, ENVIRONMENT
from tests.support.waiting import wait_for

STUDY = 'device = [{ name = "ttl-1", kind = "serial-trigger", address = "FOLDER/unplugged" }]'


def test_up_logs_only_json_and_so_does_its_child(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY.replace("FOLDER", str(tmp_path)))
    command = [BODYBUS, "up", "study.toml", "--port", "0", "--broker-port", "0", "--log-json"]
    out, log = tmp_path / "stdout", tmp_path / "stderr"
    with (
        out.open("w") as stdout,
        log.open("w") as stderr,
        subprocess.Popen(command, cwd=tmp_path, env=ENVIRONMENT, stdout=stdout, stderr=stderr) as process,
    ):
        try:
            # Only the child runs agents.
            wait_for(lambda: "node_agents" in log.read_text() and re.search("http://", out.read_text()), 90)
            [broker] = [each for each in psutil.Process(process.pid).children() if "nats" in each.name()]
            broker.kill()
            wait_for(lambda: "started again" in log.read_text(), 60)
        finally:
            process.terminate()
    lines = [json.loads(line) for line in log.read_text().splitlines()]
    assert all(datetime.fromisoformat(line["time"]).tzinfo and line["message"] for line in lines)
    assert {(line["logger"].partition(".")[0], line["level"]) for line in lines} >= {
        ("node_agents", "warning"),
        ("broker", "warning"),
    }
