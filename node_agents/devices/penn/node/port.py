"""An emulated node's radio, and what waits to be sent on it."""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Sequence

from node_agents.devices.penn import protocol
from node_agents.devices.penn.frames import Framing
from node_agents.devices.penn.protocol import CENTRAL, GLOBAL, NUMBERS, Data, DataAck
from node_agents.devices.penn.radio.air import Air, Chip
from node_agents.emulation.link import FaultyLink

BUFFER_S = 0.25
_FEWEST_FRAMES = 2
_MOST_GRACE = 40
_MOST_REPLIES = 8
_RETRIES = 5
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.001, 0.03


class Backlog:
    """The last packets of one stream. When it is full, the oldest goes, whether sent or not."""

    def __init__(self, framing: Framing) -> None:
        frames = max(_FEWEST_FRAMES, math.ceil(BUFFER_S * framing.rate_hz / framing.samples))
        self._room = frames * len(framing.packet_sizes)
        self._grace = 0
        self.packets: deque[tuple[bytes, float]] = deque()
        self.end = 0
        self.cursor = 0

    @property
    def oldest(self) -> int:
        return self.end - len(self.packets)

    def add(self, packets: Sequence[bytes], made_s: Sequence[float]) -> None:
        if self.cursor >= self.end:
            self._grace = 0
        # So many at once means that this process was held up. A node would have gone on sending.
        if len(packets) > self._room / 2:
            self._grace = min(self._grace + len(packets), _MOST_GRACE * self._room)
        self.packets.extend(zip(packets, made_s, strict=True))
        self.end += len(packets)
        while len(self.packets) > self._room + self._grace:
            self.packets.popleft()

    def acknowledge(self, ack: DataAck) -> None:
        number = min(self.end + protocol.ahead(ack.number, self.end, NUMBERS), self.end)
        if ack.received:
            self.packets.clear()
        self.cursor = min(self.cursor, number)


class Port:
    """Replies go first, then streams in their order. A packet stays next until the chip has an ACK for it."""

    def __init__(self, air: Air, device: int, link: FaultyLink, on_outage: Callable[[], None]) -> None:
        pipes = {1: protocol.node_address(device), 2: protocol.node_address(GLOBAL)}
        # Nodes wait for different times, so that two that collide do not do so again.
        self.chip = Chip(air, pipes, _RETRIES, 2 + (device + (device >> 2)) % 4)
        self.chip.in_reach = self._in_reach
        self.run = 0
        self.backlogs: list[Backlog] = []
        self._device, self._link, self._on_outage = device, link, on_outage
        self._central = protocol.central_address(protocol.class_of(device))
        self._replies: deque[bytes] = deque(maxlen=_MOST_REPLIES)
        self._pause: asyncio.Handle | None = None
        self._pause_s = 0.0
        self._last_words = False

    def begin_run(self, run: int, framings: Sequence[Framing]) -> None:
        self.run, self.backlogs = run, [Backlog(framing) for framing in framings]

    def reply(self, payload: bytes, *, last: bool = False) -> None:
        """After the `last`, the radio goes off."""

        def enqueue() -> None:
            self._replies.append(payload)
            self._last_words |= last
            self._resume()

        self._link.later(enqueue)

    def stream(self, position: int, packets: Sequence[bytes], made_s: Sequence[float]) -> None:
        backlog = self.backlogs[position]

        def enqueue() -> None:
            delayed = self._link.faults.delay_ms or self._link.faults.jitter_ms
            backlog.add(packets, [self.chip.air.now_s()] * len(packets) if delayed else made_s)
            self._send_next()

        self._link.later(enqueue)

    def acknowledge(self, ack: DataAck) -> None:
        if ack.run == self.run and ack.stream < len(self.backlogs):
            self.backlogs[ack.stream].acknowledge(ack)
            self.chip.free_s = max(self.chip.free_s, self.chip.air.now_s())
            self._resume()

    def power_down(self) -> None:
        self.chip.power_down()
        self._link.clear()
        self._replies.clear()
        self.backlogs = []
        self._resume()

    def _in_reach(self) -> bool:
        faults = self._link.faults
        if faults.disconnect_every_s and self._link.down:
            self._on_outage()
            return False
        return not (faults.loss or faults.burst_every_s) or bool(self._link.survivors(1)[0])

    def _resume(self) -> None:
        if self._pause:
            self._pause.cancel()
            self._pause = None
            self.chip.free_s = max(self.chip.free_s, self.chip.air.now_s())
        self._send_next()

    def _send_next(self) -> None:
        if self.chip.tx or self._pause or not self.chip.powered:
            return
        if stray := self._link.stray():
            self.chip.send(self._central, stray, lambda acked: self._send_next())
        elif self._replies:
            # A reply that is lost is asked for again.
            self.chip.send(self._central, self._replies.popleft(), lambda acked: self._send_next())
        elif self._last_words:
            self.power_down()
        else:
            for position, backlog in enumerate(self.backlogs):
                if max(backlog.cursor, backlog.oldest) < backlog.end:
                    self._send_data(position, backlog)
                    return

    def _send_data(self, position: int, backlog: Backlog) -> None:
        number = backlog.cursor = max(backlog.cursor, backlog.oldest)
        data, made_s = backlog.packets[number - backlog.end]
        packet = Data(CENTRAL, self._device, self.run, position, number, number == backlog.oldest, data)

        def sent(acked: bool) -> None:
            if acked:
                backlog.cursor += backlog.cursor == number
                self._pause_s = 0.0
            elif not self._replies:
                # The node hears nothing while it retries, so it leaves room for commands.
                self._pause_s = min(max(2 * self._pause_s, _FIRST_PAUSE_S), _LONGEST_PAUSE_S)
                self._pause = asyncio.get_running_loop().call_later(self._pause_s, self._resume)
            self._send_next()

        self.chip.send(self._central, packet.encode(), sent, ready_s=made_s)
