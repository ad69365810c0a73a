import asyncio
from dataclasses import replace

import numpy as np

from biosignals.recording import erasure
from biosignals.recording.csv import stream_csv
from biosignals.recording.reader import Recording
from biosignals.recording.scan import Scanner
from schemas.errors import Unavailable
from tests.support.bench import parse_csv, running
from tests.support.recordings import building, plain_bytes, stream
from tests.support.waiting import until

DEVICES = [
    {"name": "chest-1", "kind": "wedaq", "emulate": True, "subject": "heron"},
    {"name": "chest-2", "kind": "wedaq", "emulate": True, "subject": "otter"},
    {"name": "ttl-1", "kind": "serial-trigger", "emulate": True, "subject": "heron"},
]


def blocks_of(path, subject):
    with path.open("rb") as file:
        entries = [entry for chunk in Scanner(file, path).chunks() for entry in chunk.entries()]
    return [entry for entry in entries if entry.block and entry.owner.subject == subject]


def rows_of(path, device):
    return parse_csv(b"".join(stream_csv(path, device, "exg")).decode())[1]


def on_disk(bench):
    files = [path for path in bench.data_dir.rglob("*") if path.is_file()]
    return b"".join(plain_bytes(path) if path.suffix == ".mcap" else path.read_bytes() for path in files)


def in_process(bench, before=None):
    """Runs the job here, which saves starting a process for each."""

    async def call(job, *arguments):
        found = erasure.erase(*arguments)
        if before:
            await before()
        return found

    bench.gateway.jobs.call = call


async def test_a_subject_leaves_every_recording_and_the_database_and_stays_out(tmp_path):
    async with running(tmp_path) as bench:
        await bench.post("/subjects", {"name": "heron", "label": "tall and grey"})
        await asyncio.gather(*(bench.post("/devices", device) for device in DEVICES))
        await bench.online(*(device["name"] for device in DEVICES))
        both, alone = await bench.record("both"), await bench.record("alone", subjects=["heron"])
        await bench.post(f"{both}/phases", {"label": "wading", "subject": "heron"})
        await bench.post("/stimulators/ttl-1/arm", {"for_s": 60})
        await bench.post("/stimulators/ttl-1/trigger", {})
        await bench.more_samples("chest-1", 50)
        assert (
            "still wears chest-1, ttl-1"
            in (await bench.call("DELETE", "/subjects/heron/data", None, 409))["detail"]
        )
        await bench.call("PUT", "/devices/chest-1", DEVICES[0] | {"subject": "otter"})
        await bench.call("PUT", "/devices/ttl-1", DEVICES[2] | {"subject": None})
        assert "is running" in (await bench.call("DELETE", "/subjects/heron/data", None, 409))["detail"]
        await bench.more_samples("chest-1", 100)
        await asyncio.gather(*(bench.post(f"{each}/stop") for each in (both, alone)))
        path = bench.file_of(both)
        theirs, others, rows = blocks_of(path, "heron"), blocks_of(path, "otter"), rows_of(path, "chest-2")
        secrets = [b"heron", b"tall and grey", b"wading", *(entry.frame.data[:48] for entry in theirs)]
        assert theirs
        assert all(secret in on_disk(bench) for secret in secrets)
        assert len(await bench.get("/stimulators/ttl-1/log")) == 1

        receipt = await bench.call("DELETE", "/subjects/heron/data")

        ids = [each.rsplit("/", 1)[1] for each in (both, alone)]
        assert receipt == {"subject": "heron", "rewritten": ids[:1], "deleted": ids[1:], "notes": []}
        everything = on_disk(bench)
        assert [secret for secret in secrets if secret in everything] == []
        assert await bench.get("/stimulators/ttl-1/log") == []
        await bench.get("/subjects/heron", 404)
        await bench.get(alone, 404)
        details = await bench.get(both)
        assert details["complete"]
        assert details["integrity"]["streams"]["chest-1/exg"]["subjects"] == ["otter"]
        assert details["integrity"]["lost"] == 0
        assert sorted(each.payload for each in blocks_of(path, "otter")) == sorted(
            each.payload for each in others
        )
        # The boards share an agent, whose clock is now fitted without what the other's blocks told of it.
        assert np.array_equal(rows_of(path, "chest-2")[:, 1:], rows[:, 1:])
        doubt_ns = max(each.block.offset_error_ns for each in theirs + others)
        assert np.abs(rows_of(path, "chest-2")[:, 0] - rows[:, 0]).max() <= 2 * doubt_ns / 1e9 + 1e-6

        await bench.stop_gateway()
        await bench.start_gateway()
        chest, recordings = bench.gateway.registry.devices["chest-1"], bench.gateway.recordings
        for entry in theirs:
            recordings.offer(replace(entry, owner=chest.owner_at(entry.block.time_ns)))
        await bench.post(f"{both}/markers", {"label": "afterwards", "time_s": 0})
        await bench.online("chest-1", "ttl-1")
        outbox = bench.agent("ttl-1").outbox
        outbox.event("stimulation", theirs[0].block.time_ns, id=1, outcome="delivered")
        await until(lambda: not outbox.spool.held)
        assert await bench.get("/stimulators/ttl-1/log") == []
        everything = on_disk(bench)
        assert [secret for secret in secrets if secret in everything] == []
        assert b"afterwards" in everything


async def two_subjects(bench):
    for name in ("heron", "otter"):
        await bench.post("/subjects", {"name": name})
    recording = await bench.record(subjects=["heron", "otter"])
    await bench.post(f"{recording}/stop")
    return recording


async def test_a_withdrawal_that_is_cut_short_is_finished_by_the_next_gateway(tmp_path):
    async def fail():
        raise Unavailable("the disk went away")

    async with running(tmp_path, station=False) as bench:
        recording = await two_subjects(bench)
        before = bench.file_of(recording).read_bytes()
        in_process(bench, fail)
        await bench.call("DELETE", "/subjects/heron/data", None, 503)
        assert bench.file_of(recording).read_bytes() == before
        await bench.post("/subjects", {"name": "heron"})
        later = await bench.record("later", subjects=["heron"])
        await bench.post(f"{later}/stop")

        await bench.stop_gateway()
        await bench.start_gateway()
        await until(lambda: not bench.gateway.store.documents("withdrawal"), 60)
        assert (await bench.get(recording))["subjects"] == ["otter"]
        assert b"heron" not in plain_bytes(bench.file_of(recording))
        assert (await bench.get(later))["subjects"] == ["heron"]
        assert not list(bench.data_dir.rglob("*.erasing"))


async def test_late_data_strange_files_and_the_study_file(tmp_path):
    async def mark_once():
        if not marked:
            marked.append(await bench.post(f"{recording}/markers", {"label": "late", "time_s": 0}))

    marked = []
    async with running(tmp_path, '[[subject]]\nname = "stork"', station=False) as bench:
        recording, folder = await two_subjects(bench), bench.gateway.recordings.folder
        with building(folder / "copied-in.mcap") as copied:
            for name in ("heron", "otter"):
                copied.source(f"chest-{len(name)}{name[0]}", name, stream(10, "ii")).play([1, 2])
        (folder / "junk.mcap").write_text("not a recording")
        await bench.call("DELETE", "/subjects/heron")
        in_process(bench, mark_once)

        receipt = await bench.call("DELETE", "/subjects/heron/data")
        assert receipt["rewritten"] == [recording.rsplit("/", 1)[1], "copied-in"]
        assert [note.split(",")[0] for note in receipt["notes"]] == ["junk.mcap could not be read"]
        assert [each.get("label") for each in Recording(bench.file_of(recording)).events].count("late") == 1
        assert [track.subject for track in Recording(copied.path).tracks] == ["otter"]
        for name in ("heron", "No Such"):
            await bench.call("DELETE", f"/subjects/{name}/data", None, 404)
        assert (
            "study file still names stork"
            in (await bench.call("DELETE", "/subjects/stork/data"))["notes"][-1]
        )
