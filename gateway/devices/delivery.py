"""Which of an agent's frames have come, which are safe, and what its samples add up to. No I/O."""

from collections import Counter
from dataclasses import dataclass, field

from schemas.base import Json
from schemas.ranges import Ranges
from schemas.streams import Block

_RESEND_RANGES = 256


class Delivery:
    def __init__(self, epoch: str) -> None:
        self.epoch = epoch
        self._taken = Ranges()
        #: On the disk, or wanted by no recording.
        self._safe = Ranges()

    def take(self, frame_id: int) -> bool:
        """False for a frame that has come before."""
        return self._taken.add(frame_id, frame_id + 1) == 1

    def settle(self, frame_id: int, safe: bool) -> None:
        """A frame that could not be stored is asked for again."""
        if safe:
            self._safe.add(frame_id, frame_id + 1)
        else:
            self._taken.remove(frame_id, frame_id + 1)

    def trust(self, safe_below: int) -> None:
        """A worker has stored every frame below this id."""
        self._taken.add(0, safe_below)
        self._safe.add(0, safe_below)

    def safe_below(self, held: list[tuple[int, int]], next_id: int) -> int:
        """What the spool no longer holds cannot be waited for."""
        return min(
            (hole[0] for start, end in held for hole in self._safe.holes(start, end)[:1]), default=next_id
        )

    def receipt(self, held: list[tuple[int, int]], next_id: int, wants_resends: bool = True) -> Json:
        missing = (
            [hole for start, end in held for hole in self._taken.holes(start, end)] if wants_resends else []
        )
        return {
            "epoch": self.epoch,
            "safe": self.safe_below(held, next_id),
            "resend": missing[:_RESEND_RANGES],
        }


@dataclass
class Tally:
    """One stream's samples since the gateway started."""

    received: int = 0
    resent: int = 0
    duplicate: int = 0
    lost: Counter[str] = field(default_factory=Counter)
    _numbering: str = ""
    _accounted: Ranges = field(default_factory=Ranges)

    def add(self, numbering: str, block: Block, resent: bool) -> None:
        self._renumber(numbering)
        watched = bool(self._accounted)
        new = self._accounted.add(block.index, block.end)
        self.received += new
        self.resent += new if resent else 0
        # What went before the first block, such as a night with no agent, is not this run's loss.
        if block.gap and watched:
            self.lose(numbering, block.index - block.gap.count, block.index, block.gap.place)

    def lose(self, numbering: str, start: int, end: int, place: str) -> None:
        self._renumber(numbering)
        self.lost[place] += self._accounted.add(start, end)

    def counts(self) -> dict[str, int]:
        return {"received": self.received, "resent": self.resent, "duplicate": self.duplicate, **self.lost}

    def absorb(self, counts: Counter[str]) -> None:
        """Add what a worker has counted."""
        self.received += counts.pop("received", 0)
        self.resent += counts.pop("resent", 0)
        self.duplicate += counts.pop("duplicate", 0)
        self.lost += counts
        self._accounted = Ranges()

    def plain(self) -> Json:
        accounted = self._accounted
        return {
            "received": self.received,
            "lost": self.lost.total(),
            "lost_by_place": dict(+self.lost),
            "pending": accounted.end - accounted.start - accounted.count if accounted else 0,
            "resent": self.resent,
            "duplicate": self.duplicate,
        }

    def _renumber(self, numbering: str) -> None:
        if numbering != self._numbering:
            self._numbering, self._accounted = numbering, Ranges()
