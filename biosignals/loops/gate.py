"""The last word on stimulation. It takes the present time as an argument, on one steady clock."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass

from biosignals.loops.limits import blank_s, figures, missing_electrode_data, round_train, violations
from schemas.base import Json
from schemas.errors import Conflict, Problem, invalid, invalid_fields
from schemas.messages import FireRequest, Pair
from schemas.stimulation import Limits, Output, Train

DUTY_WINDOW_S = 10.0
#: No request may ask to stay good for longer, so ids need not be remembered for ever.
LONGEST_DEADLINE_S = 5.0


@dataclass(frozen=True, slots=True)
class Envelope:
    """How a request came. `issued_ns` only orders commands; the other times are on the gate's clock."""

    id: int
    sender: str
    issued_ns: int
    deadline_s: float
    cause_s: float | None = None
    retained: bool = False


class Repeated(Problem):
    """The gate has already decided on a request with this id."""


class Gate:
    def __init__(self, output: Output, limits: Limits) -> None:
        self.output = output
        self.limits = limits
        self.pairs: Mapping[str, Pair] = {}
        self.fault: str | None = None
        #: Why it is not armed.
        self.reason: str | None = "not armed since the agent started"
        self.impedances: Mapping[int, float] = {}
        self._armed_until_s = self.lease_until_s = self._busy_until_s = -math.inf
        self._armed_ns = self._newest_ns = 0
        self.admitted = 0
        self._charge_uc = 0.0
        self._trains: deque[tuple[float, float]] = deque()
        self._seen: dict[int, float] = {}

    def armed(self, now_s: float) -> bool:
        self.expire(now_s)
        return self.reason is None

    @property
    def expires_s(self) -> float:
        return min(self._armed_until_s, self.lease_until_s)

    def expire(self, now_s: float) -> None:
        if self.reason is None and now_s >= self.expires_s:
            lapsed = self.lease_until_s < self._armed_until_s
            self.disarm("the gateway's heartbeat was lost" if lapsed else "arming expired")

    def renew(self, until_s: float, now_s: float) -> None:
        """The gateway answered. That keeps an arming alive, and never revives one."""
        self.expire(now_s)
        self.lease_until_s = max(self.lease_until_s, until_s)

    def check_arming(self, for_s: float, issued_ns: int, now_s: float) -> None:
        if reason := missing_electrode_data(self.limits, self.output):
            raise Conflict(f"cannot arm with {reason}")
        if not 0 < for_s <= self.limits.max_arm_s:
            raise invalid(
                "for_s", for_s, f"must be above 0, and at most max_arm_s = {self.limits.max_arm_s:g}"
            )
        if self.fault:
            raise Conflict(f"a fault is latched: {self.fault}. Mend the cause, then send RST and WKP")
        if issued_ns <= self._newest_ns:
            raise Conflict("a later stop or arming has overtaken this one")
        if now_s >= self.lease_until_s:
            raise Conflict("the agent has no heartbeat from the gateway")

    def arm(self, for_s: float, issued_ns: int, now_s: float, impedances: Mapping[int, float]) -> None:
        self.check_arming(for_s, issued_ns, now_s)
        for channel, ohms in impedances.items():
            if ohms < self.limits.min_impedance_ohm:
                least = self.limits.min_impedance_ohm
                self.latch(f"channel {channel} has {ohms:.4g} Ω, under min_impedance_ohm = {least:g}")
                raise Conflict(f"cannot arm: {self.fault}")
        self.impedances, self.reason, self._charge_uc = dict(impedances), None, 0.0
        self._armed_until_s = now_s + for_s
        self._armed_ns = self._newest_ns = issued_ns

    def disarm(self, reason: str, issued_ns: int = 0) -> None:
        """No arming that was issued up to `issued_ns` can take effect after this."""
        self.reason = reason
        self._newest_ns = max(self._newest_ns, issued_ns)

    def missed_stop(self, issued_ns: int) -> bool:
        """Whether it is still under an arming that a stop issued at this time should have ended."""
        self._newest_ns = max(self._newest_ns, issued_ns)
        return self.reason is None and issued_ns >= self._armed_ns

    def latch(self, fault: str) -> None:
        self.fault = fault
        self.disarm(f"fault: {fault}")

    def set_limits(self, limits: Limits, issued_ns: int = 0) -> None:
        if limits.plain() != self.limits.plain():
            self.limits = limits
            self.disarm("a limit was changed", issued_ns)

    def admit(
        self, request: FireRequest, envelope: Envelope, now_s: float, obstacle: str | None = None
    ) -> Train:
        """Return the rounded train, now counted as given; or raise, naming the limit or the `obstacle`."""
        self._remember(envelope, now_s)
        self._check_request(request, envelope, now_s)
        if obstacle:
            raise Conflict(obstacle)
        train = round_train(request.train, self.output)
        if errors := violations(train, self.output, self.limits, self.impedances):
            raise invalid_fields(errors)
        charge_uc = duration_s = 0.0
        if self.output.type != "trigger":
            charge_uc, duration_s = figures(train, self.limits).get("total_uc", 0.0), train.duration_s
        self._check_sums(duration_s, charge_uc, now_s)
        self._charge_uc += charge_uc
        self.admitted += 1
        self._busy_until_s = now_s + duration_s
        self._trains.append((now_s, self._busy_until_s))
        return train

    def started(self, by_s: float) -> None:
        """The last train had started by this time, which may be later than its admission."""
        if self._trains and by_s > self._trains[-1][0]:
            start_s, end_s = self._trains.pop()
            self._trains.append((by_s, by_s + end_s - start_s))
            self._busy_until_s = self._trains[-1][1]

    def halted(self, now_s: float) -> None:
        """The device confirmed that no train is running."""
        self._busy_until_s = min(self._busy_until_s, now_s)

    def status(self, now_s: float) -> Json:
        armed = self.armed(now_s)
        return {
            "armed": armed,
            "remaining_s": round(self._armed_until_s - now_s, 1) if armed else 0.0,
            "reason": self.reason,
            "fault": self.fault,
            "charge_uc": self._charge_uc,
            "impedance_ohm": {str(channel): min(ohms, 1e12) for channel, ohms in self.impedances.items()},
        }

    def _remember(self, envelope: Envelope, now_s: float) -> None:
        while self._seen and self._seen[oldest := next(iter(self._seen))] < now_s:
            del self._seen[oldest]
        if envelope.id in self._seen:
            raise Repeated("repeated: this request was already decided")
        self._seen[envelope.id] = now_s + 2 * LONGEST_DEADLINE_S

    def _check_request(self, request: FireRequest, envelope: Envelope, now_s: float) -> None:
        if not self.armed(now_s):
            raise Conflict(f"disarmed: {self.reason}")
        if envelope.retained:
            raise Conflict("retained: a stored command never stimulates")
        if not now_s <= envelope.deadline_s <= now_s + LONGEST_DEADLINE_S:
            raise Conflict(
                f"late: the request is past its deadline, or has none within {LONGEST_DEADLINE_S:g} s"
            )
        if envelope.issued_ns < self._armed_ns:
            raise Conflict("late: the request is older than this arming")
        if request.rule is not None:
            pair = self.pairs.get(request.rule)
            if pair is None or (pair.sender, pair.digest) != (envelope.sender, request.digest):
                raise Conflict(
                    f"unpaired: {envelope.sender} does not run rule {request.rule} for this output"
                )
        tail_s = blank_s(self.limits, self.output)
        if request.cause and request.cause.biopotential and envelope.cause_s is not None:
            blanks = tail_s > 0 or self.output.type == "current"
            if blanks and any(start <= envelope.cause_s <= end + tail_s for start, end in self._trains):
                raise Conflict("blanked: the sample was taken during a train")

    def _check_sums(self, duration_s: float, charge_uc: float, now_s: float) -> None:
        limits, window_s = self.limits, max(1.0, 1 / self.limits.max_per_s)
        while self._trains and self._trains[0][1] < now_s - max(window_s, DUTY_WINDOW_S):
            self._trains.popleft()
        if now_s < self._busy_until_s:
            raise Conflict("busy: a train is still running")
        allowed = max(1, int(limits.max_per_s))
        if len(self._trains) >= allowed and self._trains[-allowed][0] > now_s - window_s:
            raise Conflict(f"too often: over max_per_s = {limits.max_per_s:g}")
        if duration_s:
            since_s = now_s + duration_s - DUTY_WINDOW_S
            on_s = sum(max(0.0, end - max(start, since_s)) for start, end in self._trains) + duration_s
            if (duty := min(on_s / DUTY_WINDOW_S, 1.0)) > limits.max_duty:
                raise Conflict(f"duty {duty:.3g} would be over max_duty = {limits.max_duty:g}")
        if (total_uc := self._charge_uc + charge_uc) > limits.max_total_uc:
            raise Conflict(
                f"{total_uc:.4g} µC in this arming would be over max_total_uc = {limits.max_total_uc:g}"
            )
