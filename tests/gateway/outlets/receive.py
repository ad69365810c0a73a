"""Run in a private network namespace: pylsl receives what a gateway's outlets send."""

import asyncio
import sys
from pathlib import Path

import numpy as np
import pylsl

from tests.support.bench import running
from tests.support.waiting import until

STUDY = """
[[device]]
name = "chest"
kind = "wedaq"
emulate = true
subject = "s01"
config.channels.1 = { label = "lead-ii", type = "ecg" }

[[feature]]
name = "lead"
detector = "level"
source = "chest/exg"

[[outlet]]
name = "marks"
markers = true
"""


def inlet_of(name):
    (info,) = pylsl.resolve_byprop("name", name, 1, 30)
    inlet = pylsl.StreamInlet(info, recover=False)
    inlet.open_stream(30)
    return inlet


def pull(inlet, count):
    pulled = [inlet.pull_sample(30) for _ in range(count)]
    return [sample for sample, _ in pulled], np.array([stamp for _, stamp in pulled])


async def main(folder):
    async with running(folder, STUDY) as bench:
        await bench.online()
        await bench.more_samples("chest", 1)
        blocks = []
        bench.gateway.hub.blocks.connect(lambda device, block: blocks.append(block))
        assert (await bench.post("/outlets", {"name": "ecg", "stream": "chest/exg", "channels": [3, 1]}))[
            "open"
        ]
        await bench.post("/outlets", {"name": "level", "feature": "lead"})
        await bench.post("/outlets", {"name": "level", "feature": "lead"}, 409)
        ecg, level, marks = await asyncio.gather(
            *(asyncio.to_thread(inlet_of, name) for name in ("ecg", "level", "marks"))
        )
        info = await asyncio.to_thread(ecg.info, 30)
        assert (info.nominal_srate(), info.get_channel_labels()) == (500, ["ch3", "lead-ii"])
        assert (info.get_channel_units(), info.get_channel_types()[1]) == (["microvolts"] * 2, "ECG")

        recording = await bench.record()
        told = [await bench.post(f"{recording}/{kind}", {"label": "früh"}) for kind in ("markers", "phases")]
        (values, stamps), (levels, level_stamps), (labels, mark_stamps) = [
            await asyncio.to_thread(pull, *each) for each in ((ecg, 200), (level, 200), (marks, 2))
        ]
        now_ns = bench.gateway.clock.now_ns
        readings = [(now_ns(), pylsl.local_clock(), now_ns()) for _ in range(100)]
        _, lsl_s, at_ns = min(readings, key=lambda each: each[2] - each[0])
        true = np.concatenate([block.stream.physical(block.counts) for block in blocks])
        true_s = (
            lsl_s + np.array([each.time_at(n) - at_ns for each in blocks for n in range(len(each))]) / 1e9
        )
        for got, got_s, columns in ((values, stamps, [2, 0]), (levels, level_stamps, [0])):
            first = np.abs(true_s - got_s[0]).argmin()
            np.testing.assert_array_equal(got, true[first : first + 200, columns])
            np.testing.assert_allclose(got_s, true_s[first : first + 200], rtol=0, atol=1e-4)
        assert labels == [["früh"], ["phase/früh"]]
        wanted_s = [lsl_s + (each["time_ns"] - at_ns) / 1e9 for each in told]
        np.testing.assert_allclose(mark_stamps, wanted_s, rtol=0, atol=1e-4)

        await bench.call("DELETE", "/outlets/marks")
        await bench.call("DELETE", "/features/lead")

        async def failing():
            return (await bench.get("/outlets/level"))["error"]

        assert "no feature" in await until(failing)
        await bench.stop_gateway()
        await bench.start_gateway()
        again = await asyncio.to_thread(inlet_of, "ecg")
        assert len((await asyncio.to_thread(pull, again, 1))[0][0]) == 2
    print("received")


asyncio.run(main(Path(sys.argv[1])))
