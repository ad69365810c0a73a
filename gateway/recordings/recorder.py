"""The queue in front of the disk. Writing and syncing happen in one thread, away from the rules."""

import asyncio
import contextlib
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

from biosignals.recording.entries import Entry
from broker.tasks import within
from gateway.hub import Hub, Signal
from gateway.recordings.file import RecordingFile
from schemas.errors import Problem

T = TypeVar("T")
Settle = Callable[[bool], None]

SYNC_S = 0.7
_QUEUE_BYTES = 64 << 20


@dataclass(slots=True)
class _Item:
    entry: Entry
    files: Sequence[RecordingFile]
    #: Told whether the frame is safe. An entry without one is in no spool, so it is kept until it is written.
    settle: Settle | None


class Recorder:
    """When its queue is full or the disk fails, it lets go of spooled frames, which are then resent."""

    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._thread = ThreadPoolExecutor(1, "recorder")
        self._queue: list[_Item] = []
        self._due = asyncio.Event()
        self._flushing = asyncio.Lock()
        self.queued_bytes = 0
        self.errors: dict[RecordingFile, str] = {}
        #: After each round, with the files that it wrote to.
        self.flushed: Signal[[set[RecordingFile]]] = Signal()

    @property
    def keeps_up(self) -> bool:
        return not self.errors and self.queued_bytes < _QUEUE_BYTES // 4

    def add(self, entry: Entry, files: Sequence[RecordingFile], settle: Settle | None = None) -> None:
        if self.queued_bytes < (_QUEUE_BYTES if settle else 2 * _QUEUE_BYTES):
            self._queue.append(_Item(entry, files, settle))
            self.queued_bytes += len(entry.payload)
        elif settle:
            settle(False)

    def forget(self, file: RecordingFile) -> None:
        """It is being deleted."""
        self.errors.pop(file, None)
        for item in self._queue:
            item.files = [each for each in item.files if each is not file]

    def hurry(self) -> None:
        self._due.set()

    async def call(self, work: Callable[[], T]) -> T:
        """Run something in the recorder's thread, between two writes."""
        return await asyncio.get_running_loop().run_in_executor(self._thread, work)

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        while True:
            self._due.clear()
            next_s = loop.time() + SYNC_S
            await asyncio.shield(self.flush())
            with contextlib.suppress(TimeoutError):
                await within(self._due.wait(), max(0.01, next_s - loop.time()))

    async def flush(self) -> None:
        async with self._flushing:
            items, self._queue = self._queue, []
            batches: defaultdict[RecordingFile, list[Entry]] = defaultdict(list)
            for item in items:
                for file in item.files:
                    batches[file].append(item.entry)
            failed = await self.call(lambda: _write_all(batches)) if batches else {}
            kept = []
            for item in items:
                unwritten = [file for file in item.files if file in failed]
                if unwritten and not item.settle:
                    kept.append(_Item(item.entry, unwritten, None))
                    continue
                self.queued_bytes -= len(item.entry.payload)
                if item.settle:
                    item.settle(not unwritten)
            self._queue[:0] = kept
            self._report(failed)
        self.flushed.emit(batches.keys() - failed.keys())

    def close(self, last: Sequence[Callable[[], None]]) -> None:
        """`last` runs after whatever the thread has been given, and nothing can reopen a file after it."""
        for work in last:
            self._thread.submit(work)
        self._thread.shutdown()

    def _report(self, failed: dict[RecordingFile, str]) -> None:
        for file, reason in failed.items():
            if file not in self.errors:
                advice = "What is written is safe; new samples wait in the agents' spools until there is room"
                self._hub.alert("disk", f"{file.path} cannot be written: {reason}. {advice}")
        if self.errors and not failed:
            self._hub.tell("disk-recovered")
        self.errors = failed


def _write_all(batches: dict[RecordingFile, list[Entry]]) -> dict[RecordingFile, str]:
    failed = {}
    for file, entries in batches.items():
        try:
            file.write(entries)
        except (OSError, Problem) as error:
            failed[file] = getattr(error, "strerror", None) or str(error)
    return failed
