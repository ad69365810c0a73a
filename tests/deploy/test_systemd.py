import re
import subprocess
from pathlib import Path

import pytest
import typer

from bodybus.cli.main import build
from tests.support import needs
from tests.support.processes import BODYBUS

UNITS = [needs.ROOT / "deploy" / "systemd" / f"bodybus-{name}.service" for name in ("gateway", "agent")]
pytestmark = pytest.mark.parametrize("unit", UNITS, ids=lambda unit: unit.stem)


def test_systemd_has_no_complaint(unit, tmp_path):
    # It checks that the program exists.
    copy = tmp_path / unit.name
    copy.write_text(unit.read_text().replace("/opt/bodybus/bin", str(Path(BODYBUS).parent)))
    command = [needs.program("systemd-analyze"), "verify", "--recursive-errors=no", copy]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0 and "bodybus" not in result.stderr, result.stderr


def test_its_command_takes_its_arguments_and_settings(unit, monkeypatch):
    text = unit.read_text()
    name, *arguments = re.search(r"^ExecStart=\S+ (.*)", text, re.MULTILINE)[1].split()
    command = typer.main.get_command(build()).commands[name]
    settings = dict(re.findall(r"(BODYBUS_\w+)=(\S+)", text))
    assert settings.keys() <= {option.envvar for option in command.params}
    for key, value in settings.items():
        monkeypatch.setenv(key, value)
    given = command.make_context(name, arguments).params
    assert str(given["data_dir"]) == "/var/lib/" + re.search("^StateDirectory=(.*)", text, re.MULTILINE)[1]
