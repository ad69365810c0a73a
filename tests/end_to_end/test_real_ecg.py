"""The main job: two subjects' real ECG, over the bus, into a recording and a closed loop."""

import asyncio
import csv
import os
import pty
import time
import tty

import numpy as np
import pytest

from biosignals.recording.reader import Recording
from tests.support import needs
from tests.support.bench import running
from tests.support.brokers import BOTH
from tests.support.waiting import until

RECORDS = {"chest-1": "mitdb_100", "chest-2": "mitdb_212"}
RATE_HZ = 500
BOARD = """
[[device]]
name = "chest-{number}"
kind = "wedaq"
emulate = {{ replay = "{path}" }}
subject = "s0{number}"
autostart = false
config = {{ sample_rate_hz = 500, channels = {{ 1 = {{ label = "lead-ii", type = "ecg", gain = 12 }} }} }}

[[feature]]
name = "heart-{number}"
detector = "beats"
source = "chest-{number}/exg"
channel = 1
"""
LOOP = """
[[device]]
name = "ttl-1"
kind = "serial-trigger"
address = "{port}"
subject = "s01"
limits = {{ max_per_s = 20 }}

[[rule]]
name = "on-beat"
when = {{ feature = "heart-1" }}
then = {{ stimulate = "ttl-1" }}
placement = "{placement}"
"""


def annotated_beats_s(record):
    with needs.data(f"ecg/{record}.events.csv").open() as file:
        return np.array(
            [float(row["onset_s"]) for row in csv.DictReader(file) if row["label"].startswith("beat")]
        )


@pytest.fixture
async def trigger_box():
    """Its port, and the time of each byte that came out of it."""
    ours, theirs = pty.openpty()
    tty.setraw(theirs)
    times_s, loop = [], asyncio.get_running_loop()
    loop.add_reader(ours, lambda: times_s.extend(time.monotonic() for _ in os.read(ours, 99)))
    yield os.ttyname(theirs), times_s
    loop.remove_reader(ours)
    os.close(ours)
    os.close(theirs)


@pytest.mark.calm
@pytest.mark.parametrize(("broker", "placement"), list(zip(BOTH, ["auto", "gateway"], strict=True)))
async def test_two_subjects_are_recorded_exactly_and_each_beat_fires_once(
    broker, placement, tmp_path, trigger_box
):
    port, triggers_s = trigger_box
    paths = (needs.data(f"ecg/{record}.edf") for record in RECORDS.values())
    study = "".join(BOARD.format(number=number, path=path) for number, path in enumerate(paths, 1))
    sent, rates = {name: [] for name in RECORDS}, {}
    async with running(tmp_path, study + LOOP.format(port=port, placement=placement), broker=broker) as bench:
        await bench.online()
        recording = await bench.record()
        for name, parts in sent.items():
            bench.emulator(name).tap = lambda stream, counts, parts=parts: (
                stream == "exg" and parts.append(counts.copy())
            )
            await bench.post(f"/devices/{name}/commands", {"command": "WKP"})

        async def between_beats(after_s):
            """Just after a beat has been decided on, so that none is in doubt. Gives the replay's time."""
            await until(lambda: bench.tally("chest-1").received > after_s * RATE_HZ)
            fired = bench.gateway.routing.outcomes.scores["on-beat"].counts
            before = fired["refused"] + fired["delivered"]
            await until(lambda: fired["refused"] + fired["delivered"] > before)
            return sum(map(len, sent["chest-1"])) / RATE_HZ

        armed_s = await between_beats(2.5)
        assert not triggers_s
        await bench.post("/stimulators/ttl-1/arm", {"for_s": 600})
        disarmed_s = await between_beats(9)
        await bench.post("/stimulators/ttl-1/disarm")
        while_armed = len(triggers_s)
        await between_beats(11.5)
        for number, name in enumerate(RECORDS, 1):
            await bench.post(f"/devices/{name}/commands", {"command": "STD"})
            rates[name] = (await bench.get(f"/features/heart-{number}"))["value"]
        report = (await bench.post(f"{recording}/stop"))["integrity"]
        log, rule = await bench.get("/stimulators/ttl-1/log"), await bench.get("/rules/on-beat")
        header, rows = await bench.csv(recording, "chest-1")
        read = Recording(bench.file_of(recording))

    assert (report["complete"], report["lost"]) == (True, 0)
    assert [track.subject for track in read.tracks] == ["s01", "s02"]
    for track in read.tracks:
        counts = np.concatenate(sent[track.device])
        np.testing.assert_array_equal(np.concatenate([each.counts for each in read.read(track)]), counts)
        beats_s = annotated_beats_s(RECORDS[track.device])
        # The rate is over the last eight intervals, and a beat is known about 0.21 s after it.
        known_s = beats_s[beats_s < len(counts) / RATE_HZ - 0.21][-9:]
        assert rates[track.device] == pytest.approx(60 / np.diff(known_s).mean(), abs=2)
    assert header[:3] == ["time_s", "index", "lead-ii"]
    volts_per_count = 4.5e6 / 12 / (2**23 - 1)
    np.testing.assert_array_equal(
        (rows[:, 2] / volts_per_count).round(), np.concatenate(sent["chest-1"])[:, 0]
    )

    beats_s = annotated_beats_s("mitdb_100")
    expected_s = beats_s[(armed_s < beats_s + 0.15) & (beats_s + 0.15 < disarmed_s)]
    delivered = [entry for entry in log if entry["outcome"] == "delivered"]
    assert len(triggers_s) == while_armed == len(delivered) == len(expected_s) >= 7
    np.testing.assert_allclose(
        [entry["cause"]["index"] / RATE_HZ for entry in delivered], expected_s, atol=0.05
    )
    assert all("disarmed" in entry["reason"] for entry in log if entry["outcome"] != "delivered")
    assert (rule["runs_in"], rule["counts"]["delivered"]) == (
        {"auto": "agent"}.get(placement, placement),
        while_armed,
    )
    assert sum(event["type"] == "stimulation" for event in read.events) == len(log)
