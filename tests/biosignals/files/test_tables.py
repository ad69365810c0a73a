import numpy as np
import pytest

from biosignals.files import Channel, Marker
from biosignals.files.cells import parse_clock, parse_number
from schemas.errors import Invalid
from tests.support.signal_files import open_text, spans_of, table, values_of, wave

VALUES = wave(50, 2, 1500)
TIMES = np.round(np.arange(50) / 250, 3)
HEADER = "Time (s),Cânula (µV),II [mV]"
CLEAN = table(HEADER, TIMES, *VALUES.T)
LINES = CLEAN.splitlines(keepends=True)
OPENBCI = "%OpenBCI Raw EEG Data\n%Number of channels = 8\n%Sample Rate = 250 Hz\n"


def grouped(_):
    return table(
        HEADER.replace(",", "\t"), TIMES, *([f"{v:,.3f}" for v in c] for c in VALUES.T), separator="\t"
    )


MESSY = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "windows-1252": lambda text: text.encode("cp1252"),
    "decomposed accents": lambda text: text.replace("â", "a\u0302"),
    "old mac line ends": lambda text: text.replace("\n", "\r"),
    "no last line end": lambda text: text.rstrip(),
    "tabs": lambda text: text.replace(",", "\t"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "quoted decimal commas": lambda text: (
        '"' + text.replace(",", '"|"').replace(".", ",").replace("|", ",").replace("\n", '"\n"')[:-1]
    ),
    "excel's separator line": lambda text: "sep=;\n" + text.replace(",", ";"),
    "title": lambda text: "Session 3, 12.05.2024\nSubject,7\n\n" + text,
    "title padded by a sheet": lambda text: "Session 3,,\n,,\n" + text,
    "blank rows": lambda text: text.replace("\n", "\n\n,,\n", 5),
    "trailing separators": lambda text: text.replace("\n", ",\n"),
    "empty first column": lambda text: "".join("," + line for line in LINES),
    "padding": lambda text: text.replace(",", " , "),
    "typographic minus": lambda text: text.replace("-", "\u2212"),
    "thousands": grouped,
    "commented header": lambda text: "# " + text,
    "row of units": lambda text: "Time,Cânula,II\ns,µV,mV\n" + "".join(LINES[1:]),
    "repeated header": lambda text: "".join([*LINES[:20], LINES[0], *LINES[20:]]),
    "closing remark": lambda text: text + "End of export\n",
    "index column": lambda text: table("," + HEADER, range(50), TIMES, *VALUES.T),
}


@pytest.mark.parametrize("kind", MESSY)
def test_a_messy_table_reads_as_the_clean_one(kind, tmp_path):
    (stream,) = open_text(tmp_path, MESSY[kind](CLEAN)).streams
    assert stream.channels == (Channel("Cânula", "uV"), Channel("II", "mV"))
    assert stream.rate_hz == 250
    assert np.array_equal(values_of(stream), VALUES)


@pytest.mark.parametrize(
    ("cell", "decimal", "number"),
    [("1,5", None, 1.5), ("1.234,5", None, 1234.5), ("1 234,5", None, 1234.5), ("1,234", ".", 1234),
     ("1,234", ",", 1.234), ("1.234", ",", 1234), ("1,5E-3", None, 0.0015), ('="12"', None, 12),
     ("1_000", None, None), ("1,2,3", None, None), ("12 uV", None, None)],
)  # fmt: skip
def test_numbers_in_every_spelling(cell, decimal, number):
    assert parse_number(cell, decimal) == number


@pytest.mark.parametrize(
    ("cell", "seconds"),
    [
        ("'0:01.500'", 1.5),
        ("01:00:00,25", 3600.25),
        ("5/1/2024 12:00:01 AM", 1),
        ("1970-01-01T01:00:02+01:00", 2),
    ],
)
def test_times_in_every_spelling(cell, seconds):
    assert parse_clock(cell) == seconds


@pytest.mark.parametrize("header", ["", "ecg"])
def test_one_column_with_decimal_commas_is_one_column(header, tmp_path):
    text = table(header, ["0,05", "1,25", "-0,5", "2"])
    assert values_of(open_text(tmp_path, text, rate_hz=100).streams[0]).tolist() == [
        [0.05],
        [1.25],
        [-0.5],
        [2],
    ]


def test_an_unclear_comma_is_asked_about(tmp_path):
    text = "512,498\n530,471\n501,466\n"
    with pytest.raises(Invalid, match="--decimal"):
        open_text(tmp_path, text, rate_hz=100)
    assert open_text(tmp_path, text, rate_hz=100, decimal=".").streams[0].first() == [512, 498]
    assert open_text(tmp_path, text, rate_hz=100, decimal=",").streams[0].first() == [512.498]
    with pytest.raises(Invalid, match=r'line 2, column 1 \(a\): "1,234" may hold decimals or thousands'):
        open_text(tmp_path, "a\tb\n1,234\t5\n2,345\t6\n", rate_hz=100)


@pytest.mark.parametrize(
    "text",
    [table("ecg", VALUES[:, 0]), table("", *VALUES.T), table("time,ecg", range(0, 200, 4), VALUES[:, 0])],
)
def test_a_rate_that_is_not_stated_is_asked_for(text, tmp_path):
    with pytest.raises(Invalid, match="--rate"):
        open_text(tmp_path, text)
    assert open_text(tmp_path, text, rate_hz=250).streams[0].rate_hz == 250


def test_a_unit_is_never_invented(tmp_path):
    text = table("time_s,ecg,EEG (left),Lead V", TIMES, *wave(50, 3).T)
    assert open_text(tmp_path, text).streams[0].channels == tuple(
        Channel(label, "") for label in ("ecg", "EEG (left)", "Lead V")
    )
    assert {channel.unit for channel in open_text(tmp_path, text, unit="mV").streams[0].channels} == {"mV"}


def test_a_signal_with_the_name_of_a_time_or_a_marker_stays_a_signal(tmp_path):
    (stream,) = open_text(tmp_path, table("time_s,T,stim [mA]", TIMES, [36.6] * 50, VALUES[:, 0])).streams
    assert stream.channels == (Channel("T", ""), Channel("stim", "mA"))


def test_a_rate_and_unit_above_the_table_are_used(tmp_path):
    (stream,) = open_text(tmp_path, "Sample Rate,512 hertz\nUnit,µV\n\n" + table("", VALUES[:, 0])).streams
    assert (stream.rate_hz, stream.channels[0].unit, stream.samples) == (512, "µV", 50)


@pytest.mark.parametrize(
    ("title", "spell"),
    [
        ("time_s", lambda t: f"{t:.3f}"),
        ("Time (ms)", lambda t: f"{t * 1000:.0f}"),
        ("timestamp", lambda t: f"{1.7e12 + t * 1000:.0f}"),
        ("when", lambda t: f"{'23:59:' if t < 1 else '00:00:'}{(59 + t) % 60:06.3f}"),
    ],
)
def test_rounded_time_stamps_give_the_rate_and_the_gaps(title, spell, tmp_path):
    kept = np.setdiff1d(np.arange(720), [100, *range(400, 430)])
    opened = open_text(tmp_path, table(f"{title},ecg", map(spell, kept / 360), wave(len(kept))[:, 0]))
    assert opened.streams[0].rate_hz == 360
    assert spans_of(opened.streams[0]) == [(0, 100), (101, 299), (430, 290)]
    assert "31 sample(s) are missing, in 2 gap(s)." in opened.notes


def test_stamps_that_come_in_bursts_are_no_gaps(tmp_path):
    stamps = 1.7e9 + np.arange(2000) // 10 * 0.04
    (stream,) = open_text(tmp_path, table("timestamp,ecg", stamps, wave(2000)[:, 0])).streams
    assert (stream.rate_hz, spans_of(stream)) == (250, [(0, 2000)])


def test_times_follow_a_clock_that_drifts(tmp_path):
    stamps = 1_700_000_000_000_000_000 + np.arange(3000) * 7_682_000
    (stream,) = open_text(tmp_path, table("time,ecg", stamps, wave(3000, 1, 1)[:, 0])).streams
    assert stream.rate_hz == 130
    assert stream.time_at(2999) == pytest.approx(2999 * 0.007682, abs=1e-4)


def test_polar_sensor_logger_files(tmp_path):
    clock = [f"2024-05-05T10:00:{n / 130:06.3f}" for n in range(200)]
    sensor = 599_616_000_000_000_000 + np.arange(200) * 7_692_308
    header = "Phone timestamp;sensor timestamp [ns];timestamp [ms];ecg [uV]"
    (ecg,) = open_text(
        tmp_path, table(header, clock, sensor, np.arange(200) / 0.13, range(200), separator=";")
    ).streams
    assert (ecg.rate_hz, ecg.channels) == (130, (Channel("ecg", "uV"),))
    (beats,) = open_text(tmp_path, "RR-interval [ms]\n800\n900\n1000\n").streams
    assert (beats.rate_hz, beats.time_at([0, 1, 2]).tolist()) == (0, pytest.approx([0.8, 1.7, 2.7]))


def test_a_packet_counter_shows_lost_samples_across_its_wrap(tmp_path):
    kept = np.setdiff1d(np.arange(300), [254, 255, 256])
    (stream,) = open_text(tmp_path, OPENBCI + table("", kept % 256, *wave(297, 8).T)).streams
    assert spans_of(stream) == [(0, 254), (257, 43)]


def test_a_pause_longer_than_the_counter_takes_its_length_from_the_stamps(tmp_path):
    kept = np.r_[0:50, 2550:2600]
    text = OPENBCI + table("", kept % 256, *wave(100, 8).T, 1_600_000_000_000 + 4 * kept)
    assert spans_of(open_text(tmp_path, text).streams[0]) == [(0, 50), (2550, 50)]


def test_openbci_columns_are_found_by_name(tmp_path):
    header = ", ".join([*(f"EXG Channel {n}" for n in range(7, -1, -1)), "Sample Index"])
    (stream,) = open_text(tmp_path, OPENBCI + table(header, *wave(20, 8).T[::-1], range(20))).streams
    assert np.array_equal(values_of(stream), wave(20, 8))


def test_a_brainflow_rate_comes_from_the_stamps_or_is_asked_for(tmp_path):
    def cyton(rate_hz):
        stamps = 1.7e9 + np.arange(100) / rate_hz
        return table("", range(100), *wave(100, 21).T, stamps, [0.0] * 99 + [7.0], separator="\t")

    opened = open_text(tmp_path, cyton(249))
    assert (opened.streams[0].rate_hz, len(opened.streams[0].channels)) == (250, 8)
    assert opened.markers == (Marker(0.396, "7"),)
    with pytest.raises(Invalid, match="--rate"):
        open_text(tmp_path, cyton(90))


def test_a_marker_column_gives_points_and_phases(tmp_path):
    marks = ["0"] * 10 + ["2.0"] + [""] * 14 + ["rest"] * 25
    opened = open_text(tmp_path, table("time_s,ecg,marker", TIMES, VALUES[:, 0], marks))
    assert opened.markers == (Marker(0.04, "2"), Marker(0.1, "rest", 0.1))


@pytest.mark.parametrize("missing", ["NaN", "n/a", '""', "inf"])
@pytest.mark.parametrize("row", [0, 2])
def test_a_missing_value_keeps_its_place(missing, row, tmp_path):
    column = ["1.5", "2.5", "3.5", "4.5"]
    column[row] = missing
    values = values_of(open_text(tmp_path, table("ecg", column), rate_hz=100).streams[0])
    assert np.isnan(values[:, 0]).tolist() == [place == row for place in range(4)]


@pytest.mark.parametrize("cell", ["#DIV/0!", "about 1.5"])
@pytest.mark.parametrize("column", [0, 1])
@pytest.mark.parametrize("line", [2, 30])
def test_a_damaged_cell_is_named_even_in_the_first_row(cell, column, line, tmp_path):
    rows = [text.rstrip().split(",") for text in LINES]
    rows[line - 1][column] = cell
    with pytest.raises(Invalid, match=f"line {line}, column {column + 1} .*{cell}"):
        open_text(tmp_path, "\n".join(map(",".join, rows)))


@pytest.mark.parametrize(
    ("line", "cause"),
    [("0.1,2\n", "2 column"), ("0.1,2,3,4\n", "4 column"), ("paused\n", "not a row of numbers")],
)
def test_a_damaged_row_is_named(line, cause, tmp_path):
    with pytest.raises(Invalid, match=f"line 21: .*{cause}"):
        open_text(tmp_path, "".join([*LINES[:20], line, *LINES[20:]]))


def test_a_cut_last_row_is_an_error_until_it_is_allowed(tmp_path):
    with pytest.raises(Invalid, match=r"is cut: its last line, 52.*--allow-cut"):
        open_text(tmp_path, CLEAN + "0.2,13")
    assert open_text(tmp_path, CLEAN + "0.2,13", allow_cut=True).streams[0].samples == 50


def test_rows_in_falling_order_are_refused(tmp_path):
    with pytest.raises(Invalid, match="Sort the rows"):
        open_text(tmp_path, "".join([LINES[0], *LINES[:0:-1]]))
