"""One recording as the gateway keeps track of it."""

from dataclasses import dataclass, field
from pathlib import Path

from biosignals.recording.entries import FORMAT_VERSION, Entry
from biosignals.recording.ledger import OPEN_ENDED_NS
from biosignals.recording.reader import SUFFIX
from gateway.recordings.file import RecordingFile
from schemas.base import Json

#: Stands in a device's history for a wearer who withdrew consent. No recording takes their frames.
WITHDRAWN = "_withdrawn"
_STORED = (
    *("id", "name", "label", "subjects", "started_at", "start_ns", "stop_ns"),
    *("phases", "owed", "sealed", "integrity"),
)


@dataclass
class Session:
    folder: Path
    id: str
    name: str
    label: str | None
    #: None: everybody, and devices that nobody wears.
    subjects: list[str] | None
    started_at: str
    start_ns: int
    stop_ns: int = OPEN_ENDED_NS
    #: The present phase by subject; the key "" is for all.
    phases: dict[str, Json] = field(default_factory=dict)
    #: After the stop: devices that may still hold samples, with the id that ends them, once that is known.
    owed: dict[str, int | None] = field(default_factory=dict)
    #: Whether the file has its summary, and `integrity` is its report.
    sealed: bool = False
    integrity: Json | None = None
    file: RecordingFile = field(init=False)

    def __post_init__(self) -> None:
        self.file = RecordingFile(self.folder / f"{self.id}{SUFFIX}", self.start_ns)

    @property
    def running(self) -> bool:
        return self.stop_ns == OPEN_ENDED_NS

    @property
    def manifest(self) -> Json:
        keys = ("id", "name", "label", "subjects", "started_at")
        return {"format": FORMAT_VERSION, **{key: getattr(self, key) for key in keys}}

    def stored(self) -> Json:
        return {key: getattr(self, key) for key in _STORED}

    def covers(self, subject: str | None) -> bool:
        return subject != WITHDRAWN and (self.subjects is None or subject in self.subjects)

    def wants(self, entry: Entry, from_ns: int, to_ns: int) -> bool:
        return to_ns >= self.start_ns and from_ns < self.stop_ns and self.covers(entry.owner.subject)

    def phase_of(self, subject: str | None) -> Json | None:
        return (self.phases.get(subject or "") or self.phases.get("")) if self.covers(subject) else None

    def view(self, now_ns: int) -> Json:
        return {
            **self.manifest,
            "state": "recording" if self.running else "stopped",
            "start_ns": self.start_ns,
            "duration_s": (min(now_ns, self.stop_ns) - self.start_ns) / 1e9,
            "phases": list(self.phases.values()) if self.running else [],
            "complete": self.sealed and not self.owed,
            "file": self.file.path.name,
        }
