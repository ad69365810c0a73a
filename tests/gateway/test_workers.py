import contextlib

import numpy as np

from biosignals.recording.reader import parts_of
from gateway.workers.worker import Worker
from tests.support.bench import running
from tests.support.waiting import until

SUBJECTS = [f"s{number}" for number in range(6)]
BOARD = """
[[device]]
name = "{0}-chest"
kind = "cyton"
emulate = true
subject = "{0}"

[[feature]]
name = "{0}-heart"
detector = "beats"
source = "{0}-chest/exg"
"""
LOOP = """
[[device]]
name = "ttl"
kind = "serial-trigger"
emulate = true
subject = "s0"

[[rule]]
name = "on-beat"
when = { feature = "s0-heart" }
then = { stimulate = "ttl" }
placement = "gateway"
"""


async def test_workers_share_the_subjects_and_one_that_dies_loses_nothing(tmp_path):
    study = "".join(map(BOARD.format, SUBJECTS)) + LOOP
    async with running(tmp_path, study) as bench, contextlib.AsyncExitStack() as stack:
        await bench.online()
        recording, devices = await bench.record(), bench.gateway.registry.devices
        workers = {name: Worker(name, [bench.endpoint], bench.data_dir) for name in ("one", "two")}
        for worker in workers.values():
            await stack.enter_async_context(worker.running())
        await until(
            lambda: (
                all(worker.devices for worker in workers.values())
                and sum(len(each.devices) for each in workers.values()) == 5
            )
        )
        shares = {each["name"]: each["subjects"] for each in await bench.get("/workers")}
        assert sorted(shares["one"] + shares["two"]) == SUBJECTS[1:]
        assert devices["s0-chest"].worker is None

        shared = shares["one"][0]
        events = (await bench.get(f"/features/{shared}-heart"))["events"]
        await until(lambda: bench.gateway.routing.feature_state(f"{shared}-heart")["events"] > events + 3)
        feature = await bench.get(f"/features/{shared}-heart")
        assert (55 < feature["value"] < 90, feature["unit"]) == (True, "bpm")
        assert (await bench.get(f"/devices/{shared}-chest/quality"))[0]["verdict"] == "good"

        # It hangs: no goodbye, and what it had taken is never stored.
        await workers["one"]._tasks.cancel()
        workers["one"].bus.publish = lambda *_, **__: False
        await until(lambda: devices[f"{shared}-chest"].worker == "two")
        await bench.more_samples(f"{shared}-chest", 300)
        details = await bench.post(f"{recording}/stop")
        assert len(parts_of(bench.file_of(recording))) == 3
        assert (details["complete"], details["integrity"]["lost"], details["integrity"]["pending"]) == (
            True,
            0,
            0,
        )
        for stream in details["integrity"]["streams"].values():
            assert abs(stream["received"] - details["duration_s"] * 250) < 15
        _, rows = await bench.csv(recording, f"{shared}-chest")
    np.testing.assert_array_equal(np.diff(rows[:, 1]), 1)
    assert len(rows) == details["integrity"]["streams"][f"{shared}-chest/exg"]["received"]


async def test_a_worker_with_another_folder_gets_no_share(tmp_path, caplog):
    async with running(tmp_path, BOARD.format("s1")) as bench:
        async with Worker("astray", [bench.endpoint], tmp_path / "elsewhere").running():
            await until(lambda: "must share that folder" in caplog.text)
        assert await bench.get("/workers") == []
