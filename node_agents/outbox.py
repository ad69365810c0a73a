"""Everything that an agent wants recorded: numbered, spooled, then published."""

import logging
from collections.abc import Iterator

from broker.bus import SAMPLE_BACKLOG, Bus
from node_agents.clock import StationClock
from node_agents.spool import Spool
from schemas import topics
from schemas.base import Json
from schemas.frames import GATEWAY, Command, Frame
from schemas.messages import Receipt
from schemas.streams import Block

log = logging.getLogger(__name__)


class Outbox:
    def __init__(self, name: str, spool: Spool, bus: Bus, clock: StationClock) -> None:
        self.spool = spool
        #: Off while another agent has this device's name.
        self.live = True
        self._name, self._bus, self._clock = name, bus, clock
        self._data_topic, self._resent_topic = topics.device(name, "data"), topics.device(name, "resent")
        self._overflows_told = 0
        self._overflow_id = 0

    def block(self, block: Block) -> None:
        self._send(block.argument(), block.data(), block)

    def event(self, kind: str, /, time_ns: int | None = None, **fields: object) -> None:
        event = {**fields, "type": kind, "time_ns": self._clock.gateway_ns() if time_ns is None else time_ns}
        self._send({"event": event, "clock": self._clock.id})

    def accept(self, receipt: Receipt) -> Iterator[int]:
        """Free what is safe. The iterator resends one missing frame at each step, and gives its size."""
        if receipt.epoch != self.spool.epoch:
            return iter(())
        self.spool.free(receipt.safe)
        if receipt.safe > self._overflow_id:
            self.spool.given_up.clear()
        return self._resend(receipt.resend)

    def _resend(self, ranges: list[tuple[int, int]]) -> Iterator[int]:
        for start, end in ranges:
            for payload in self.spool.read(start, end):
                if not self._bus.publish(self._resent_topic, payload, most_backlog=SAMPLE_BACKLOG // 16):
                    return
                yield len(payload)

    def _send(self, argument: Json, data: bytes = b"", block: Block | None = None) -> None:
        argument["epoch"] = self.spool.epoch
        payload = Frame(Command.DTX, self._name, GATEWAY, self.spool.next, argument, data).encode()
        self.spool.append(payload, block)
        if self.live:
            self._bus.publish(self._data_topic, payload, most_backlog=SAMPLE_BACKLOG)
        if self.spool.overflows > self._overflows_told:
            self._tell_of_overflow()

    def _tell_of_overflow(self) -> None:
        """Each notice covers all that went before it, since an earlier notice may itself be given up."""
        self._overflows_told, self._overflow_id = self.spool.overflows, self.spool.next
        if spans := dict(self.spool.given_up):
            told = ", ".join(f"{stream} {start} to {end - 1}" for stream, (start, end, *_) in spans.items())
            log.warning("the spool of %s is full, and gave up the samples of %s", self._name, told)
            from_ns, to_ns = min(span[2] for span in spans.values()), max(span[3] for span in spans.values())
            self.event("overflow", to_ns, from_ns=from_ns, streams=spans)
