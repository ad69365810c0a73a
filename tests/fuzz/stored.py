"""Study files, spools and recordings."""

import contextlib
import struct
import zlib
from pathlib import Path

import msgpack
import numpy as np

from biosignals.recording.entries import Entry, Owner
from biosignals.recording.ledger import Ledger
from biosignals.recording.reader import Recording
from biosignals.recording.scan import Scanner
from biosignals.recording.writer import RecordingWriter
from bodybus.runtime.study_file import load_study
from node_agents.spool import Spool
from schemas.errors import Problem
from tests.fuzz.bus import frames, listed
from tests.fuzz.files import read_all
from tests.fuzz.mutation import in_msgpack, in_numerals
from tests.fuzz.targets import Target
from tests.support.recordings import START_NS, building, stream

ROOT = Path(__file__).resolve().parents[2]
RECORD_HEAD = struct.Struct("<II")


def studies(folder):
    paths = [*ROOT.glob("deploy/studies/*.toml"), *ROOT.glob("bodybus/*/*.toml")]
    return [path.read_bytes() for path in sorted(paths)]


def take_study(data, folder):
    (folder / "study.toml").write_bytes(data)
    with contextlib.suppress(Problem):
        # With no device served, no file that the study names is opened.
        load_study(folder / "study.toml", serves_devices=False)


def spools(folder):
    """A spool's file as it is; and as a list of its records, to which `take_spool` gives sound checksums."""
    spool = Spool(folder, 1 << 20, "test")
    spool.ends["exg"] = [0, 5]
    for frame in frames():
        spool.append(frame)
    spool.close()
    data = rest = next(folder.glob("*.spool")).read_bytes()
    records = []
    while rest:
        end = RECORD_HEAD.size + RECORD_HEAD.unpack_from(rest)[0]
        records, rest = [*records, msgpack.unpackb(rest[RECORD_HEAD.size : end])], rest[end:]
    return [data, msgpack.packb(records[:1]), msgpack.packb(records[:4])]


def take_spool(data, folder):
    records = [msgpack.packb(item) for item in listed(data)]
    checked = b"".join(RECORD_HEAD.pack(len(each), zlib.crc32(each)) + each for each in records)
    (folder / f"{0:020d}.spool").write_bytes(checked or data)
    with contextlib.suppress(Problem), contextlib.closing(Spool(folder, 4096, "test")) as spool:
        for start, end in spool.held:
            assert len(list(spool.read(start, end))) <= end - start
        for frame in frames():
            spool.append(frame)
        assert isinstance(spool.epoch, str)
        assert all(type(index) is type(at) is int for index, at in spool.ends.values())


def recording_files(folder):
    for name in ("finished", "open"):
        with building(folder / f"{name}.mcap", finished=name == "finished") as recording:
            chest = recording.source("it", "s01", stream(250, "lead-ii"))
            chest.play(np.arange(8), block=4)
            recording.flush()
            chest.lose(3)
            chest.play(np.arange(4))
            recording.source("it", "s01", stream(0, "rr"), "rr").play_at([0.01], [800])
            recording.marker(0.01, "go")
            recording.phase(0.02, "rest", "s01")
    return [path.read_bytes() for path in sorted(folder.glob("*.mcap"))]


def recorded_frames(folder):
    recording_files(folder)
    with (folder / "finished.mcap").open("rb") as file:
        payloads = [message[3] for chunk in Scanner(file, "seed").chunks() for message in chunk.messages]
    return [msgpack.packb([msgpack.unpackb(payload) for payload in payloads])]


def take_recorded_frames(data, folder):
    """In chunks with sound checksums."""
    entries = []
    for item in listed(data):
        owner = Owner("it", "s01") if "'host': 'it'" in repr(item) else Owner()
        entries.append(Entry("bodybus/device/it/data", msgpack.packb(item), START_NS, owner, None))
    with contextlib.closing(RecordingWriter(folder / "made.mcap", START_NS)) as writer:
        writer.append(entries)
    take_recording((folder / "made.mcap").read_bytes(), folder)


def take_recording(data, folder):
    """It is read; then a gateway carries it on."""
    (path := folder / "ride.mcap").write_bytes(data)
    read_all(path)
    with contextlib.suppress(Problem):
        recording = Recording(path)
        recording.integrity()
        assert recording.started_at.year and recording.duration_s >= 0
    ledger = Ledger(START_NS)
    with (
        contextlib.suppress(Problem),
        contextlib.closing(RecordingWriter(path, START_NS, ledger.add)) as writer,
    ):
        writer.finish()
        ledger.report()


TARGETS = {
    "study": Target(studies, take_study, in_numerals, short=60, needs_folder=True),
    "spool": Target(spools, take_spool, in_msgpack, short=150, needs_folder=True),
    "recording": Target(recorded_frames, take_recorded_frames, in_msgpack, short=60, needs_folder=True),
    "recording-bytes": Target(recording_files, take_recording, short=60, needs_folder=True),
}
