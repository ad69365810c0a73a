"""Simulated nRF24L01+ chips, and the channel that they share.

Airtime is arithmetic: each turn of one timer settles every attempt that has ended by then.
Transmitters take turns; packets do not collide.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from weakref import WeakValueDictionary

from node_agents.devices.penn.radio.base import (
    FIFO_DEPTH,
    RETRY_STEP_S,
    Done,
    Radio,
    airtime_s,
    check_payload,
)

# Emulators take samples in batches, so a packet may use airtime that was left idle this recently.
IDLE_CREDIT_S = 0.01
_SHORTEST_WAIT_S = 0.001


@dataclass(slots=True)
class _Outgoing:
    address: bytes
    payload: bytes
    done: Done
    ack: bool
    packet_id: int
    ready_s: float
    attempts: int = 0


class Air:
    """One radio channel."""

    def __init__(self, channel: int = 76) -> None:
        self.channel = channel
        self.attempts = 0
        self.airtime_s = 0.0
        self._listeners: dict[bytes, list[tuple[Chip, int]]] = {}
        self._senders: list[Chip] = []
        self._booked_s = -math.inf
        self._settling_s: float | None = None
        self._timer: asyncio.Handle | None = None
        self._timer_s = math.inf

    def is_heard(self, address: bytes) -> bool:
        return bool(self._listeners.get(address))

    def join(self, chip: "Chip") -> None:
        for pipe, address in chip.pipes.items():
            self._listeners.setdefault(address, []).append((chip, pipe))

    def leave(self, chip: "Chip") -> None:
        for pipe, address in chip.pipes.items():
            self._listeners[address].remove((chip, pipe))

    def now_s(self) -> float:
        """Within a callback, the end of the attempt that caused it."""
        return time.monotonic() if self._settling_s is None else self._settling_s

    def contend(self, chip: "Chip") -> None:
        if chip not in self._senders:
            self._senders.append(chip)
        if self._settling_s is None:
            self._schedule()

    def _next(self) -> "tuple[Chip, float, float] | None":
        """Whose attempt is next, its end, and how far the air is then booked."""
        self._senders = [chip for chip in self._senders if chip.tx]
        if not self._senders:
            return None
        chip = min(self._senders, key=Chip.ready_s)
        ready_s, length_s = chip.ready_s(), airtime_s(len(chip.tx[0].payload), ack=chip.tx[0].ack)
        booked_s = max(self._booked_s, ready_s - IDLE_CREDIT_S) + length_s
        return chip, max(ready_s + length_s, booked_s), booked_s

    def _schedule(self) -> None:
        if (upcoming := self._next()) is None or upcoming[1] >= self._timer_s:
            return
        if self._timer:
            self._timer.cancel()
        self._timer_s = upcoming[1]
        wait_s = self._timer_s - time.monotonic()
        wait_s = max(wait_s, _SHORTEST_WAIT_S) if wait_s > 0 else 0
        self._timer = asyncio.get_running_loop().call_later(wait_s, self._settle)

    def _settle(self) -> None:
        self._timer, self._timer_s = None, math.inf
        now_s = time.monotonic()
        try:
            while (upcoming := self._next()) and upcoming[1] <= now_s:
                chip, self._settling_s, self._booked_s = upcoming
                self._attempt(chip, self._settling_s)
        finally:
            self._settling_s = None
            self._schedule()

    def _attempt(self, sender: "Chip", end_s: float) -> None:
        packet = sender.tx[0]
        packet.attempts += 1
        self.attempts += 1
        self.airtime_s += airtime_s(len(packet.payload), ack=packet.ack)
        listeners = self._listeners.get(packet.address, ()) if sender.in_reach() else ()
        takers = [chip for chip, pipe in listeners if chip is not sender and chip.take(pipe, packet)]
        acked = packet.ack and any(chip.in_reach() for chip in takers) and sender.in_reach()
        sender.free_s = end_s
        if acked or not packet.ack or packet.attempts > sender.retries:
            sender.tx.popleft().done(acked)
        else:
            packet.ready_s = end_s + sender.retry_steps * RETRY_STEP_S
        for chip in takers:
            chip.read()


class Chip(Radio):
    def __init__(self, air: Air, pipes: Mapping[int, bytes], retries: int, retry_steps: int) -> None:
        super().__init__(pipes, retries, retry_steps)
        self.air = air
        #: Asked once for each packet and each ACK, to or from this chip.
        self.in_reach: Callable[[], bool] = lambda: True
        #: While set, nobody reads the receive FIFO.
        self.stalled = False
        self.powered = False
        self.tx: deque[_Outgoing] = deque()
        self.free_s = -math.inf
        self._rx: deque[tuple[int, bytes]] = deque()
        self._packet_id = 0
        self._previous: tuple[int, bytes, bytes] | None = None

    async def open(self) -> None:
        self.power_up()

    async def close(self) -> None:
        self.power_down()

    def power_up(self) -> None:
        if not self.powered:
            self.powered = True
            self.air.join(self)

    def power_down(self) -> None:
        if self.powered:
            self.powered, self._previous = False, None
            self.air.leave(self)
            self.tx.clear()
            self._rx.clear()

    def send(
        self, address: bytes, payload: bytes, done: Done, *, ack: bool = True, ready_s: float | None = None
    ) -> None:
        """`ready_s` is when the payload came to be, where that was before now."""
        check_payload(payload)
        if not self.powered:
            raise OSError("the radio is powered down")
        if len(self.tx) >= FIFO_DEPTH:
            raise OSError(f"the transmit FIFO holds {FIFO_DEPTH} payloads, and is full")
        self._packet_id = (self._packet_id + 1) % 4
        ready_s = self.air.now_s() if ready_s is None else ready_s
        self.tx.append(_Outgoing(address, payload, done, ack, self._packet_id, ready_s))
        self.air.contend(self)

    def flush(self) -> None:
        dropped, self.tx = self.tx, deque()
        for packet in dropped:
            packet.done(False)

    def ready_s(self) -> float:
        return max(self.tx[0].ready_s, self.free_s)

    def take(self, pipe: int, packet: _Outgoing) -> bool:
        """Whether the chip acknowledges the packet. Between its own retries it does not listen."""
        if (self.tx and self.tx[0].attempts) or len(self._rx) >= FIFO_DEPTH or not self.in_reach():
            return False
        # The chip compares packet ID and CRC, and the CRC covers the address and the payload.
        identity = packet.packet_id, packet.address, packet.payload
        if identity != self._previous:
            self._rx.append((pipe, packet.payload))
        self._previous = identity
        return True

    def read(self) -> None:
        while self._rx and not self.stalled:
            self.on_packet(*self._rx.popleft(), 0.0)


_airs: WeakValueDictionary[tuple[asyncio.AbstractEventLoop, int], Air] = WeakValueDictionary()


def shared_air(channel: int) -> Air:
    """The air of every emulator on this event loop that uses the channel."""
    return _airs.setdefault((asyncio.get_running_loop(), channel), Air(channel))
