import errno

import numpy as np
import pytest

from biosignals.recording.csv import stream_csv
from biosignals.recording.entries import Entry, Owner
from biosignals.recording.erasure import copy_of, erase
from biosignals.recording.reader import Recording
from biosignals.recording.writer import RecordingWriter
from schemas.errors import Unavailable
from tests.support.recordings import START_NS, building, plain_bytes, stream

GONE, KEPT = "heron", "heron2"
SECRET = np.full(50, 0x5EC2E7, "<i4")


def shared(path, **options):
    with building(path, subjects=[GONE, KEPT], **options) as recording:
        recording.subject(GONE, age_years=31.25)
        recording.source("chest-1", GONE, stream(250, "ii")).play(np.tile(SECRET, 20))
        own = recording.source("chest-2", KEPT, stream(250, "ii"), true_rate_hz=250.01)
        own.play(np.arange(500))
        own.lose(7)
        recording.flush()
        own.play(np.arange(500))
        passed = recording.source("arm-1", GONE, stream(250, "biceps"))
        passed.play(np.tile(SECRET, 10))
        passed.hand_over(KEPT)
        passed.play(np.arange(500))
        recording.marker(1, "for all")
        recording.marker(2, "fainted", GONE)
        recording.event("protocol", 2, subjects=[GONE, KEPT])
        recording.event("feature", 0, "arm-1", GONE, spec={"name": "grip"})
        recording.event("feature", 2, "arm-1", KEPT, spec={"name": "grip"})
        recording.stimulation(1, "stim-1", KEPT, cause={"feature": "grip", "value": 1.5})
        recording.stimulation(3, "stim-1", KEPT, cause={"feature": "grip", "value": 2.5})
    return path


def erased(path, subject=GONE):
    found = erase(str(path), subject)
    copy_of(path).replace(path)
    return found


def csv_of(path, device):
    return b"".join(stream_csv(path, device, "exg"))


@pytest.mark.parametrize("finished", [True, False])
def test_one_subject_goes_and_the_other_stays_byte_for_byte(tmp_path, finished):
    path = shared(tmp_path / "r.mcap", finished=finished)
    own, passed = csv_of(path, "chest-2"), csv_of(path, "arm-1").splitlines()
    assert all(secret in plain_bytes(path) for secret in (SECRET.tobytes(), b"fainted", b"chest-1"))

    found = erased(path)
    left = plain_bytes(path).replace(KEPT.encode(), b"")
    assert not any(secret in left for secret in (GONE.encode(), SECRET[:2].tobytes(), b"fainted", b"chest-1"))
    assert csv_of(path, "chest-2") == own
    assert csv_of(path, "arm-1").splitlines()[1:] == passed[501:]
    recording = Recording(path)
    assert (recording.manifest["subjects"], recording.finished) == ([KEPT], finished)
    assert [each["label"] for each in recording.events if each["type"] == "marker"] == ["for all"]
    causes = [each["cause"] for each in recording.events if each["type"] == "stimulation"]
    assert causes == [None, {"feature": "grip", "value": 2.5}]
    assert (found["integrity"]["received"], found["integrity"]["lost"], found["mentions"]) == (1500, 7, [])
    assert erase(str(path), GONE) == {"outcome": "absent"}
    assert erase(str(path), KEPT) == {"outcome": "empty"}


def test_free_text_with_the_pseudonym_is_kept_and_pointed_out(tmp_path):
    with building(tmp_path / "r.mcap") as recording:
        recording.subject(GONE)
        recording.source("heron-room", None, stream(10, "air")).play([1, 2])
        recording.marker(0.05, "heron left")
        recording.marker(0.05, "herons flew by")
    mentions = erased(recording.path)["mentions"]
    assert mentions == ['a marker event, "heron left"', "the name of device heron-room"]


def test_damaged_bytes_go_and_a_frame_of_a_newer_kind_stays(tmp_path):
    path = shared(tmp_path / "r.mcap")
    writer = RecordingWriter(path, START_NS)
    writer.append([Entry("bodybus/new", b"from a newer release", START_NS, Owner("chest-2", KEPT), None)])
    writer.finish()
    writer.close()
    data = path.read_bytes()
    at = data.index(b"zstd", 600)
    path.write_bytes(data[:at] + GONE.encode() * 4 + data[at + 20 :])
    assert erased(path)["damaged_bytes"] > 0
    assert GONE.encode() not in plain_bytes(path).replace(KEPT.encode(), b"")
    assert b"from a newer release" in plain_bytes(path)


def test_the_files_of_workers_are_copied_too(tmp_path):
    path, beside = shared(tmp_path / "r.mcap"), shared(tmp_path / "r.worker-1.mcap")
    erase(str(path), GONE)
    assert not any(SECRET.tobytes() in plain_bytes(copy_of(each)) for each in (path, beside))


def test_a_full_disk_leaves_the_recording_as_it_was(tmp_path, monkeypatch):
    def full(self):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = shared(tmp_path / "r.mcap")
    before = path.read_bytes()
    monkeypatch.setattr(RecordingWriter, "finish", full)
    with pytest.raises(Unavailable, match="No space left"):
        erase(str(path), GONE)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], before)
