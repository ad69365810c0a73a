import pytest

from biosignals.files import Marker
from biosignals.files.events import read_events
from schemas.errors import Invalid
from tests.support.signal_files import wave, write_edf

MARKERS = (Marker(1.5, "eyes open", 2.0), Marker(4.25, "début", 0.0))


def read(folder, text, codec="utf-8"):
    (folder / "events.csv").write_bytes(text.encode(codec))
    return read_events(folder / "events.csv")[0]


@pytest.mark.parametrize("codec", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "onset_s,duration_s,label\n1.5,2.0,eyes open\n4.25,0,début\n",
        "Run 2\n\nonset_s;duration_s;label\n4,25;;début\n\n1,5;2;eyes open",
        "onset\tduration\ttrial_type\n1.5\t2\teyes open\n4.25\tn/a\tdébut\n",
        "Label,Start (ms),End (ms)\neyes open,1500,3500\ndébut,4250,4250\n",
        "1.5,2,eyes open\n4.25,0,début\n",
    ],
)
def test_every_layout_gives_the_same_markers(text, codec, tmp_path):
    assert read(tmp_path, text, codec) == MARKERS


def test_times_alone_are_enough(tmp_path):
    assert read(tmp_path, "1.5\n2\n") == (Marker(1.5, "event"), Marker(2, "event"))
    assert read(tmp_path, "time_s,label\n3,7\n") == (Marker(3, "7"),)
    assert read(tmp_path, "onset_s,duration_s,label\n") == ()


def test_the_annotations_of_an_edf_file_serve(tmp_path):
    path = write_edf(tmp_path / "a.edf", wave(100), 10, annotations=[(1.5, 2, "eyes open")])
    assert read_events(path)[0] == MARKERS[:1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("sample,label\n100,go\n", "no column onset_s"),
        ("onset_s,duration_s,label\n1,0,a\nsoon,0,b\n3,0,c\n", r'line 3, column 1 \(onset_s\): "soon"'),
        ("onset_s,duration_s,label\n1,-2,a\n", "line 2, column 2 .* 0 s or more"),
        ("onset_s,duration_s,label\n1,0,a\n,0,b\n3,0,c\n", "line 3, column 1"),
    ],
)
def test_a_wrong_table_is_named(text, cause, tmp_path):
    with pytest.raises(Invalid, match=cause):
        read(tmp_path, text)
