"""What the gateway's jobs and the command line ask of a recording's file."""

from collections.abc import Iterator
from pathlib import Path

from biosignals.recording.reader import Recording
from biosignals.summary.study import Summary
from biosignals.summary.table import features_table
from schemas.base import Json


def summary(path: Path | str) -> Json:
    return Summary(Recording(Path(path))).result()


def features_csv(path: Path | str) -> Iterator[bytes]:
    return features_table(Summary(Recording(Path(path))))


def report(path: Path | str) -> Iterator[bytes]:
    from biosignals.summary.report import report_page

    yield report_page(Summary(Recording(Path(path)))).encode()
