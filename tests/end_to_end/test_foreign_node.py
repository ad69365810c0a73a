import ast
import sys

import numpy as np
import pytest

from tests.support import needs
from tests.support.bench import running
from tests.support.brokers import BOTH
from tests.support.processes import Process
from tests.support.waiting import until

NODE = needs.ROOT / "tests" / "support" / "paho_node.py"


def test_the_node_uses_only_paho_and_msgpack():
    imports = [
        each
        for each in ast.walk(ast.parse(NODE.read_text()))
        if isinstance(each, ast.Import | ast.ImportFrom)
    ]
    packages = {getattr(each, "module", each.names[0].name).split(".")[0] for each in imports}
    assert packages - sys.stdlib_module_names == {"paho", "msgpack"}


@pytest.mark.parametrize("broker", BOTH)
async def test_a_node_written_from_the_protocol_page_is_a_device_like_any_other(broker, tmp_path):
    async with running(tmp_path, station=False, broker=broker) as bench:
        with Process(tmp_path / "node.log", NODE, bench.endpoint.port, program=sys.executable) as node:
            await bench.online("thermo-1")
            assert (await bench.get("/subjects/s07"))["devices"] == ["thermo-1"]
            await bench.post(
                "/features", {"name": "skin", "detector": "level", "source": "thermo-1/temperature"}
            )
            recording = await bench.record()
            await bench.more_samples("thermo-1", 60, "temperature")
            assert await bench.patch("/devices/thermo-1/config", {"gain": 2}) == {"gain": 2}
            assert "1, 2" in (await bench.patch("/devices/thermo-1/config", {"gain": 7}, 422))["detail"]
            await bench.more_samples("thermo-1", 60, "temperature")
            assert (await bench.post("/devices/thermo-1/commands", {"command": "RST"}))["state"] == "active"
            await bench.post("/devices/thermo-1/commands", {"command": "STD"}, 409)
            report = (await bench.post(f"{recording}/stop"))["integrity"]
            node.kill()
            await until(lambda: not bench.gateway.registry.find("thermo-1").online)
        header, rows = await bench.csv(recording, "thermo-1", "temperature")
        assert (await bench.get("/features/skin"))["value"] > rows[0, 2]
        assert bench.gateway.bus.malformed == 0
    stream = report["streams"]["thermo-1/temperature"]
    assert (report["complete"], stream["lost"], stream["received"]) == (True, 0, len(rows))
    assert stream["resent"] > 0
    assert header == ["time_s", "index", "skin"]
    np.testing.assert_array_equal(np.diff(rows[:, 1]), 1)
    np.testing.assert_array_equal(rows[:, 2], rows[:, 1] / 2)
