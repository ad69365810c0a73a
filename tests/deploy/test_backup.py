import asyncio
import contextlib
import json
import stat
import zipfile

import numpy as np
import pytest

from biosignals.recording.reader import Recording
from gateway import backup
from gateway.backup import MANIFEST, back_up, restore
from gateway.folder import STATE_FILE, locked_data_dir
from gateway.store import Store
from schemas.errors import Conflict, Invalid, Unavailable, Unknown
from tests.support.bench import running
from tests.support.processes import bodybus
from tests.support.recordings import building, stream

STUDY = """
[[device]]
name = "chest-1"
kind = "daisychain"
emulate = true
subject = "s01"
"""


@pytest.fixture
def data_dir(tmp_path):
    folder = tmp_path / "data"
    (folder / "recordings").mkdir(parents=True)
    (folder / "access").mkdir()
    (folder / "access" / "tokens.json").write_text("{}")
    with contextlib.closing(Store(folder / STATE_FILE)) as store:
        for name in ("done", "open"):
            store.put("recording", name, {"stop_ns": 1})
            with building(folder / "recordings" / f"{name}.mcap", finished=name == "done") as recording:
                source = recording.source("chest-1", "s01", stream(250, "lead-ii"))
                for _ in range(3):
                    source.play(np.arange(100))
                    recording.flush()
    return folder


@pytest.fixture
def archive(data_dir, tmp_path):
    back_up(data_dir, tmp_path / "backup.zip")
    return tmp_path / "backup.zip"


def left_in(folder):
    return [path.name for path in folder.glob("*") if path.name != "gateway.lock"]


async def test_a_gateway_starts_on_a_backup_taken_while_recording(tmp_path):
    (tmp_path / "new").mkdir()
    async with running(tmp_path, STUDY) as bench:
        await bench.online()
        await bench.post("/presets", {"name": "mine", "config": {}})
        done, still_open = await bench.record("done"), await bench.record("open")
        await bench.more_samples("chest-1", 500)
        await bench.post(f"{done}/stop")
        await bench.post(f"{still_open}/markers", {"label": "before"})
        _, rows = await bench.csv(done, "chest-1")
        taken = await asyncio.to_thread(
            bodybus, "backup", "--out", tmp_path / "backup.zip", "--data-dir", bench.data_dir
        )
        assert "credentials and health data" in taken.stdout, taken.stderr
        await bench.post(f"{still_open}/markers", {"label": "after"})
    restored = bodybus("restore", tmp_path / "backup.zip", "--data-dir", tmp_path / "new" / "data")
    assert "with 2 recording(s)" in restored.stdout, restored.stderr

    async with running(tmp_path / "new", STUDY) as bench:
        assert (await bench.get("/presets/mine"))["name"] == "mine"
        assert np.array_equal((await bench.csv(done, "chest-1"))[1], rows)
        await bench.online()
        await bench.more_samples("chest-1", 200)
        assert (await bench.post(f"{still_open}/stop"))["integrity"]["received"] > len(rows)
        recording = Recording(bench.file_of(still_open))
    assert [event["label"] for event in recording.events if event["type"] == "marker"] == ["before"]
    assert recording.finished and not recording.damage


def test_all_of_it_is_for_its_owner_alone(archive, data_dir, tmp_path):
    (folder := tmp_path / "new").mkdir(mode=0o755)
    restore(archive, folder)
    for path in (archive, folder, *(path for path in folder.rglob("*") if path.suffix != ".lock")):
        assert not path.stat().st_mode & 0o077, path
    for name in ("recordings/done.mcap", "access/tokens.json"):
        assert (folder / name).read_bytes() == (data_dir / name).read_bytes()


def test_a_chunk_that_is_half_written_is_left_out(data_dir, tmp_path):
    path = data_dir / "recordings" / "open.mcap"
    path.write_bytes(path.read_bytes()[:-100])
    back_up(data_dir, tmp_path / "backup.zip")
    restore(tmp_path / "backup.zip", tmp_path / "new")
    copy = tmp_path / "new" / "recordings" / "open.mcap"
    assert copy.stat().st_size < path.stat().st_size
    assert Recording(copy).tracks[0].samples == 200


def test_a_recording_deleted_meanwhile_is_not_listed(data_dir, tmp_path, monkeypatch):
    def add_and_delete(*arguments, add=backup._add):
        added = add(*arguments)
        (data_dir / "recordings" / "open.mcap").unlink(missing_ok=True)
        return added

    monkeypatch.setattr(backup, "_add", add_and_delete)
    back_up(data_dir, tmp_path / "backup.zip")
    assert restore(tmp_path / "backup.zip", tmp_path / "new").recordings == 1


def test_backup_overwrites_nothing_and_invents_nothing(archive, data_dir, tmp_path):
    with pytest.raises(Conflict, match="exists"):
        back_up(data_dir, archive)
    with pytest.raises(Unknown, match="--data-dir"):
        back_up(tmp_path / "nowhere", tmp_path / "other.zip")
    with pytest.raises(Unavailable, match="No such file"):
        back_up(data_dir, tmp_path / "nowhere" / "other.zip")
    assert sorted(left_in(tmp_path)) == ["backup.zip", "data"]


def test_restore_refuses_a_folder_in_use_or_not_empty(archive, tmp_path):
    folder = tmp_path / "new"
    with locked_data_dir(folder), pytest.raises(Conflict, match="another gateway"):
        restore(archive, folder)
    (folder / "notes.txt").write_text("mine")
    with pytest.raises(Conflict, match="not empty"):
        restore(archive, folder)
    assert left_in(folder) == ["notes.txt"]


@pytest.mark.parametrize(
    "name", ["../out", "recordings/../../../out", "{tmp}/out", "access/..\\..\\out", "access/c:out", "out"]
)
def test_restore_refuses_an_entry_that_would_land_elsewhere(archive, tmp_path, name):
    with zipfile.ZipFile(archive, "a") as file:
        file.writestr(name.format(tmp=tmp_path), "x")
    with pytest.raises(Invalid, match="outside the data folder"):
        restore(archive, tmp_path / "new")
    assert sorted(left_in(tmp_path)) == ["backup.zip", "data"]


def test_restore_refuses_a_link(archive, tmp_path):
    link = zipfile.ZipInfo("recordings/link")
    link.external_attr = (stat.S_IFLNK | 0o777) << 16
    with zipfile.ZipFile(archive, "a") as file:
        file.writestr(link, str(tmp_path))
    with pytest.raises(Invalid, match="not a plain file"):
        restore(archive, tmp_path / "new")


@pytest.mark.parametrize("harm", [lambda data: data[:-40], lambda data: data.replace(b"SQLite", b"SQLitf")])
def test_a_damaged_backup_restores_nothing(archive, tmp_path, harm):
    archive.write_bytes(harm(archive.read_bytes()))
    with pytest.raises(Invalid, match="damaged"):
        restore(archive, tmp_path / "new")
    assert not left_in(tmp_path / "new")


def test_a_newer_format_is_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "backup.zip", "w") as file:
        file.writestr(MANIFEST, json.dumps({"format": 2}))
        file.writestr(STATE_FILE, "")
    with pytest.raises(Invalid, match="format 2"):
        restore(tmp_path / "backup.zip", tmp_path / "new")
