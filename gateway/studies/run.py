"""Where one run of a protocol stands. No I/O: every change is given its time."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from schemas.base import Json
from schemas.errors import Conflict
from schemas.protocols import FINISHED, PAUSED, ProtocolSpec, TimedPhase
from schemas.recordings import PhaseSpec

RunState = Literal["running", "paused", "finished"]
_STORED = ("recording", "subject", "since_ns", "state", "index", "done_ns")


@dataclass
class Run:
    #: A copy, so that editing the protocol does not move a run.
    protocol: ProtocolSpec
    recording: str
    subject: str | None
    #: The time of the last change, and how much of the present phase had been done by then.
    since_ns: int
    state: RunState = "running"
    index: int = 0
    done_ns: int = 0

    @classmethod
    def restored(cls, body: Json) -> "Run":
        return cls(ProtocolSpec.model_validate(body["protocol"]), *(body[key] for key in _STORED))

    def stored(self) -> Json:
        return {"protocol": self.protocol.given(), **{key: getattr(self, key) for key in _STORED}}

    @cached_property
    def phases(self) -> list[TimedPhase]:
        return self.protocol.unrolled()

    @property
    def due_ns(self) -> int:
        """When the present phase ends, if the run is not paused first."""
        return self.since_ns + round(self.phases[self.index].for_s * 1e9) - self.done_ns

    @property
    def phase(self) -> PhaseSpec:
        """What the recording is told."""
        if self.state != "running":
            return PhaseSpec(label=PAUSED if self.state == "paused" else FINISHED, subject=self.subject)
        timed = self.phases[self.index]
        return PhaseSpec(label=timed.label, cue=timed.cue, subject=self.subject)

    def pause(self, now_ns: int) -> None:
        self._require("running")
        self._change("paused", now_ns)

    def resume(self, now_ns: int) -> None:
        self._require("paused")
        self._change("running", now_ns)

    def skip(self, now_ns: int) -> None:
        """On to the next phase. A paused run stays paused."""
        self._require("running", "paused")
        if self.index + 1 == len(self.phases):
            self.end(now_ns)
        else:
            self.index, self.done_ns, self.since_ns = self.index + 1, 0, now_ns

    def end(self, now_ns: int) -> None:
        self._require("running", "paused")
        self._change("finished", now_ns)

    def view(self, now_ns: int) -> Json:
        timed, over = self.phases[self.index], self.state == "finished"
        elapsed_s = min(self._done_by(now_ns) / 1e9, timed.for_s)
        remaining_s, later = (0.0, []) if over else (timed.for_s - elapsed_s, self.phases[self.index + 1 :])
        return {
            "protocol": self.protocol.name,
            "subject": self.subject,
            "state": self.state,
            "phase": None if over else timed.label,
            "cue": None if over else timed.cue,
            "number": self.index + 1,
            "of": len(self.phases),
            "elapsed_s": round(elapsed_s, 3),
            "remaining_s": round(remaining_s, 3),
            "next": later[0].label if later else None,
            "total_remaining_s": round(remaining_s + sum(phase.for_s for phase in later), 3),
        }

    def _done_by(self, now_ns: int) -> int:
        return self.done_ns + (max(0, now_ns - self.since_ns) if self.state == "running" else 0)

    def _change(self, state: RunState, now_ns: int) -> None:
        self.done_ns, self.since_ns, self.state = self._done_by(now_ns), now_ns, state

    def _require(self, *states: RunState) -> None:
        if self.state not in states:
            raise Conflict(
                f"protocol {self.protocol.name} is {self.state}, and must be {' or '.join(states)}"
            )
