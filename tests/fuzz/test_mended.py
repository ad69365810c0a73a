"""One case of each kind of fault that fuzzing has found."""

import contextlib
import json
import struct
import zlib

import msgpack
import numpy as np
import pytest

from biosignals.files import open_file
from biosignals.recording.entries import Entry, Owner
from biosignals.recording.reader import Recording
from node_agents.spool import Spool
from schemas.errors import Invalid
from schemas.frames import GATEWAY, Command, Frame
from schemas.study import parse_study
from tests.support.bench import running
from tests.support.blocks import block_of, payload_of
from tests.support.recordings import START_NS, STARTED_AT, building, stream
from tests.support.signal_files import values_of, wave, write_edf, xdf_bytes

XDF = xdf_bytes(("eeg", 100, np.arange(300) / 100, np.arange(300.0), 0.125))


def opened(path, data, **options):
    path.write_bytes(data)
    return open_file(path, **options)


@pytest.mark.parametrize(
    ("at", "text", "words"),
    [
        (252, b"1e18", "number of signals is '1e18'"),
        (244, b"1e-320  ", "records last"),
        (244, b"1e308   ", "'1e308'"),
    ],
)
def test_an_absurd_number_in_an_edf_header_is_named(tmp_path, at, text, words):
    data = write_edf(tmp_path / "a.edf", wave(8), 4).read_bytes()
    with pytest.raises(Invalid, match=words):
        opened(tmp_path / "a.edf", data[:at] + text + data[at + len(text) :])


def test_an_edf_annotation_beyond_all_time_is_refused(tmp_path):
    data = write_edf(tmp_path / "a.edf", wave(8), 4, annotations=[(0.5, None, "x" * 400)]).read_bytes()
    with pytest.raises(Invalid, match="annotations of record 1"):
        opened(tmp_path / "a.edf", data.replace(b"+0.5\x14" + b"x" * 400, b"+" + b"9" * 402 + b"\x14x"))


@pytest.mark.parametrize("count", [200, 2**32 - 1])
def test_an_xdf_chunk_that_counts_too_many_samples_is_left_out(tmp_path, count):
    data = XDF.replace(struct.pack("<BI", 4, 100), struct.pack("<BI", 4, count), 1)
    with pytest.raises(Invalid, match="counts too many samples"):
        opened(tmp_path / "a.xdf", data)
    [stream] = opened(tmp_path / "a.xdf", data, allow_cut=True).streams
    assert values_of(stream)[:, 0].tolist() == list(range(100, 300))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (b"<type>EEG</type><channel_count>1<", b"<type/><channel_count>9999999999<", "channels"),
        (b">100</nominal", b">9e9</nominal", "rate"),
        (struct.pack("<d", 0.125), struct.pack("<d", np.nan), "clock offsets"),
        (struct.pack("<Bd", 8, 0.5), struct.pack("<Bd", 8, 1e308), "time stamp"),
    ],
    ids=["channels", "rate", "offset", "stamp"],
)
def test_an_absurd_number_in_an_xdf_file_is_named(tmp_path, old, new, words):
    assert len(old) == len(new)
    with pytest.raises(Invalid, match=words):
        opened(tmp_path / "a.xdf", XDF.replace(old, new))


@pytest.mark.parametrize(
    "event",
    [
        {"type": "start"},
        {"type": "start", "manifest": {"started_at": 5}},
        {"type": "stop", "manifest": {}, "owed": 5, "silent": {}},
        {"type": "settled"},
        {"type": "duplicate", "stream": "exg", "numbering": "e1/", "count": "x"},
    ],
)
def test_a_malformed_event_costs_a_recording_no_sample(tmp_path, event):
    with building(tmp_path / "ride.mcap", finished=False) as made:
        made.event(time_s=0.1, **event)
        made.source("chest-1", "s01", stream(250, "lead-ii")).play(np.arange(100))
    recording = Recording(tmp_path / "ride.mcap")
    assert recording.integrity()["received"] == 100 and recording.started_at.isoformat() == STARTED_AT


@pytest.mark.parametrize("change", [{"version": "1"}, {"epoch": 5}, {"ends": None}, {"ends": {"exg": [1]}}])
def test_a_malformed_spool_header_does_not_keep_an_agent_from_starting(tmp_path, change):
    header = msgpack.packb({"version": 1, "epoch": "e1", "clock": "test", "ends": {}} | change)
    (tmp_path / f"{0:020d}.spool").write_bytes(struct.pack("<II", len(header), zlib.crc32(header)) + header)
    with contextlib.closing(Spool(tmp_path, 1 << 20, "test")) as spool:
        spool.append(b"frame")
        assert list(spool.read(0, spool.next)) == [b"frame"] and spool.epoch not in ("e1", 5)


@pytest.mark.parametrize(
    ("index", "arrived_index", "kept"), [(0, 2**50, 50), (50, 2**50, 51), (50, 2**61, 50)]
)
def test_one_wild_index_leaves_a_recording_readable(tmp_path, index, arrived_index, kept):
    with building(tmp_path / "ride.mcap", duration_s=1) as made:
        layout = stream(250, "lead-ii")
        made.source("chest-1", "s01", layout).play(np.arange(50))
        wild = block_of(layout, index, [1], START_NS, clock="clock-chest-1", segment=index)
        wild.arrived_index = arrived_index
        made.add(
            Entry(
                "bodybus/device/chest-1/data", payload_of(wild, 50), START_NS, Owner("chest-1", "s01"), None
            )
        )
        made.source("head-1", "s02", layout).play(np.arange(50))
    recording = Recording(tmp_path / "ride.mcap")
    counts = [sum(len(each.counts) for each in recording.read(track)) for track in recording.tracks]
    assert counts == [kept, 50]


UNSENDABLE = [(10**30, "64 bits"), ("\ud800", "surrogate")]


@pytest.mark.parametrize(("value", "words"), UNSENDABLE, ids=["number", "text"])
def test_a_frame_names_a_value_that_the_bus_cannot_carry(value, words):
    with pytest.raises(Invalid, match=f"config.gain = .*{words}"):
        Frame(Command.CFG, GATEWAY, "it", 1, {"config": {"gain": [value]}}).encode()


@pytest.mark.parametrize(("value", "words"), [("9" * 30, "64 bits"), ("2026-03-01", "in quotes")])
def test_a_study_file_holds_nothing_that_the_bus_cannot_carry(value, words):
    with pytest.raises(Invalid, match=f"preset.config.gain = .*{words}"):
        parse_study(f'preset = [{{ name = "a", config = {{ gain = {value} }} }}]')


async def test_the_api_stores_nothing_that_the_bus_cannot_carry(tmp_path):
    async with running(tmp_path, station=False) as bench:
        for value, words in UNSENDABLE:
            body = json.dumps({"name": "a", "config": {"gain": value}})
            response = await bench.http.post(
                "/presets", content=body, headers={"Content-Type": "application/json"}
            )
            assert response.status_code == 422 and words in response.json()["detail"]
        assert await bench.get("/presets") == []
