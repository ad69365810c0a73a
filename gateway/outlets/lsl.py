"""pylsl's calls, which block. Everything here runs in the outlets' one thread."""

import socket
from collections.abc import Callable
from types import ModuleType
from typing import Any

from gateway.outlets.chunks import Chunk, Layout
from schemas.errors import Unavailable
from schemas.extras import require

#: What liblsl keeps for an inlet that has fallen behind.
_BUFFER_S = 60


def load_pylsl() -> ModuleType:
    """Loading it sends nothing."""
    try:
        return require("pylsl", "lsl")
    except (RuntimeError, OSError) as error:
        reason = str(error).strip().splitlines()[0]
        raise Unavailable(f"liblsl cannot be loaded ({reason}). Install it, or set PYLSL_LIB") from None


class Port:
    """One LSL outlet. A new layout needs a new outlet, so it then opens again."""

    def __init__(self, name: str, source: str, now_ns: Callable[[], int]) -> None:
        self._name, self._source, self._now_ns = name, source, now_ns
        self._outlet: Any = None
        #: LSL's clock less the gateway's.
        self._offset_ns = 0
        self.layout: Layout | None = None
        self.sent = 0

    def open(self, layout: Layout) -> None:
        if layout == self.layout:
            return
        self.close()
        pylsl, form = load_pylsl(), "string" if layout.is_text else "double64"
        # A steady source id lets LabRecorder carry on across a restart; the rate keeps it from mixing two.
        source_id = f"bodybus/{socket.gethostname()}/{self._name}/{layout.rate_hz:g}"
        try:
            info = pylsl.StreamInfo(
                self._name, layout.type, len(layout.channels), layout.rate_hz, form, source_id
            )
            listed = info.desc().append_child("channels")
            for channel in layout.channels:
                entry = listed.append_child("channel")
                for key, value in zip(("label", "unit", "type"), channel, strict=True):
                    entry.append_child_value(key, value)
            info.desc().append_child("bodybus").append_child_value("source", self._source)
            self._outlet, self.layout = pylsl.StreamOutlet(info, max_buffered=_BUFFER_S), layout
        except RuntimeError as error:
            raise Unavailable(f"LSL could not open the outlet {self._name}: {error}") from None

    def push(self, chunk: Chunk) -> None:
        self.open(chunk.layout)
        self._follow_clock()
        stamps_s = (chunk.time_ns + self._offset_ns) / 1e9 + chunk.offsets_s
        self._outlet.push_chunk(chunk.values, stamps_s.tolist())
        self.sent += len(stamps_s)

    def close(self) -> None:
        self._outlet = self.layout = None

    def _follow_clock(self) -> None:
        """The offset moves only as far as a reading proves it wrong, so a slow reading adds no jitter."""
        local_clock = load_pylsl().local_clock
        for _ in range(1 if self.sent else 20):
            before_ns, lsl_ns, after_ns = self._now_ns(), round(local_clock() * 1e9), self._now_ns()
            self._offset_ns = min(max(self._offset_ns, lsl_ns - after_ns), lsl_ns - before_ns)
