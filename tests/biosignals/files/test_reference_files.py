"""The public files of every format, against what independent readers gave."""

import json

import numpy as np
import pytest

from biosignals.files import open_file
from biosignals.files.describe import describe
from tests.support import needs
from tests.support.signal_files import open_text, spans_of, values_of

TEXT = [
    "brainflow_cyton_daisy.csv",
    "brainflow_cyton_daisy_lossy.csv",
    "muse_lsl.csv",
    "openbci_gui_2014.txt",
    "openbci_gui_v4.txt",
    "openbci_gui_v5.txt",
    "openbci_gui_v6.txt",
    "polar_h10_ecglogger.csv",
    "polar_h10_ibi.csv",
]
BINARY = [
    "100.hea",
    "3000003_0003.hea",
    "test01_00s.hea",
    "bci2000_S001R01.edf",
    "biosemi_status.bdf",
    "hypnogram_annotations_only.edf",
    "nihon_kohden.edf",
    "sleep_edf_mixed_rates.edf",
]


def opened_with_reference(name):
    reference = json.loads(needs.data("reference.json").read_text())["formats"][f"formats/{name}"]
    return open_file(needs.data(f"formats/{name}")), reference


@pytest.mark.parametrize("name", TEXT + BINARY)
def test_a_file_gives_the_reference_values(name):
    opened, reference = opened_with_reference(name)
    found = [(stream, channel) for stream in describe(opened)["streams"] for channel in stream["channels"]]
    assert [channel["label"] for _, channel in found] == reference["channels"]
    if reference.get("annotations"):
        assert len(opened.markers) == reference["annotations"]
    if not found:
        return

    def each(key):
        return reference[key] if isinstance(reference[key], list) else [reference[key]] * len(found)

    assert [stream["rate_hz"] for stream, _ in found] == each("rate_hz")
    assert [stream["samples"] for stream, _ in found] == each("samples")
    assert [channel["unit"] for _, channel in found] == [unit.split(" ")[0] for unit in each("unit")]
    values = values_of(opened.streams[0])
    assert len(values) == opened.streams[0].samples
    assert values[:3, 0] == pytest.approx(reference["first_values"])
    if "first_row" in reference:
        assert [channel["first"] for _, channel in found] == pytest.approx(reference["first_row"])


@pytest.mark.parametrize("name", ["clock_resets.xdf", "empty_streams.xdf", "minimal.xdf"])
def test_an_xdf_file_gives_the_reference_values(name):
    opened, reference = opened_with_reference(name)
    for stream, wanted in zip(opened.streams, reference["streams"], strict=True):
        assert (stream.name, stream.rate_hz) == (wanted["name"], wanted["rate_hz"])
        assert (stream.samples, len(stream.channels)) == (wanted["samples"], wanted["channels"])
        if stream.is_signal:
            assert values_of(stream)[:3, 0] == pytest.approx(wanted["first_values"])
            span = np.ptp(stream.time_at([0, sum(spans_of(stream)[-1]) - 1]))
            assert span == pytest.approx(wanted["synced_span_s"], rel=1e-3)
        elif stream.samples:
            assert stream.first()[0].startswith(wanted["first_values"][0])


def test_biosemi_triggers_become_markers():
    markers = open_file(needs.data("formats/biosemi_status.bdf")).markers
    assert [(round(m.time_s * 500), m.label) for m in markers[:3]] == [(242, "4"), (310, "2"), (952, "1")]


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("brainflow_cyton_daisy.csv", "--rate"),
        ("brainflow_cyton_daisy_lossy.csv", "out of step in 32%"),
        ("polar_h10_ecglogger.csv", "--unit"),
        ("polar_h10_ibi.csv", "--unit"),
    ],
)
def test_what_was_inferred_is_said(name, words):
    assert words in " ".join(open_file(needs.data(f"formats/{name}")).notes)


@pytest.mark.parametrize("name", TEXT)
def test_a_european_spreadsheet_copy_gives_the_same_result(name, tmp_path):
    lines = needs.data(f"formats/{name}").read_text().splitlines()[:60]
    clean = open_text(tmp_path, "\n".join(lines))
    messy = "\r\n".join(["Session 3, left arm", "", *lines[:20], "", *lines[20:], "", ""])
    messy = messy.replace(",", ";").replace("\t", ";").replace(".", ",")
    copy = open_text(tmp_path, messy.encode("utf-16"))
    assert describe(copy) == describe(clean)
    assert np.array_equal(values_of(copy.streams[0]), values_of(clean.streams[0]))
