"""The one clock: steady, near Unix time, and unbroken across a restart of the gateway."""

import time

from broker.clocks import clock_id
from gateway.store import Store

#: `save` runs more often than this, so a clock that resumes this far on cannot repeat a time.
_MARGIN_NS = 2_000_000_000


class GatewayClock:
    """The monotonic clock plus an offset, taken from the wall clock once for each boot of the machine."""

    def __init__(self, store: Store) -> None:
        self._store = store
        saved = store.documents("clock").get("gateway")
        self.offset_ns = time.time_ns() - time.monotonic_ns()
        if saved and saved["clock"] == clock_id():
            self.offset_ns = saved["offset_ns"]
        elif saved:
            self.offset_ns = max(self.offset_ns, saved["last_ns"] + _MARGIN_NS - time.monotonic_ns())
        self.save()

    def now_ns(self) -> int:
        return time.monotonic_ns() + self.offset_ns

    def save(self) -> None:
        with self._store.if_possible():
            state = {"clock": clock_id(), "offset_ns": self.offset_ns, "last_ns": self.now_ns()}
            self._store.put("clock", "gateway", state)
