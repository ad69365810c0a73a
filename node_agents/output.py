"""An output's gate, wired to its device. Nothing else calls the driver's `deliver` or `deliver_now`."""

import asyncio
import contextlib
import logging
from abc import abstractmethod
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from typing import Any

from biosignals.loops.gate import Envelope, Gate, Repeated
from biosignals.loops.limits import blank_s
from broker.tasks import within
from node_agents.clock import StationClock
from node_agents.driver import OutputDriver, S
from node_agents.link import Link
from node_agents.outbox import Outbox
from schemas.base import Json
from schemas.errors import Conflict, NoAnswer, Problem
from schemas.frames import GATEWAY, Frame
from schemas.messages import FireRequest, TrainNotice
from schemas.states import State
from schemas.stimulation import Train

log = logging.getLogger(__name__)

_WATCH_S = 0.05
_LONGEST_WAIT_S = 0.25
_CONFIRM_S = 1.0

Answer = Callable[[Json], None]


class ImmediateDriver(OutputDriver[S]):
    """An output that takes a train with no waiting, such as a byte to a serial port."""

    @abstractmethod
    def deliver_now(self, train: Train) -> None:
        """As `deliver`. It must not block."""

    async def deliver(self, train: Train, within_s: float) -> None:
        self.deliver_now(train)


@dataclass(slots=True)
class _Admitted:
    frame: Frame
    request: FireRequest
    train: Train
    deadline_s: float
    arming: int
    answer: Answer


class GatedOutput:
    def __init__(
        self,
        gate: Gate,
        link: Link,
        outbox: Outbox,
        clock: StationClock,
        spawn: Callable[[Coroutine[Any, Any, None]], object],
        announce: Callable[[TrainNotice], None],
    ) -> None:
        self.gate = gate
        self.on_change: Callable[[], None] = lambda: None
        self._link, self._outbox, self._clock = link, outbox, clock
        self._spawn, self._announce = spawn, announce
        self._armed = False
        self._armings = 0
        self._starting = False
        #: From a train's admission until the device confirms a halt.
        self._may_be_running = False

    def status(self) -> Json:
        return {**self.gate.status(self._clock.now_s()), "limits": self.gate.limits.plain()}

    async def watch(self) -> None:
        """Whatever disarmed the gate, this stops the device, and tries until it confirms."""
        while True:
            await asyncio.sleep(_WATCH_S)
            if self._link.driver is None and self._armed:
                self.disarm("the link to the device was lost")
            self._note_change()
            if self._may_be_running and not self._armed:
                with contextlib.suppress(NoAnswer):
                    await self.halt()

    async def arm(self, for_s: float, issued_ns: int) -> None:
        self.gate.check_arming(for_s, issued_ns, self._clock.now_s())
        async with self._link.using() as driver:
            if self._link.state is not State.ACTIVE:
                raise Conflict(f"cannot arm while the device is {self._link.state}; send WKP first")
            assert isinstance(driver, OutputDriver)
            if self._may_be_running and self.gate.output.type == "current":
                await self.halt()
            impedances = await driver.impedances()
        try:
            self.gate.arm(for_s, issued_ns, self._clock.now_s(), impedances)
        finally:
            self._note_change()

    def disarm(self, reason: str, issued_ns: int | None = None) -> None:
        self.gate.disarm(reason, self._clock.gateway_ns() if issued_ns is None else issued_ns)
        self._note_change()

    def latch(self, fault: str) -> None:
        if self.gate.fault is None:
            log.error("output fault: %s", fault)
            self._outbox.event("fault", reason=fault)
        self.gate.latch(fault)
        self._note_change()

    async def halt(self) -> None:
        """Raises `NoAnswer` unless the device confirms. It does not wait for the link's other users."""
        driver = self._link.driver
        if not isinstance(driver, OutputDriver):
            raise NoAnswer("the gate is disarmed, but the device is not connected to confirm the stop")
        admitted = self.gate.admitted
        try:
            await within(driver.halt(), _CONFIRM_S)
        except (Problem, OSError) as error:
            raise NoAnswer(
                f"the gate is disarmed, but the device did not confirm the stop: {error}"
            ) from None
        if admitted == self.gate.admitted:
            self._may_be_running = False
            self.gate.halted(self._clock.now_s())

    def fire(self, frame: Frame, request: FireRequest, sender: str, retained: bool, answer: Answer) -> None:
        clock, cause = self._clock, request.cause
        envelope = Envelope(
            frame.id,
            sender,
            frame.issued_ns or 0,
            clock.local_s(frame.deadline_ns or 0),
            clock.local_s(cause.time_ns) if cause else None,
            retained,
        )
        try:
            train = self.gate.admit(request, envelope, clock.now_s(), self._obstacle(request, sender))
        except Repeated:
            return
        except Problem as refusal:
            self._conclude(frame, request, request.train, answer, "refused", refusal)
            return
        self._starting = self.gate.output.type == "current"
        self._may_be_running = True
        admitted = _Admitted(frame, request, train, envelope.deadline_s, self._armings, answer)
        # Either way at the next turn of the event loop, so that a stop which has already come is read first.
        if isinstance(self._link.driver, ImmediateDriver):
            asyncio.get_running_loop().call_soon(self._deliver_at_once, admitted)
        else:
            self._spawn(self._deliver(admitted))

    def _obstacle(self, request: FireRequest, sender: str) -> str | None:
        if request.rule is None and sender != GATEWAY:
            return "unpaired: only the gateway sends manual triggers"
        if self._link.driver is None:
            return "the device is not connected"
        return "busy: a train is being started" if self._starting else None

    async def _deliver(self, admitted: _Admitted) -> None:
        began_s, failure = self._clock.now_s(), None
        try:
            driver, within_s = self._clear(admitted, began_s)
            async with asyncio.timeout(within_s + _CONFIRM_S):
                await driver.deliver(admitted.train, within_s)
        except (Problem, OSError) as error:
            failure = error
        finally:
            self._starting = False
        self._settle(admitted, began_s, failure)

    def _deliver_at_once(self, admitted: _Admitted) -> None:
        """As `_deliver`, without the time that a task and its timer take to start."""
        began_s, failure = self._clock.now_s(), None
        try:
            driver, _ = self._clear(admitted, began_s)
            assert isinstance(driver, ImmediateDriver)
            driver.deliver_now(admitted.train)
        except (Problem, OSError) as error:
            failure = error
        finally:
            self._starting = False
        self._settle(admitted, began_s, failure)

    def _clear(self, admitted: _Admitted, now_s: float) -> tuple[OutputDriver[Any], float]:
        """The last checks before a train. Gives the driver, and how soon it must start."""
        driver = self._link.driver
        # A stop may have come in the turn of the event loop since the admission.
        if not (
            isinstance(driver, OutputDriver) and self.gate.armed(now_s) and admitted.arming == self._armings
        ):
            raise Conflict(f"disarmed: {self.gate.reason or 'stopped'}")
        self._blank(now_s, now_s, admitted.train)
        within_s = min(admitted.deadline_s, self.gate.expires_s, now_s + _LONGEST_WAIT_S) - now_s
        if within_s <= 0:
            raise Conflict("late: the request is past its deadline")
        return driver, within_s

    def _settle(self, admitted: _Admitted, began_s: float, failure: Problem | OSError | None) -> None:
        problem: Problem | None
        if isinstance(failure, NoAnswer | OSError):
            outcome, problem = "unconfirmed", NoAnswer(str(failure) or "the device did not confirm the train")
        else:
            outcome, problem = "delivered" if failure is None else "refused", failure
        if outcome != "refused":
            self.gate.started(self._clock.now_s())
            self._blank(began_s, self._clock.now_s(), admitted.train)
        self._conclude(
            admitted.frame, admitted.request, admitted.train, admitted.answer, outcome, problem, began_s
        )

    def _blank(self, from_s: float, started_by_s: float, train: Train) -> None:
        tail_s = blank_s(self.gate.limits, self.gate.output)
        if tail_s or self.gate.output.type == "current":
            to_gateway, to_s = self._clock.gateway_ns, started_by_s + train.duration_s
            self._announce(TrainNotice(from_ns=to_gateway(from_s), to_ns=to_gateway(to_s + tail_s)))

    def _conclude(
        self,
        frame: Frame,
        request: FireRequest,
        train: Train,
        answer: Answer,
        outcome: str,
        problem: Problem | None,
        began_s: float | None = None,
    ) -> None:
        now_ns, cause = self._clock.gateway_ns(), request.cause
        entry = {
            "id": frame.id,
            "outcome": outcome,
            "reason": problem and problem.detail,
            "rule": request.rule,
            "digest": request.digest,
            "cause": cause and cause.plain(),
            "train": train.plain() if self.gate.output.type == "current" else {"code": train.code},
            "began_ns": self._clock.gateway_ns(began_s),
            "duration_s": train.duration_s,
            "delay_ms": (now_ns - (cause.time_ns if cause else frame.issued_ns or now_ns)) / 1e6,
        }
        self._outbox.event("stimulation", now_ns, **entry)
        answer({"entry": {**entry, "time_ns": now_ns}, "problem": problem and problem.plain()})

    def _note_change(self) -> None:
        if (armed := self.gate.armed(self._clock.now_s())) != self._armed:
            self._armed = armed
            self._armings += 1
            self._outbox.event("arming", armed=armed, reason=self.gate.reason)
            self.on_change()
