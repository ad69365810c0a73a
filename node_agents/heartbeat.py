"""A station's exchange with the gateway. One round trip gives liveness, the clock, the lease and receipts."""

import asyncio
import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping

from broker.bus import Bus
from broker.tasks import within
from node_agents.agent import Agent
from node_agents.clock import StationClock
from schemas import topics
from schemas.frames import GATEWAY, Command, Frame
from schemas.messages import HEARTBEAT_S, LEASE_S, HeartbeatAck

_SOONEST_S = 0.02
_REST_PER_DEVICE_S = 0.002
#: Resending goes in short bursts, so that live data and rules get their turn in between.
_BURST_FRAMES = 32
_BURST_BYTES = 64 << 10
_BURST_PAUSE_S = 0.003
_BURSTS_PER_ROUND = 32


def farewell(name: str, run: str) -> tuple[str, bytes]:
    """The Last Will, which a station that stops in good order sends itself."""
    return topics.station(name, "beat"), Frame(
        Command.DTX, name, GATEWAY, 0, {"run": run, "gone": True}
    ).encode()


class Heartbeat:
    def __init__(
        self, name: str, run: str, bus: Bus, clock: StationClock, agents: Mapping[str, Agent], adopts: bool
    ) -> None:
        self.on_refused: Callable[[Agent, str], None] = lambda agent, reason: None
        self._name, self._run, self._bus, self._clock = name, run, bus, clock
        self._agents, self._adopts = agents, adopts
        self._ids = itertools.count(1)
        self._soon = asyncio.Event()
        self._lag_s = 0.0
        self._gateway_run: str | None = None
        self._round: asyncio.Queue[Iterator[int]] = asyncio.Queue(1)
        self._resent_until_ns: float = 0
        self.answered = asyncio.Event()

    def soon(self) -> None:
        self._soon.set()

    async def beat(self) -> None:
        while True:
            self._soon.clear()
            self._send()
            before_s = self._clock.now_s()
            # A heartbeat costs both ends in proportion to its devices.
            rest_s = min(max(_SOONEST_S, len(self._agents) * _REST_PER_DEVICE_S), HEARTBEAT_S)
            await asyncio.sleep(rest_s)
            self._lag_s = max(0.0, self._clock.now_s() - before_s - rest_s)
            with contextlib.suppress(TimeoutError):
                await within(self._soon.wait(), HEARTBEAT_S - rest_s)

    async def resend(self) -> None:
        """In rounds. Only a receipt for a heartbeat after the last round counts, so nothing goes twice."""
        while True:
            sizes = await self._round.get()
            for _ in range(_BURSTS_PER_ROUND):
                if not _send_burst(sizes):
                    break
                await asyncio.sleep(_BURST_PAUSE_S)
            self._resent_until_ns = self._clock.now_ns()
            self.soon()

    def on_ack(self, ack: HeartbeatAck, returned_ns: int) -> None:
        if ack.run != self._run or ack.sent_ns > returned_ns:
            return
        if ack.gateway_run is not None:
            self._on_gateways_ack(ack, returned_ns)
        resends = []
        for name, receipt in ack.receipts.items():
            if (agent := self._agents.get(name)) and agent.granted.is_set():
                frames = agent.outbox.accept(receipt)
                resends += [frames] if receipt.resend else []
        if resends and ack.sent_ns > self._resent_until_ns:
            self._resent_until_ns = float("inf")
            self._round.put_nowait(itertools.chain(*resends))

    def _on_gateways_ack(self, ack: HeartbeatAck, returned_ns: int) -> None:
        self._clock.offset.add(ack.sent_ns, ack.received_ns, ack.answered_ns, returned_ns, ack.offset_ns)
        restarted = self._gateway_run not in (None, ack.gateway_run)
        self._gateway_run = ack.gateway_run
        for name, agent in list(self._agents.items()):
            if name in ack.refused:
                self.on_refused(agent, ack.refused[name])
            elif name in ack.receipts:
                self._renew(agent, ack, restarted)
        self.answered.set()

    def _renew(self, agent: Agent, ack: HeartbeatAck, restarted: bool) -> None:
        if agent.granted.is_set() and agent.name in ack.describe:
            agent.describe()
        agent.grant()
        if agent.output:
            if restarted and agent.output.gate.reason is None:
                agent.output.disarm("the gateway was restarted")
            if agent.output.gate.missed_stop(stopped_ns := ack.receipts[agent.name].stopped_ns):
                agent.output.disarm("stopped by request", stopped_ns)
            # From when we asked, so that an answer which was held up on its way cannot stretch the lease.
            agent.output.gate.renew(ack.sent_ns / 1e9 + LEASE_S, self._clock.now_s())

    def _send(self) -> None:
        clock = self._clock
        argument = {
            "run": self._run,
            "clock": clock.id,
            "offset_ns": clock.offset.at(clock.now_ns()),
            "offset_error_ns": clock.offset.error_ns,
            "adopts": self._adopts,
            "lag_ms": self._lag_s * 1000,
            "devices": {name: agent.beat() for name, agent in self._agents.items()},
            "sent_ns": clock.now_ns(),
        }
        frame = Frame(Command.DTX, self._name, GATEWAY, next(self._ids), argument)
        self._bus.publish(topics.station(self._name, "beat"), frame.encode())


def _send_burst(sizes: Iterator[int]) -> bool:
    """Returns whether there may be more."""
    totals = enumerate(itertools.accumulate(sizes), 1)
    return any(frames >= _BURST_FRAMES or size >= _BURST_BYTES for frames, size in totals)
