import base64
import io
from html.parser import HTMLParser
from xml.etree import ElementTree

from rich.console import Console

from biosignals.summary import jobs
from biosignals.summary.text import print_summary
from tests.support.made_recordings import counts_of, person, wear
from tests.support.recordings import building, stream

HOSTILE = ["<script>alert(1)</script>", "$\\frac{ [/bold] {{ 7*7 }}$", "休憩 \x1b[2J\x00"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(b"".join(jobs.report(path)).decode())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_users_text_stays_text_and_the_page_needs_nothing_else(tmp_path):
    counts = counts_of(person("ecg", script=[{"for_s": 30, "heart_bpm": 123}]), 30, 250)
    with building(tmp_path / "text.mcap") as recording:
        played = recording.source("board", "s01", stream(250, "<img src=x>", type="ecg"))
        played.play(counts[:1000])
        played.lose(321)
        played.play(counts[1321:])
        for at, label in enumerate(HOSTILE):
            recording.phase(10 * at, label)
            recording.marker(10 * at, label)
    page = Page(recording.path)
    assert "script" not in page.tags
    assert all(text in page.text for text in (*HOSTILE[:2], "休憩", "<img src=x>", "123", "and 321 lost"))
    assert [address.partition(",")[0] for address in page.addresses] == ["data:image/svg+xml;base64"] * 2
    plot = ElementTree.fromstring(base64.b64decode(page.addresses[1].partition(",")[2]))
    assert set(HOSTILE[:2]) <= set(plot.itertext())

    printed = io.StringIO()
    print_summary(Console(file=printed, width=200), jobs.summary(recording.path))
    assert HOSTILE[1] in printed.getvalue() and "\x1b" not in printed.getvalue()


def test_an_empty_or_cut_recording_still_has_a_report(tmp_path):
    with building(tmp_path / "empty.mcap") as empty:
        empty.subject("s01")
    assert "There is no good data to plot" in Page(empty.path).text
    assert b"".join(jobs.features_csv(empty.path)) == b"time_s,s01/phase\n0,all\n"
    with building(tmp_path / "cut.mcap", finished=False) as cut:
        wear(cut, "board", "s01", person("ecg"), 5)
    assert "The recording is not complete" in Page(cut.path).text
