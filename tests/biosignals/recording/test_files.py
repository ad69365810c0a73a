import tracemalloc

import numpy as np
import pytest
from mcap.reader import make_reader

from biosignals.recording.csv import stream_csv
from biosignals.recording.entries import Owner, event_entry
from biosignals.recording.reader import Recording
from biosignals.recording.scan import Scanner
from biosignals.recording.writer import RecordingWriter
from gateway.recordings.file import RecordingFile
from schemas.errors import Invalid
from schemas.frames import decode
from schemas.streams import Gap
from tests.support.blocks import SECOND, block_of, entry_of, stream_of

START = 1000 * SECOND
STREAM = stream_of(100)


def counting(number, size=10, **fields):
    """Block `number`, whose counts are its indices."""
    return block_of(STREAM, number * size, np.arange(number * size, (number + 1) * size), START, **fields)


def write(path, batches, finish=True):
    """Returns the file's size after each batch."""
    writer, sizes = RecordingWriter(path, START), []
    for batch in batches:
        writer.append(batch)
        sizes.append(path.stat().st_size)
    if finish:
        writer.finish()
    writer.close()
    return sizes


def values_in(path):
    recording = Recording(path)
    return [
        int(value)
        for track in recording.tracks
        for each in recording.read(track)
        for value in each.counts[:, 0]
    ]


def test_the_mcap_library_reads_a_file_that_was_finished_twice(tmp_path):
    path = tmp_path / "r.mcap"
    write(path, [[entry_of(counting(0), 0), entry_of(counting(0), 0, device="other")]])
    write(path, [[entry_of(counting(1), 1, leaf="resent")]])
    with path.open("rb") as file:
        reader = make_reader(file, validate_crcs=True)
        assert reader.get_header().library == "bodybus format 1"
        assert reader.get_summary().statistics.message_count == 3
        [(_, channel, message)] = reader.iter_messages(topics=["bodybus/device/it/resent"])
    assert (channel.metadata["device"], decode(message.data).argument["index"]) == ("it", 10)


def test_t4_blocks_out_of_order_and_twice_are_held_once_in_order(tmp_path):
    file = RecordingFile(tmp_path / "r.mcap", START)
    for number in (1, 2, 2, 4, 3):
        file.write([entry_of(counting(number), number)])
    file.finish()
    report = file.report()["streams"]["it/exg"]
    file.close()
    assert values_in(file.path) == list(range(10, 50))
    assert (report["received"], report["lost"], report["pending"]) == (40, 0, 0)


def test_f1_a_file_cut_at_any_byte_gives_every_whole_chunk_and_can_be_carried_on(tmp_path):
    whole, cut = tmp_path / "whole.mcap", tmp_path / "cut.mcap"
    entries = [entry_of(counting(number, 2), number) for number in range(3)]
    write(whole, [[entry] for entry in entries[:2]])
    data = whole.read_bytes()
    with whole.open("rb") as file:
        ends = [chunk.offset + chunk.length for chunk in Scanner(file, whole).chunks()]
    for size in range(len(data)):
        cut.write_bytes(data[:size])
        chunks = sum(end <= size for end in ends)
        if chunks:
            assert values_in(cut) == list(range(2 * chunks)), size
            assert not Recording(cut).finished
        else:
            with pytest.raises(Invalid, match="no whole chunk"):
                Recording(cut)
        if size % 7 == 0:
            write(cut, [entries[chunks:]])
            assert values_in(cut) == list(range(6)), size
            with cut.open("rb") as file:
                assert len(list(make_reader(file, validate_crcs=True).iter_messages())) == 3


def test_f2_chunks_after_zeroed_bytes_are_recovered_and_the_span_is_named(tmp_path):
    path = tmp_path / "r.mcap"
    write(path, [[entry_of(counting(number, 100), number)] for number in range(200)])
    data = bytearray(path.read_bytes())
    at = len(data) * 8 // 100
    data[at : at + 4096] = bytes(4096)
    path.write_bytes(data)
    report = Recording(path).integrity()
    [damage], [gap] = report["damage"], report["streams"]["it/exg"]["gaps"]
    assert damage["from_byte"] <= at + 31 and at + 4096 - 31 <= damage["to_byte"]
    assert damage["from_s"] <= gap["time_s"] == pytest.approx(gap["start"] / 100)
    assert damage["to_s"] >= gap["end"] / 100
    assert gap["place"] == "file" and gap["count"] <= 1000
    assert values_in(path) == [*range(gap["start"]), *range(gap["end"], 20_000)]


def test_samples_and_losses_outside_the_recording_are_left_out(tmp_path):
    stop = {"type": "stop", "manifest": {}, "owed": [], "silent": {}}
    before = block_of(STREAM, 20, np.arange(20, 30), START - SECOND // 10, gap=Gap(15))
    after = block_of(STREAM, 100, np.arange(100, 110), START - SECOND // 10, gap=Gap(70))
    ending = event_entry(stop, Owner(), START + SECOND // 2)
    write(path := tmp_path / "r.mcap", [[entry_of(before, 0), ending, entry_of(after, 1)]])
    gaps = Recording(path).integrity()["streams"]["it/exg"]["gaps"]
    assert [(gap["start"], gap["end"], gap["time_s"]) for gap in gaps] == [(10, 20, 0), (30, 60, 0.2)]
    assert values_in(path) == list(range(20, 30))


def test_indices_keep_rising_after_an_agent_lost_its_spool(tmp_path):
    again = block_of(STREAM, 0, np.arange(10), START + SECOND)
    write(path := tmp_path / "r.mcap", [[entry_of(counting(0), 0), entry_of(again, 0, epoch="e2")]])
    recording = Recording(path)
    [track] = recording.tracks
    assert [(each.index, round(each.times_s[0], 6)) for each in recording.read(track)] == [(0, 0), (100, 1)]
    assert [(gap["start"], gap["end"], gap["place"]) for gap in track.gaps] == [(10, 100, "agent")]


def test_a_foreign_or_newer_file_is_refused_with_the_cause(tmp_path):
    (path := tmp_path / "r.mcap").write_bytes(b"time,value\n" * 50)
    with pytest.raises(Invalid, match="not an MCAP file"):
        Recording(path)
    write(newer := tmp_path / "newer.mcap", [[entry_of(counting(0), 0)]])
    newer.write_bytes(newer.read_bytes().replace(b"format 1", b"format 9"))
    with pytest.raises(Invalid, match="format 9"):
        Recording(newer)


def test_csv_recovers_the_counts_and_keeps_a_formula_as_text(tmp_path):
    stream = stream_of(100, scale=4.5e6 / 24 / (2**23 - 1))
    stream = stream.model_copy(
        update={"channels": (stream.channels[0].model_copy(update={"label": '=1+1,"x"'}),)}
    )
    counts = [-(2**23), -1, 0, 1, 2**23 - 1]
    write(path := tmp_path / "r.mcap", [[entry_of(block_of(stream, 0, counts, START), 0)]])
    header, *rows = b"".join(stream_csv(path, "it", "exg")).decode().splitlines()
    assert header == 'time_s,index,"\'=1+1,""x"""'
    assert [round(float(row.split(",")[2]) / stream.channels[0].scale) for row in rows] == counts


def test_a_recording_ten_times_as_long_needs_no_more_memory(tmp_path):
    stream, counts = stream_of(2000, channels=2), np.random.default_rng(0).integers(-1000, 1000, (2000, 2))

    def peaks(seconds):
        file = RecordingFile(tmp_path / f"{seconds}.mcap", START)
        tracemalloc.start()
        for second in range(seconds):
            file.write([entry_of(block_of(stream, second * 2000, counts, START), second)])
        file.finish()
        assert file.report()["received"] == seconds * 2000
        file.close()
        writing = tracemalloc.get_traced_memory()[1]
        tracemalloc.reset_peak()
        assert sum(piece.count(b"\n") for piece in stream_csv(file.path, "it", "exg")) == seconds * 2000 + 1
        reading = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return np.array([writing, reading])

    peaks(1)
    # The longer one holds 2.3 MB more of counts, and 9 MB more of CSV.
    assert (peaks(160) - peaks(16) < 100_000).all()
