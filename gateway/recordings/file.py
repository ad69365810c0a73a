"""One recording's file and ledger. Every call blocks, and only the recorder's thread makes them."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

from biosignals.recording.entries import Entry
from biosignals.recording.ledger import Ledger
from biosignals.recording.reader import Recording
from biosignals.recording.writer import RecordingWriter
from schemas.base import Json


def integrity_of(path: str) -> Json:
    """A job."""
    return Recording(Path(path)).integrity()


class RecordingFile:
    """It opens on first use, which repairs the file and reads back what that holds."""

    def __init__(self, path: Path, start_ns: int) -> None:
        self.path, self._start_ns = path, start_ns
        self._open: tuple[RecordingWriter, Ledger] | None = None
        self._inode = 0

    @property
    def is_open(self) -> bool:
        return self._open is not None

    def write(self, entries: Sequence[Entry]) -> None:
        """What the file has already is left out, as when an ACK was lost with the gateway."""
        writer, ledger = self._opened()
        if fresh := [entry for entry in entries if not ledger.has(entry)]:
            writer.append(fresh)
            for entry in fresh:
                ledger.add(entry)

    def finish(self) -> None:
        self._opened()[0].finish()

    def report(self) -> Json:
        return self._opened()[1].report()

    def put_away(self) -> None:
        """A file that cannot be finished is still whole."""
        with contextlib.suppress(OSError):
            if self.is_open:
                self.finish()
        self.close()

    def close(self) -> None:
        if self._open:
            self._open[0].close()
        self._open = None

    def _opened(self) -> tuple[RecordingWriter, Ledger]:
        if self._open and not (self.path.exists() and self.path.stat().st_ino == self._inode):
            self.close()  # It was replaced, as when a subject's data is erased.
        if self._open is None:
            ledger = Ledger(self._start_ns)
            self._open = (RecordingWriter(self.path, self._start_ns, ledger.add), ledger)
            self._inode = self.path.stat().st_ino
        return self._open
