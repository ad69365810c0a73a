"""A copy of a recording without one subject. Whoever writes to the recording puts the copy in its place."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from biosignals.recording.entries import Entry, parse_entry
from biosignals.recording.ledger import Ledger
from biosignals.recording.reader import parts_of
from biosignals.recording.scan import Chunk, Scanner, owner_of
from biosignals.recording.writer import RecordingWriter
from schemas.base import Json
from schemas.errors import Invalid, Unavailable
from schemas.frames import GATEWAY, Command, Frame, FrameError

#: Of a copy that waits to replace its original. It does not end in .mcap, so no reader takes it for a part.
COPY_SUFFIX = ".erasing"
_APPEND_BYTES = 16 << 20


def copy_of(path: Path) -> Path:
    return path.with_name(path.name + COPY_SUFFIX)


def mentions(subject: str, document: Any) -> bool:
    """Whether the pseudonym stands as a word in any value, as it does in `s01-chest` and not in `s011`."""
    if isinstance(document, dict):
        document = list(document.values())
    if isinstance(document, list):
        return any(mentions(subject, item) for item in document)
    word = f"(?<![a-z0-9]){re.escape(subject)}(?![a-z0-9])"
    return isinstance(document, str) and subject in document and re.search(word, document) is not None


@dataclass
class _Census:
    """Who is in a recording."""

    start_ns: int = 0
    held: bool = False
    others: bool = False
    damaged_bytes: int = 0
    own_devices: set[str] = field(default_factory=set)
    other_devices: set[str] = field(default_factory=set)
    #: For each feature: from when it followed whom.
    features: defaultdict[str, list[tuple[int, str]]] = field(default_factory=lambda: defaultdict(list))


def erase(path: str, subject: str, always: bool = False) -> Json:
    """The job. It changes no file of the recording.

    `outcome` is absent; empty, if nobody else is in it; or copied, with a synced copy beside each part.
    `always` copies one that does not hold the subject too, for the sake of its `integrity`.
    """
    parts = parts_of(Path(path))
    try:
        census = _count(parts, subject)
        if not (census.held or always):
            return {"outcome": "absent"}
        if not census.others:
            return {"outcome": "empty"}
        eraser = _Eraser(subject, census)
        try:
            reports = [eraser.copy(part) for part in parts]
        except BaseException:
            for part in parts:
                copy_of(part).unlink(missing_ok=True)
            raise
    except OSError as error:
        raise Unavailable(f"{path} cannot be rewritten: {error.strerror}") from None
    found = {"mentions": sorted(eraser.mentions), "damaged_bytes": census.damaged_bytes}
    return {"outcome": "copied", "integrity": reports[0], **found}


def _count(parts: list[Path], subject: str) -> _Census:
    census = _Census()
    for part in parts:
        with part.open("rb") as file:
            scanner = Scanner(file, part)
            for chunk in scanner.chunks():
                _count_chunk(census, chunk, subject)
            census.damaged_bytes += sum(end - start for start, end in scanner.damage)
    if not census.start_ns:
        raise Invalid(f"{parts[0]} holds no whole chunk of a bodybus recording")
    return census


def _count_chunk(census: _Census, chunk: Chunk, subject: str) -> None:
    for channel in chunk.channels.values():
        owner, start_ns = owner_of(channel), channel.metadata.get("start_ns", "")
        census.start_ns = int(start_ns) if start_ns.isdecimal() else census.start_ns
        (census.own_devices if owner.subject == subject else census.other_devices).add(owner.device)
        census.held |= owner.subject == subject
    for entry in _entries(chunk):
        event, whose = entry.event or {}, entry.owner.subject
        census.held |= _without(subject, event) != event
        census.others |= whose != subject and bool(whose or entry.block)
        if event.get("type") == "feature":
            census.features[event.get("spec", {}).get("name")].append((event["time_ns"], whose))


class _Eraser:
    def __init__(self, subject: str, census: _Census) -> None:
        self._subject, self._census = subject, census
        self._gone_devices = census.own_devices - census.other_devices
        #: Where users' own text in what is kept still holds the pseudonym.
        self.mentions: set[str] = set()

    def copy(self, part: Path) -> Json:
        """Returns the copy's integrity report."""
        copy_of(part).unlink(missing_ok=True)
        writer, ledger = RecordingWriter(copy_of(part), self._census.start_ns), Ledger(self._census.start_ns)
        try:
            with part.open("rb") as file:
                scanner, waiting, size = Scanner(file, part), list[Entry](), 0
                for chunk in scanner.chunks():
                    for entry in filter(self._keep, _entries(chunk)):
                        ledger.add(entry)
                        waiting.append(entry)
                        size += len(entry.payload)
                    if size >= _APPEND_BYTES:
                        writer.append(waiting)
                        waiting, size = [], 0
                writer.append(waiting)
            if scanner.finished:
                writer.finish()
        finally:
            writer.close()
        return ledger.report()

    def _keep(self, entry: Entry) -> bool:
        """Whether it stays. If it does, it is first cleared of the subject."""
        if entry.owner.subject == self._subject:
            return False
        if entry.event is not None:
            if (event := self._cleared(entry.event)) is None:
                return False
            if event != entry.event:
                entry.event = entry.frame.argument["event"] = event
                entry.payload = entry.frame.encode()
            if mentions(self._subject, event):
                label = event.get("label") or event.get("manifest", {}).get("id")
                self.mentions.add(f"a {event['type']} event" + (f", {json.dumps(label)}" if label else ""))
        if self._subject in entry.owner.device and mentions(self._subject, entry.owner.device):
            self.mentions.add(f"the name of device {entry.owner.device}")
        return True

    def _cleared(self, recorded: Json) -> Json | None:
        event, gone = _without(self._subject, recorded), self._gone_devices
        if event is None or (event["type"] == "settled" and event.get("device") in gone):
            return None
        if event["type"] == "stop":
            event["owed"] = [device for device in event["owed"] if device not in gone]
            event["silent"] = {
                device: place for device, place in event["silent"].items() if device not in gone
            }
        if isinstance(cause := event.get("cause"), dict):
            # A rule across subjects logs, with another's stimulation, the sample that caused it.
            wearers = sorted(self._census.features.get(str(cause.get("feature")), ()))
            if [whose for since_ns, whose in wearers if since_ns <= event["time_ns"]][-1:] == [self._subject]:
                event["cause"] = None
        return event


def _without(subject: str, recorded: Json) -> Json | None:
    """None for an event that is about the subject alone."""
    if recorded.get("subject") == subject:
        return None
    event = dict(recorded)
    if isinstance(event.get("subjects"), list):
        event["subjects"] = [name for name in event["subjects"] if name != subject]
    if isinstance(event.get("manifest"), dict):
        event["manifest"] = _without(subject, event["manifest"])
    return event


def _entries(chunk: Chunk) -> Iterator[Entry]:
    """Unlike a reader, this keeps a frame of a newer kind too."""
    owners = {number: owner_of(channel) for number, channel in chunk.channels.items()}
    for number, log_time, _, payload in chunk.messages:
        topic = chunk.channels[number].topic
        try:
            yield parse_entry(topic, payload, log_time, owners[number])
        except FrameError:
            yield Entry(topic, payload, log_time, owners[number], Frame(Command.DTX, GATEWAY, GATEWAY, 0))
