import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

from node_agents.devices.openbci import scan
from tests.support import needs


def test_mdns_and_ssdp_each_find_the_boards_that_announce_and_tell_their_kinds():
    with_address = f'{needs.program("ip")} address add 10.9.0.1/24 dev lo && exec "$@"'
    script = (sys.executable, "-W", "error", Path(__file__).with_name("scans.py"))
    command = needs.in_private_network("sh", "-c", with_address, "sh", *script)
    environment = {**os.environ, "PYTHONPATH": str(needs.ROOT)}
    done = subprocess.run(command, capture_output=True, text=True, timeout=100, env=environment)
    assert done.stderr == ""
    boards = [["wedaq", "10.9.0.1", "OpenBCI-"], ["cyton", "127.0.0.1:8081", "OpenBCI-"]]
    assert json.loads(done.stdout) == [boards] * 3


def test_only_ports_with_the_dongles_chip_are_offered(monkeypatch):
    ports = [("/dev/ttyS0", None, None), ("/dev/ttyUSB0", 0x0403, 0x6015), ("/dev/ttyUSB1", 0x0403, 0x6001)]
    listed = [SimpleNamespace(device=device, vid=vid, pid=pid) for device, vid, pid in ports]
    monkeypatch.setattr(scan.list_ports, "comports", lambda: listed)
    assert [(found.kind, found.address) for found in scan.find_dongles()] == [("cyton", "/dev/ttyUSB0")]
