"""An emulated stimulator, with a log of what reaches its electrodes."""

import asyncio
import json
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated

from pydantic import Field

from node_agents.devices.penn.frames import Framing
from node_agents.devices.penn.node.emulator import Answer, NodeEmulator, NodeOptions
from node_agents.devices.penn.protocol import (
    CLOCK_WRAP_US,
    Command,
    Flag,
    Malformed,
    NodeClass,
    NodeState,
    Op,
    Reply,
    Section,
    ahead,
    unpack,
)
from node_agents.devices.penn.stimulator.codec import (
    CONFIGURATION,
    IMPEDANCES,
    LONGEST_WAIT_S,
    OUTPUT,
    TICKET,
    Order,
)
from node_agents.devices.penn.stimulator.settings import StimulatorSettings
from node_agents.emulation.base import Setup
from node_agents.emulation.body import make_source
from schemas.base import Number
from schemas.errors import invalid, validate

#: Without a word from its host for this long, the node cuts its trains.
WATCHDOG_S = 1.5
_LOGGED_PULSES = 100_000
_REMEMBERED_TRAINS = 64
_SHORTEST_TICK_S = 0.002
# A recorder may take its samples just before this emulator's timer runs.
_ARTEFACT_LEAD_S = 0.01
Ohms = Annotated[Number, Field(ge=0, le=1e9)]


class StimulatorOptions(NodeOptions):
    impedance_ohm: Ohms | tuple[Ohms, Ohms] = Field(5000, description="Of both electrodes, or of each")
    artefact_uv: Number = Field(0, ge=-1e7, le=1e7, description="Added to the subject's body by each pulse")
    pulse_log: str | None = Field(None, max_length=4096, description="A file that gets a JSON line per pulse")


@dataclass(frozen=True, slots=True)
class Pulse:
    """Amplitudes are those that flowed, after the compliance voltage. A single phase returns 0 µA."""

    #: Its start, by `time.monotonic()`.
    time_s: float
    channel: int
    amplitude_ua: float
    width_us: int
    return_amplitude_ua: float
    return_width_us: int
    gap_us: int
    leading: str
    #: Counts the trains that this emulator has started, from 1.
    train: int
    #: Within the train, from 0.
    index: int
    #: What the driver called the train. The same pair under two values of `train` would be a repeat.
    session: int
    number: int


@dataclass(slots=True)
class _Running:
    order: Order
    train: int
    began_s: float
    period_s: float
    fired: int = 0
    artefacts: int = 0

    def time_s(self, index: int) -> float:
        return self.began_s + index * self.period_s

    @property
    def end_s(self) -> float:
        return self.time_s(self.order.waveform.pulses - 1) + self.order.waveform.pulse_us / 1e6


class StimulatorEmulator(NodeEmulator):
    node_class = NodeClass.STIMULATOR

    def __init__(self, setup: Setup) -> None:
        options = validate(StimulatorOptions, setup.emulation.options, "emulate.options")
        super().__init__(setup, options, CONFIGURATION.pack(StimulatorSettings().low_impedance_ohm))
        both = options.impedance_ohm
        #: By channel. It may be changed while running, as may `artefact_uv`.
        self.impedance_ohm = dict(enumerate(both if isinstance(both, tuple) else (both, both), 1))
        self.artefact_uv = options.artefact_uv
        self.pulses: deque[Pulse] = deque(maxlen=_LOGGED_PULSES)
        self.trains = 0
        #: Impedance measurements made with the fixed probe current, which is not among `pulses`.
        self.probes = 0
        self.body = make_source(setup, 1, ("flat",)).body
        self._log = None if options.pulse_log is None else Path(options.pulse_log)
        self._running: dict[int, _Running] = {}
        self._timer: asyncio.Handle | None = None
        self._heard_s = 0.0
        self._threshold_ohm = 0
        self._numbers_of = self._closed = self._forgotten = 0
        self._outcomes: dict[int, Flag] = {}

    async def prepare(self) -> None:
        if self._log is not None:
            try:
                self._log.open("a").close()
            except (OSError, ValueError) as error:
                raise invalid(
                    "emulate.options.pulse_log", str(self._log), f"cannot be written: {error}"
                ) from None

    def adopt(self, words: bytes) -> Sequence[Framing]:
        (ohms,) = unpack(CONFIGURATION, words)
        if not ohms:
            raise Malformed("the low-impedance stop cannot be switched off")
        self._threshold_ohm = ohms
        return ()

    def end(self) -> None:
        self._fire_due()
        self._running.clear()
        self._schedule()

    def serve(self, command: Command) -> Answer:
        self._fire_due()
        if self._numbers_of != self.session:
            self._numbers_of, self._closed, self._forgotten, self._outcomes = self.session, 0, 0, {}
        if command.host == self.host:
            self._heard_s = time.monotonic()
        if command.op != Op.RST or not command.argument:
            return super().serve(command)
        session, fence = unpack(TICKET, command.argument)
        if session == self.session:
            self._closed = max(self._closed, fence)
        # A late copy of a halt must not cut a train that was asked for after it.
        for channel, running in list(self._running.items()):
            if session != self.session or running.order.number <= fence:
                del self._running[channel]
        return Flag.DONE, command.argument

    def serve_section(self, section: int, body: bytes) -> Answer:
        if section == Section.IMPEDANCE:
            return Flag.DONE, self._measure()
        if section not in (Section.TRAIN, Section.OUTCOME):
            return Flag.BAD_ARGUMENT, b""
        ticket = body[: TICKET.size]
        session, number = unpack(TICKET, ticket)
        if session != self.session:
            return Flag.UNPAIRED, b""
        if number in self._outcomes:
            return self._outcomes[number], ticket
        if number <= self._closed:
            return Flag.FORGOTTEN if number <= self._forgotten else Flag.CANCELLED, ticket
        outcome = self._start(Order.decode(body)) if section == Section.TRAIN else Flag.CANCELLED
        self._closed, self._outcomes[number] = number, outcome
        if len(self._outcomes) > _REMEMBERED_TRAINS:
            self._forgotten = min(self._outcomes)
            del self._outcomes[self._forgotten]
        return outcome, ticket

    def _start(self, order: Order) -> Flag:
        now_s, wave = time.monotonic(), order.waveform
        if self.state != NodeState.ACTIVE:
            return Flag.WRONG_STATE
        if self.fault_channel:
            return Flag.FAULT
        if not 0 < ahead(order.deadline_us, self.clock_us(now_s), CLOCK_WRAP_US) <= LONGEST_WAIT_S * 1e6:
            return Flag.LATE
        if wave.channel in self._running:
            return Flag.BUSY
        self.trains += 1
        self._running[wave.channel] = _Running(order, self.trains, now_s, wave.period_us / 1e6 / self._pace)
        self._tick()
        return Flag.DONE

    def _measure(self) -> bytes:
        # A running train's own pulses give the measurement.
        self.probes += not self._running
        if self.fault_channel and self.impedance_ohm[self.fault_channel] >= self._threshold_ohm:
            self.fault_channel = self.fault_ohms = 0
        return IMPEDANCES.pack(*(min(round(self.impedance_ohm[channel]), 2**32 - 1) for channel in (1, 2)))

    def _tick(self) -> None:
        self._fire_due()
        self._schedule()

    def _schedule(self) -> None:
        if self._timer:
            self._timer.cancel()
        due = [
            each.time_s(each.fired)
            for each in self._running.values()
            if each.fired < each.order.waveform.pulses
        ]
        if due:
            wait_s = min(due) - time.monotonic()
            wait_s -= _ARTEFACT_LEAD_S * 0.8 if self.artefact_uv and wait_s > _ARTEFACT_LEAD_S else 0
            self._timer = asyncio.get_running_loop().call_later(max(wait_s, _SHORTEST_TICK_S), self._tick)

    def _fire_due(self) -> None:
        """Pulses have the times that the node's own timer would give them, however late this runs."""
        now_s = time.monotonic()
        until_s, fired = min(now_s, self._heard_s + WATCHDOG_S), []
        while waiting := [
            each
            for each in self._running.values()
            if each.fired < each.order.waveform.pulses and each.time_s(each.fired) <= until_s
        ]:
            fired.append(self._fire(min(waiting, key=lambda each: each.time_s(each.fired))))
        for channel, running in list(self._running.items()):
            if until_s < now_s or running.end_s <= now_s:
                del self._running[channel]
            else:
                self._add_artefacts(running, now_s + _ARTEFACT_LEAD_S)
        self.pulses.extend(fired)
        if fired and self._log is not None:
            with self._log.open("a") as log:
                log.write("".join(json.dumps(asdict(pulse)) + "\n" for pulse in fired))

    def _fire(self, running: _Running) -> Pulse:
        order, wave, at_s = running.order, running.order.waveform, running.time_s(running.fired)
        ohms = self.impedance_ohm[wave.channel]
        most_ua = OUTPUT.compliance_v * 1e6 / max(ohms, 1)
        pulse = Pulse(
            time_s=at_s,
            channel=wave.channel,
            amplitude_ua=min(wave.code * OUTPUT.amplitude_step_ua, most_ua),
            width_us=wave.width_us,
            return_amplitude_ua=min(wave.return_code * OUTPUT.amplitude_step_ua, most_ua),
            return_width_us=wave.return_width_us,
            gap_us=wave.gap_us,
            leading="anodic" if wave.anodic else "cathodic",
            train=running.train,
            index=running.fired,
            session=order.session,
            number=order.number,
        )
        self._add_artefacts(running, at_s)
        running.fired += 1
        # The node measures during the pulse, so the one that finds the short has flowed.
        if ohms < self._threshold_ohm:
            self._running.clear()
            self.fault_count, self.fault_channel, self.fault_ohms = (
                self.fault_count + 1,
                wave.channel,
                int(ohms),
            )
            self.port.reply(Reply(Op.ACC, self.device, 0, self.state, Flag.DONE, self.status()).encode())
        return pulse

    def _add_artefacts(self, running: _Running, until_s: float) -> None:
        wave = running.order.waveform
        while running.artefacts < wave.pulses and (at_s := running.time_s(running.artefacts)) <= until_s:
            running.artefacts += 1
            if self.artefact_uv:
                self.body.add_artefact(at_s, wave.pulse_us / 1e6, self.artefact_uv)
