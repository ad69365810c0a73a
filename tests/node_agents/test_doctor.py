import json
import subprocess
import sys

import pytest

from node_agents.doctor import examine
from tests.support import needs
from tests.support.processes import BODYBUS


def finding(root, transport):
    return next(each for each in examine(root) if each.transport == transport)


def put(path, text=""):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's device files")
def test_each_step_of_mending_bluetooth_and_the_radio_is_named(tmp_path, monkeypatch):
    monkeypatch.delenv("DBUS_SYSTEM_BUS_ADDRESS", raising=False)
    switch = tmp_path / "sys/class/bluetooth/hci0/rfkill0/soft"
    steps = [
        ("bluetooth", "Plug in", switch, "1\n"),
        ("bluetooth", "rfkill unblock", switch, "0\n"),
        ("bluetooth", "systemctl start", tmp_path / "run/dbus/system_bus_socket", ""),
        ("nrf24", "no /dev/spidev", tmp_path / "dev/spidev0.0", ""),
        ("nrf24", "no /dev/gpiochip", tmp_path / "dev/gpiochip0", ""),
    ]
    for transport, advice, path, text in steps:
        found = finding(tmp_path, transport)
        assert not found.works and advice in found.detail
        put(path, text)
    assert finding(tmp_path, "bluetooth").works and finding(tmp_path, "nrf24").works


def test_a_missing_library_gives_the_command_that_installs_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pylsl", None)
    found = finding(tmp_path, "lsl")
    assert not found.works and 'pip install ".[lsl]"' in found.detail


def test_the_doctor_sends_no_packet():
    command = needs.in_private_network("sh", "-c", '"$0" doctor --json && cat /proc/net/dev', BODYBUS)
    done = subprocess.run(command, capture_output=True, text=True, timeout=100, check=True)
    report, *counters = done.stdout.splitlines()
    works = {each["transport"]: each["works"] for each in json.loads(report)}
    assert works["broker"] and works["drivers"] and not works["network"]
    assert {int(count) for line in counters if "lo:" in line for count in line.split()[1:]} == {0}
