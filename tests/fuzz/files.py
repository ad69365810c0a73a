"""Signal files, read as `bodybus inspect` and `analyze` read them."""

import contextlib
import io
import json

import numpy as np

from biosignals.files import open_file
from biosignals.files.describe import describe
from biosignals.text import decode_label, decode_text, is_text, read_lines
from schemas.errors import Problem
from tests.fuzz.mutation import in_fields, in_numerals
from tests.fuzz.targets import Target
from tests.support.signal_files import table, wave, write_edf, xdf_bytes


def read_all(path, **options):
    with contextlib.suppress(Problem):
        opened = open_file(path, allow_cut=True, **options)
        json.dumps(describe(opened), allow_nan=False)
        json.dumps([(marker.time_s, marker.duration_s) for marker in opened.markers], allow_nan=False)
        for stream in opened.streams:
            for block in stream.blocks():
                assert block.values.shape[1] == len(stream.channels)
                stream.time_at(block.index)


def reader(name, **options):
    def take(data, folder):
        (folder / name).write_bytes(data)
        read_all(folder / name, **options)

    return take


def texts(folder):
    encodings = ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    return ["time,Fp1 (µV)\r\n0,1.5\n".encode(encoding) for encoding in encodings]


def take_text(data, folder):
    is_text(data)
    decode_label(data).encode()
    for encoding in (None, "shift_jis"):
        with contextlib.suppress(Problem):
            decode_text(data, "file", encoding=encoding).encode()
        with contextlib.suppress(Problem):
            "".join(read_lines(io.BytesIO(data), "file", len, encoding=encoding)).encode()


def tables(folder):
    count, values = np.arange(12), wave(12)[:, 0]
    clocks = [f"2026-03-01 10:00:00.{at * 4:03d}" for at in count]
    openbci = "%OpenBCI Raw EXG Data\n%Number of channels = 1\n%Sample Rate = 250 Hz\n"
    made = [
        table("time_s,index,lead-ii (uV)", count / 250, count, values),
        table("Zeit [ms];EKG [mV]", count * 4, values, separator=";").replace(".", ","),
        table("timestamp\tFp1\tmarker", clocks, values, ["", "go", ""] * 4, separator="\t"),
        openbci + table("Sample Index, EXG Channel 0, Timestamp", count, values, 1.7e9 + count / 250),
        table("", values),
    ]
    return [*(text.encode() for text in made), made[0].encode("utf-16")]


def take_table(data, folder):
    reader("table.csv")(data, folder)
    read_all(folder / "table.csv", rate_hz=250)


def edfs(folder):
    notes = [(0.5, 1.0, "go")]
    plus = write_edf(folder / "a.edf", wave(12), 4, annotations=notes).read_bytes()
    bdf = write_edf(folder / "a.bdf", wave(12, 2), 4, labels=["Cz", "Status"], annotations=notes).read_bytes()
    return [plus, plus.replace(b"EDF+C", b"EDF+D"), bdf, write_edf(folder / "b.edf", wave(8), 4).read_bytes()]


def xdfs(folder):
    stamps, values = 5 + np.arange(8) / 4, wave(8)[:, 0]
    regular, irregular = ("eeg", 4, stamps, values, 0.5), ("codes", 0, stamps, values, 0.0)
    return [xdf_bytes(regular, ("marks", 0, [5.5], ["go"], 0.0)), xdf_bytes(irregular)]


def headers(folder):
    return [
        b"r 2 250 16\nr.dat 16 200/mV 16 0 0 0 0 I\nr.dat 16 200(5)/uV 16 0 0 0 0 II\n# age 30\n",
        b"r 1 360\nr.dat 212x2 200 11 1024 0 0 0 MLII\n",
    ]


def take_header(data, folder):
    (folder / "r.dat").write_bytes(bytes(range(96)))
    reader("r.hea")(data, folder)


TARGETS = {
    "text": Target(texts, take_text),
    "table": Target(tables, take_table, in_numerals, short=100, needs_folder=True),
    "edf": Target(edfs, reader("file.edf"), in_fields, short=150, needs_folder=True),
    "xdf": Target(xdfs, reader("file.xdf"), in_fields, short=100, needs_folder=True),
    "wfdb": Target(headers, take_header, in_numerals, short=30, needs_folder=True),
}
