"""Protocols, on a gateway whose clock the test moves on."""

import contextlib

import pytest
from pytest import approx

from biosignals.recording.reader import Recording
from biosignals.summary.spans import Phases
from gateway.folder import STATE_FILE
from gateway.store import Store
from tests.support.bench import running
from tests.support.waiting import until

STUDY = """
subject = [{ name = "s01" }, { name = "s02" }]

[[protocol]]
name = "intervals"
phases = [
  { label = "rest", for_s = 1000, cue = "Sit still" },
  { repeat = 2, phases = [{ label = "sprint", for_s = 300 }, { label = "easy", for_s = 500 }] },
]

[[protocol]]
name = "own"
phases = [{ label = "stretch", for_s = 1200 }]
"""


@pytest.fixture
async def bench(tmp_path):
    async with running(tmp_path, STUDY, station=False) as bench:
        yield bench


def wait(bench, seconds):
    bench.gateway.clock.offset_ns += round(seconds * 1e9)


async def spans(bench, recording, subject):
    await bench.gateway.recordings.recorder.flush()
    file = Recording(bench.file_of(recording))
    return [
        (span.label, span.end_s - span.start_s)
        for span in Phases(file.events, subject, file.duration_s).spans
    ]


def about(seconds):
    """The real time that the test takes comes on top."""
    return approx(seconds, abs=40)


async def test_protocols_are_a_collection(bench):
    spec = {"name": "short", "phases": [{"label": "rest", "for_s": 5.0}]}
    assert await bench.post("/protocols", spec, 201) == spec == await bench.get("/protocols/short")
    await bench.post("/protocols", spec, 409)
    await bench.call("PUT", "/protocols/own", spec, 422)
    await bench.call("PUT", "/protocols/own", {**spec, "name": "own"})
    await bench.call("DELETE", "/protocols/short", status=204)
    await bench.get("/protocols/short", 404)
    assert (await bench.get("/protocols"))[1] == {**spec, "name": "own"}
    refused = await bench.post(
        "/protocols", {"name": "p", "phases": [{"label": "(paused)", "for_s": 1}]}, 422
    )
    assert "is kept for the time when a protocol is not running" in refused["detail"]


async def test_a_run_pauses_resumes_skips_and_finishes(bench):
    recording = await bench.record()
    path = f"{recording}/protocol"
    run = await bench.post(path, {"name": "intervals"}, 201)
    assert run == {
        "protocol": "intervals",
        "subject": None,
        "state": "running",
        "phase": "rest",
        "cue": "Sit still",
        "number": 1,
        "of": 5,
        "elapsed_s": 0,
        "remaining_s": 1000,
        "next": "sprint",
        "total_remaining_s": 2600,
    }
    wait(bench, 400)
    paused = await bench.post(f"{path}/pause")
    assert (paused["state"], paused["elapsed_s"]) == ("paused", about(400))
    wait(bench, 5000)
    assert await bench.get(path) == [paused]
    assert (await bench.get("/subjects/s01"))["phase"]["label"] == "(paused)"
    assert (await bench.post(f"{path}/resume", {}))["remaining_s"] == paused["remaining_s"]
    await bench.call("DELETE", "/protocols/intervals")
    wait(bench, 700)
    skipped = await bench.post(f"{path}/skip")
    assert (skipped["phase"], skipped["number"], skipped["remaining_s"]) == ("easy", 3, 500)
    wait(bench, 9000)
    [ended] = await bench.get(path)
    assert (ended["state"], ended["phase"], ended["total_remaining_s"]) == ("finished", None, 0)
    await bench.post(f"{recording}/stop")
    found = await spans(bench, recording, "s01")
    assert found[0][1] + found[1][1] == approx(1000)
    assert found[2:] == [
        ("sprint", about(100)),
        ("easy", approx(500)),
        ("sprint", approx(300)),
        ("easy", approx(500)),
    ]


async def test_a_run_moves_on_by_itself(bench):
    await bench.post(
        "/protocols", {"name": "quick", "phases": [{"label": label, "for_s": 0.05} for label in "ab"]}
    )
    recording, told = await bench.record(), []
    bench.gateway.hub.events.connect(lambda event: event["type"] == "phase" and told.append(event))
    await bench.post(f"{recording}/protocol", {"name": "quick"})
    await until(lambda: len(told) == 3)
    assert [(each["label"], each["time_ns"] - told[0]["time_ns"]) for each in told] == [
        ("a", 0),
        ("b", 50_000_000),
        ("(finished)", 100_000_000),
    ]


async def test_a_run_carries_on_after_a_restart(bench):
    recording = await bench.record()
    await bench.post(f"{recording}/protocol", {"name": "intervals"})
    await bench.post(f"{recording}/protocol", {"name": "own", "subject": "s02"})
    paused = await bench.post(f"{recording}/protocol/pause", {"subject": "s02"})
    await bench.stop_gateway()
    with contextlib.closing(Store(bench.data_dir / STATE_FILE)) as store:
        clock = store.documents("clock")["gateway"]
        store.put("clock", "gateway", {**clock, "offset_ns": clock["offset_ns"] + 1400 * 10**9})
    await bench.start_gateway()
    everybody, own = await bench.get(f"{recording}/protocol")
    assert (everybody["phase"], everybody["elapsed_s"], own) == ("easy", about(100), paused)
    await bench.post(f"{recording}/stop")
    assert await spans(bench, recording, "s01") == [
        ("rest", approx(1000)),
        ("sprint", approx(300)),
        ("easy", about(100)),
    ]
    assert {run["state"] for run in await bench.get(f"{recording}/protocol")} == {"finished"}


async def test_a_subjects_own_run_is_not_disturbed_by_everybodys(bench):
    recording = await bench.record()
    await bench.post(f"{recording}/protocol", {"name": "own", "subject": "s02"})
    await bench.post(f"{recording}/protocol", {"name": "intervals"})
    wait(bench, 1500)
    await bench.post(f"{recording}/protocol/end")
    await bench.post(f"{recording}/stop")
    assert await spans(bench, recording, "s02") == [("stretch", approx(1200)), ("easy", about(200))]
    assert [label for label, _ in await spans(bench, recording, "s01")] == ["rest", "sprint", "easy"]


async def test_wrong_requests_say_what_is_wrong_and_change_nothing(bench):
    recording = await bench.record(subjects=["s01"])
    path = f"{recording}/protocol"
    assert "must be one of intervals, own" in (await bench.post(path, {"name": "nope"}, 422))["detail"]
    assert "must be one of s01" in (await bench.post(path, {"name": "own", "subject": "s02"}, 422))["detail"]
    await bench.post(f"{path}/pause", status=409)
    await bench.get("/recordings/nope/protocol", 404)
    assert await bench.get(path) == []
    await bench.post(path, {"name": "own", "subject": "s01"})
    assert "there is one for s01" in (await bench.post(f"{path}/skip", status=409))["detail"]
    assert "end it first" in (await bench.post(path, {"name": "own", "subject": "s01"}, 409))["detail"]
    assert "must be paused" in (await bench.post(f"{path}/resume", {"subject": "s01"}, 409))["detail"]
    await bench.post(f"{recording}/stop")
    await bench.post(path, {"name": "own"}, 409)
    await bench.call("DELETE", recording)
    await until(lambda: not bench.gateway.store.documents("run"))


async def test_a_withdrawn_subjects_run_is_forgotten(bench):
    recording = await bench.record()
    await bench.post(f"{recording}/protocol", {"name": "own", "subject": "s02"})
    bench.gateway.hub.tell("withdrawal", subject="s02")
    assert not bench.gateway.store.documents("run")
    assert await bench.get(f"{recording}/protocol") == []
