import asyncio
import itertools
import re
import sys
import tomllib

import numpy as np
import pytest

from node_agents import doctor, kinds
from tests.support import needs
from tests.support.bench import running
from tests.support.waiting import until

MANUAL = (needs.ROOT / "docs/drivers.md").read_text()


def fenced(language):
    return re.search(rf"```{language}\n(.*?)```", MANUAL, re.DOTALL)[1]


@pytest.fixture
def installed(tmp_path, monkeypatch):
    """The manual's driver, laid out as pip leaves a package."""
    info = tmp_path / "site" / "loadcell-1.0.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: loadcell\nVersion: 1.0\n")
    ((group, entries),) = tomllib.loads(fenced("toml"))["project"]["entry-points"].items()
    (info / "entry_points.txt").write_text(
        f"[{group}]\n" + "".join(f"{k} = {v}\n" for k, v in entries.items())
    )
    module = info.with_name("loadcell.py")
    module.write_text(fenced("python"))
    monkeypatch.syspath_prepend(info.parent)
    kinds._entries.cache_clear()
    yield module
    kinds._entries.cache_clear()
    sys.modules.pop("loadcell", None)


async def load_cell(reader, writer):
    """Its count is the sample's number. Sample 20 is garbled."""

    async def stream():
        clock = asyncio.get_running_loop().time
        began_s = clock()
        for number in itertools.count():
            await asyncio.sleep(began_s + number / 200 - clock())
            writer.write(b"?!\n" if number == 20 else b"%d %d\n" % (number % 256, number))

    streaming = asyncio.Future()
    async for line in reader:
        streaming.cancel()
        if line == b"start\n":
            streaming = asyncio.create_task(stream())
        else:
            writer.write(b"stopped\n" if line == b"stop\n" else line)
    streaming.cancel()
    writer.close()


async def test_the_manual_s_driver_installs_by_its_entry_point_and_streams(installed, tmp_path):
    async with await asyncio.start_server(load_cell, "127.0.0.1", 0) as server, running(tmp_path) as bench:
        blocks = []
        bench.gateway.hub.blocks.connect(lambda device, block: blocks.append(block))
        table = {"name": "pedal", "kind": "loadcell", "config": {"gain": 2}}
        assert "HOST:PORT" in (await bench.post("/devices", table | {"address": "here"}, 422))["detail"]
        await bench.post("/devices", table | {"address": f"127.0.0.1:{server.sockets[0].getsockname()[1]}"})
        await until(lambda: sum(map(len, blocks)) >= 40)
        newtons = np.concatenate([block.stream.physical(block.counts) for block in blocks])[:40, 0]
        assert newtons.tolist() == [number / 4 for number in range(41) if number != 20]
        assert (await bench.get("/devices/pedal"))["streams"]["force"]["lost"] == 1
        await bench.patch("/devices/pedal/config", {"gain": 3}, 422)
        assert await bench.patch("/devices/pedal/config", {"gain": 4}) == {"gain": 4}


def test_the_doctor_names_a_driver_that_cannot_be_loaded(installed, tmp_path):
    installed.write_text("1 / 0")
    finding = doctor.examine(tmp_path)[-1]
    assert not finding.works and re.search("loadcell.*ZeroDivisionError", finding.detail)
