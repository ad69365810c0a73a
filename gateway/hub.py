"""What happens in the gateway, for whoever listens: the live view, outlets, the terminal."""

import logging
from collections import deque
from collections.abc import Callable
from typing import Generic, ParamSpec

from biosignals.loops.features import Reading
from schemas.base import Json
from schemas.streams import Block

log = logging.getLogger(__name__)

P = ParamSpec("P")
_ALERTS_KEPT = 200
_REPEAT_NS = 10_000_000_000


class Signal(Generic[P]):
    """Listeners run on the event loop, so each must be quick. One that fails does not stop the others."""

    def __init__(self) -> None:
        self._listeners: tuple[Callable[P, object], ...] = ()

    def connect(self, listener: Callable[P, object]) -> None:
        self._listeners += (listener,)

    def disconnect(self, listener: Callable[P, object]) -> None:
        self._listeners = tuple(each for each in self._listeners if each != listener)

    def emit(self, *args: P.args, **kwargs: P.kwargs) -> None:
        for listener in self._listeners:
            try:
                listener(*args, **kwargs)
            except Exception:
                log.exception("a listener failed")


class Hub:
    def __init__(self, now_ns: Callable[[], int]) -> None:
        self.now_ns = now_ns
        #: A device's name and a live block. Resent blocks do not come here.
        self.blocks: Signal[[str, Block]] = Signal()
        self.readings: Signal[[Reading]] = Signal()
        #: Each has `type` and `time_ns`, and may have `device` and `subject`.
        self.events: Signal[[Json]] = Signal()
        self.alerts: deque[Json] = deque(maxlen=_ALERTS_KEPT)

    def tell(self, kind: str, /, **fields: object) -> Json:
        event = {"time_ns": self.now_ns(), **fields, "type": kind}
        self.events.emit(event)
        return event

    def alert(self, kind: str, detail: str, device: str | None = None) -> None:
        """Something that a person should know. The same kind for the same device is not repeated at once."""
        recent_ns = self.now_ns() - _REPEAT_NS
        if not any(
            (old["kind"], old["device"]) == (kind, device) and old["time_ns"] > recent_ns
            for old in self.alerts
        ):
            log.warning("%s", detail)
            self.alerts.append(self.tell("alert", kind=kind, detail=detail, device=device))
