"""The stimulator's driver. The node, not the radio, is what makes a train start at most once."""

import time
from typing import Any

from node_agents.devices.penn import protocol
from node_agents.devices.penn.channels import filled, label_of
from node_agents.devices.penn.host.driver import NodeDriver
from node_agents.devices.penn.protocol import REASONS, Flag, NodeClass, Op, Reply, Section, Status
from node_agents.devices.penn.stimulator.codec import (
    CONFIGURATION,
    IMPEDANCES,
    LONGEST_WAIT_S,
    OUTPUT,
    TICKET,
    Order,
    Waveform,
)
from node_agents.devices.penn.stimulator.settings import Electrode, StimulatorSettings
from node_agents.driver import Connection, OutputDriver
from schemas.base import Json
from schemas.errors import NoAnswer, Refused
from schemas.stimulation import Train
from schemas.streams import Stream

# After its deadline a train cannot start, but the node can still say whether it did.
_ASK_OUTCOME_S = 0.3
_HALT_S = 1.0
# Above this, even the smallest current needs more than the device's voltage.
_OPEN_OHM = OUTPUT.compliance_v * 1e6 / OUTPUT.amplitude_step_ua


class StimulatorDriver(NodeDriver[StimulatorSettings], OutputDriver[StimulatorSettings]):
    node_class = NodeClass.STIMULATOR

    def __init__(self, connection: Connection) -> None:
        super().__init__(connection)
        self._settings = StimulatorSettings()
        self._numbered = 0
        #: Trains up to this number were halted.
        self._fence = 0
        self._reported_fault: int | None = None

    async def configure(self, settings: StimulatorSettings) -> StimulatorSettings:
        ohms = settings.low_impedance_ohm
        await self.apply(CONFIGURATION.pack(ohms), (), "low_impedance_ohm", ohms)
        channels = filled(settings.channels, OUTPUT.channels, Electrode())
        self._settings = settings.model_copy(update={"channels": channels})
        return self._settings

    def streams(self, settings: StimulatorSettings) -> dict[str, Stream]:
        return {}

    async def deliver(self, train: Train, within_s: float) -> None:
        within_s = min(within_s, LONGEST_WAIT_S)
        deadline_s, waveform, session = time.monotonic() + within_s, Waveform.of(train), self._session
        if session is None or not session.token or session.lost:
            raise Refused(f"{self.connection.kind} is not connected")
        number = self._numbered = self._numbered + 1
        order = Order(session.token, number, session.clock.at_least_us(deadline_s), waveform)
        ticket, sent = TICKET.pack(session.token, number), False

        def argument() -> bytes:
            nonlocal sent
            halted = number <= self._fence or session.lost
            if not halted and time.monotonic() < deadline_s:
                sent = True
                return protocol.seal(Section.TRAIN, order.encode())
            if not sent:
                raise Refused(f"{session.name}: {REASONS[Flag.CANCELLED if halted else Flag.LATE]}")
            return protocol.seal(Section.OUTCOME, ticket)

        def is_ours(reply: Reply) -> bool:
            # A node that has restarted cannot name the train.
            return reply.data == ticket or reply.flag == Flag.UNPAIRED

        timeout_s = max(within_s, 0) + _ASK_OUTCOME_S
        reply = await session.request(Op.CFG, argument, accept=is_ours, timeout_s=timeout_s)
        if reply.flag == Flag.FORGOTTEN:
            raise NoAnswer(f"{session.name}: {REASONS[reply.flag]}")
        if reply.flag == Flag.CANCELLED and number > self._fence and time.monotonic() >= deadline_s:
            reply = reply._replace(flag=Flag.LATE)
        session.check(reply)

    async def halt(self) -> None:
        self._fence = self._numbered
        ticket = TICKET.pack(self.session.token, self._fence)
        await self.session.request(
            Op.RST, ticket, accept=lambda reply: reply.data == ticket, timeout_s=_HALT_S
        )

    async def stop(self) -> None:
        self._fence = self._numbered
        await super().stop()

    async def impedances(self) -> dict[int, float]:
        data = await self.session.configure(Section.IMPEDANCE)
        if len(data) != IMPEDANCES.size:
            raise Refused(f"{self.session.name} gave {len(data)} bytes of impedance, not {IMPEDANCES.size}")
        return {channel: float(ohms) for channel, ohms in enumerate(IMPEDANCES.unpack(data), 1)}

    async def act(self, action: str, arguments: Any) -> Json:
        if action != "impedance":
            return await super().act(action, arguments)
        rows = [
            {
                "channel": channel,
                "label": label_of(self._settings.channels, channel),
                "ohms": ohms,
                "verdict": self._verdict(ohms),
                "max_amplitude_ua": min(OUTPUT.max_amplitude_ua, OUTPUT.compliance_v * 1e6 / max(ohms, 1)),
            }
            for channel, ohms in (await self.impedances()).items()
        ]
        return {"channels": rows}

    def _verdict(self, ohms: float) -> str:
        if ohms < self._settings.low_impedance_ohm:
            return "short"
        return "good" if ohms <= _OPEN_OHM else "open"

    def _on_status(self, reply: Reply, status: Status) -> None:
        super()._on_status(reply, status)
        if status.fault_channel and status.fault_count != self._reported_fault:
            self._reported_fault = status.fault_count
            self.sink.fault(f"low impedance: {status.fault_ohms} Ω on channel {status.fault_channel}")
