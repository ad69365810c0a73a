"""Freeze what a new release stores and offers: `python -m tests.compatibility.freeze`."""

import asyncio
import json
import shutil
import tempfile
from importlib.metadata import version
from pathlib import Path

from tests.compatibility.interface import public_names
from tests.support.bench import running
from tests.support.waiting import until

STUDY = """
[[device]]
name = "chest"
kind = "cyton"
emulate = true
subject = "s01"

[[device]]
name = "ttl"
kind = "serial-trigger"
emulate = true
limits = { max_per_s = 5 }

[[feature]]
name = "heart"
detector = "beats"
source = "chest/exg"

[[rule]]
name = "on-beat"
when = { feature = "heart" }
then = { stimulate = "ttl" }
"""


async def freeze(scratch, target):
    """A recording that was stopped while its agent was away, so that the spool holds the rest of it."""
    async with running(scratch, STUDY) as bench:
        await bench.online()
        await bench.patch("/devices/chest/config", {"channels": {"1": {"label": "lead-ii", "gain": 12}}})
        await bench.post("/stimulators/ttl/arm", {"for_s": 60})
        await bench.post("/stimulators/ttl/trigger", {"code": 7})
        recording = await bench.record("frozen")
        await bench.post(f"{recording}/markers", {"label": "開始"})
        await bench.more_samples("chest", 100)
        bench.stations["local"].bus.publish = lambda *_, **__: False
        await until(lambda: not bench.gateway.registry.find("chest").online)
        await bench.gateway.closing.stop(bench.gateway.recordings.running[0], wait_s=0)
        _, rows = await bench.csv(recording, "chest")
    ignore = shutil.ignore_patterns("*lock", ".folder-id")
    shutil.copytree(scratch / "data", target / "data", ignore=ignore)
    shutil.copytree(scratch / "local" / "spools", target / "data" / "spools", ignore=ignore)
    (target / "study.toml").write_text(STUDY.lstrip())
    facts = {"recording": recording, "rows": len(rows), "first_row": rows[0].tolist()}
    (target / "facts.json").write_text(json.dumps(facts) + "\n")
    (target / "interface.txt").write_text("\n".join(sorted(public_names())) + "\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(freeze(Path(folder), Path(__file__).with_name("releases") / version("bodybus")))
