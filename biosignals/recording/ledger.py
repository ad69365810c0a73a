"""What a recording holds and lacks, sample by sample. The recorder and the reader keep the same ledger."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from biosignals.recording.entries import Entry, Owner
from schemas.base import Json
from schemas.ranges import Ranges
from schemas.streams import Block

OPEN_ENDED_NS = 2**62
_LISTED_GAPS = 1000


@dataclass(frozen=True, slots=True)
class Loss:
    """Indices from `start` up to `end`. `place` is radio, agent, spool or file; or pending, if still owed."""

    start: int
    end: int
    place: str
    estimated: bool
    time_ns: int


@dataclass(slots=True)
class Account:
    """One stream, for one owner, in one numbering of its samples."""

    owner: Owner
    stream: str
    numbering: str
    received: Ranges = field(default_factory=Ranges)
    #: The time of the sample after each received range, as far as it is known.
    ends_ns: dict[int, int] = field(default_factory=dict)
    told: list[Loss] = field(default_factory=list)
    given_up: list[Loss] = field(default_factory=list)
    resent: int = 0
    duplicate: int = 0
    first_ns: int = OPEN_ENDED_NS
    last: Block | None = None
    #: Added to its indices, so that they keep rising after an agent lost its spool.
    shift: int = 0

    def losses(self, unexplained: str) -> list[Loss]:
        known = Ranges(self.received)
        losses = []
        for loss in (*self.told, *self.given_up):
            losses += [self._part(loss, start, end) for start, end in known.holes(loss.start, loss.end)]
            known.add(loss.start, loss.end)
        if known:
            losses += [
                Loss(start, end, unexplained, False, self.ends_ns.get(start, self.first_ns))
                for start, end in known.holes(known.start, known.end)
            ]
        return sorted(losses, key=lambda loss: loss.start)

    def _part(self, loss: Loss, start: int, end: int) -> Loss:
        return replace(loss, start=start, end=end, time_ns=self.ends_ns.get(start, loss.time_ns))


class Ledger:
    """A sample belongs to the recording when the running fit puts it from the start up to the stop."""

    def __init__(self, start_ns: int, stop_ns: int = OPEN_ENDED_NS) -> None:
        self.start_ns, self.stop_ns = start_ns, stop_ns
        self.accounts: dict[tuple[Owner, str, str], Account] = {}
        #: Devices that were meant to be streaming at the stop and were not heard, with the likely place.
        self.silent: dict[str, str] = {}
        #: Devices whose agents may still hold samples for it.
        self.owed: set[str] = set()
        self._frames: defaultdict[tuple[str, str], Ranges] = defaultdict(Ranges)

    def has(self, entry: Entry) -> bool:
        return bool(entry.epoch) and entry.frame.id in self._frames[entry.owner.device, entry.epoch]

    def add(self, entry: Entry) -> None:
        if entry.epoch:
            self._frames[entry.owner.device, entry.epoch].add(entry.frame.id, entry.frame.id + 1)
        if entry.block:
            self._add_block(
                self._account(entry.owner, entry.block.name, entry.numbering), entry.block, entry.resent
            )
        elif entry.event:
            self._add_event(entry, entry.event)

    def streams(self) -> dict[tuple[str, str], list[Account]]:
        """Each stream's accounts in order of time, with their shifts set."""
        streams = defaultdict(list)
        for account in sorted(self.accounts.values(), key=lambda account: account.first_ns):
            if account.received or account.told or account.given_up:
                streams[account.owner.device, account.stream].append(account)
        for accounts in streams.values():
            for before, account in itertools.pairwise(accounts):
                account.shift = before.shift
                if account.numbering != before.numbering and before.last and account.received:
                    between = _count_between(before.last, account.first_ns)
                    account.shift += before.last.end + between - account.received.start
        return dict(sorted(streams.items()))

    def losses(self, accounts: list[Account], damaged: bool = False) -> Iterator[tuple[Account, Loss]]:
        """Of one stream, in order, with shifted indices."""
        device = accounts[0].owner.device
        still_owed = self.stop_ns == OPEN_ENDED_NS or device in self.owed
        for account, after in zip(accounts, [*accounts[1:], None], strict=True):
            losses = account.losses("file" if damaged else "pending" if still_owed else "spool")
            if (last := account.last) and (not losses or losses[-1].end <= last.end):
                count, place = 0, "agent"
                if after and after.numbering != account.numbering and after.owner == account.owner:
                    count = _count_between(last, after.first_ns)
                elif not after and device in self.silent:
                    count, place = _count_between(last, self.stop_ns), self.silent[device]
                if count:
                    losses.append(Loss(last.end, last.end + count, place, True, last.time_at(len(last))))
            for loss in losses:
                yield account, replace(loss, start=loss.start + account.shift, end=loss.end + account.shift)

    def report(self, damaged: bool = False) -> Json:
        """The integrity report."""
        streams = {
            f"{device}/{stream}": self._stream_report(accounts, damaged)
            for (device, stream), accounts in self.streams().items()
        }
        return {
            "complete": self.stop_ns != OPEN_ENDED_NS and not self.owed,
            "owed_by": sorted(self.owed),
            **{key: sum(each[key] for each in streams.values()) for key in ("received", "lost", "pending")},
            "streams": streams,
        }

    def _stream_report(self, accounts: list[Account], damaged: bool) -> Json:
        losses = [loss for _, loss in self.losses(accounts, damaged)]
        by_place: Counter[str] = Counter()
        for loss in losses:
            by_place[loss.place] += loss.end - loss.start
        pending = by_place.pop("pending", 0)
        held = [account for account in accounts if account.received]
        last = held[-1].last if held else None
        return {
            "subjects": list(dict.fromkeys(each.owner.subject for each in accounts if each.owner.subject)),
            "rate_hz": last and last.stream.rate_hz,
            "true_rate_hz": last and last.true_rate_hz,
            "clock_error_ms": last and (last.error_ns + last.offset_error_ns) / 1e6,
            "first_index": held[0].received.start + held[0].shift if held else None,
            "end_index": held[-1].received.end + held[-1].shift if held else None,
            "received": sum(account.received.count for account in accounts),
            "resent": sum(account.resent for account in accounts),
            "duplicate": sum(account.duplicate for account in accounts),
            "lost": by_place.total(),
            "lost_by_place": dict(by_place),
            "pending": pending,
            "gap_count": len(losses),
            "gaps": [self.describe(loss) for loss in losses[:_LISTED_GAPS]],
        }

    def describe(self, loss: Loss) -> Json:
        return {
            "start": loss.start,
            "end": loss.end,
            "count": loss.end - loss.start,
            "place": loss.place,
            "estimated": loss.estimated,
            "time_s": round((loss.time_ns - self.start_ns) / 1e9, 6),
        }

    def _account(self, owner: Owner, stream: str, numbering: str) -> Account:
        key = (owner, stream, numbering)
        if key not in self.accounts:
            self.accounts[key] = Account(owner, stream, numbering)
        return self.accounts[key]

    def _add_block(self, account: Account, block: Block, resent: bool) -> None:
        low, high = block.positions_between(self.start_ns, self.stop_ns)
        if low < high:
            new = account.received.add(block.index + low, block.index + high)
            account.duplicate += high - low - new
            account.resent += new if resent else 0
            account.first_ns = min(account.first_ns, block.time_at(low))
            account.ends_ns.pop(block.index, None)
            account.ends_ns[block.index + high] = block.time_at(high)
            if account.last is None or block.index > account.last.index:
                account.last = block
        if block.gap:
            span = (
                block.index - block.gap.count,
                block.index,
                block.time_at(-block.gap.count),
                block.time_ns,
            )
            if loss := self._clipped(account, *span, block.gap.place, block.gap.estimated):
                account.told.append(loss)

    def _add_event(self, entry: Entry, event: Json) -> None:
        if event["type"] == "overflow":
            for stream, (start, end, from_ns, to_ns) in event["streams"].items():
                account = self._account(entry.owner, stream, entry.numbering)
                if loss := self._clipped(account, start, end, from_ns, to_ns, "spool", False):
                    account.given_up = [old for old in account.given_up if old.start != loss.start] + [loss]
        elif entry.epoch:
            return
        elif event["type"] == "duplicate":
            self._account(entry.owner, event["stream"], event["numbering"]).duplicate += event["count"]
        elif event["type"] == "stop":
            self.stop_ns, self.silent, self.owed = event["time_ns"], dict(event["silent"]), set(event["owed"])
        elif event["type"] == "settled":
            self.owed.discard(event["device"])
            self.silent.pop(event["device"], None)
            if event["silent"]:
                self.silent[event["device"]] = event["silent"]

    def _clipped(
        self, account: Account, start: int, end: int, from_ns: int, to_ns: int, place: str, estimated: bool
    ) -> Loss | None:
        """The part of a loss that lies in the recording, and in the time that its owner had the device."""
        step_ns = max(to_ns - from_ns, 1) / max(end - start, 1)
        first, last = (
            min(max(math.ceil((edge_ns - from_ns) / step_ns), 0), end - start)
            for edge_ns in (max(self.start_ns, account.owner.since_ns), self.stop_ns)
        )
        if first >= last:
            return None
        return Loss(start + first, start + last, place, estimated, from_ns + round(first * step_ns))


def _count_between(last: Block, until_ns: int) -> int:
    """How many samples fit after a block and before a time. For an irregular stream nobody can say."""
    return max(0, round((until_ns - last.last_ns) / 1e9 * last.true_rate_hz) - 1)
