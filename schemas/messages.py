"""The arguments of the frames that stations, agents and the gateway exchange. See docs/protocol.md."""

from typing import Annotated

from pydantic import Field

from schemas.base import Json, Name, Report
from schemas.bounds import MAX_DEVICES
from schemas.devices import Derived
from schemas.rules import FeatureSpec, RuleSpec
from schemas.stimulation import Limits, Train

#: The station that `bodybus up` runs.
LOCAL_STATION = "local"
#: A device's `error` until the first attempt to connect has ended.
CONNECTING = "connecting"
HEARTBEAT_S = 0.33
#: A station that has been silent this long is offline.
OFFLINE_S = 2.2
#: An output stays armed this long after sending a heartbeat that the gateway answered.
LEASE_S = 1.7
#: The offset error of a station that has never heard the gateway, and goes by its own wall clock.
UNSYNCED_NS = 10**12

Id = Annotated[int, Field(ge=0, lt=2**62)]
Nanoseconds = Annotated[int, Field(gt=-(2**62), lt=2**62)]
Token = Annotated[str, Field(max_length=128)]


class DeviceBeat(Report):
    #: Names one numbering of spooled frames.
    epoch: Token = Field(min_length=1)
    #: The id that the next spooled frame will have, and the ranges of ids that can still be resent.
    next: Id = 0
    held: list[tuple[Id, Id]] = Field(default_factory=list)
    #: Every sample taken before this time, on the gateway's clock, is in a frame below `next`.
    through_ns: Nanoseconds | None = None
    connected: bool = True
    #: Of its description, and of the plan that it follows.
    revision: int = 0
    plan: Token = ""
    status: Json = Field(default_factory=dict)


class Heartbeat(Report):
    """DTX from a station. Its Last Will is the same, with `gone`."""

    run: Token
    gone: bool = False
    sent_ns: Nanoseconds = 0
    clock: Token = ""
    offset_ns: Nanoseconds = 0
    offset_error_ns: Id = UNSYNCED_NS
    #: Whether it starts agents for devices that are added over REST.
    adopts: bool = False
    lag_ms: float = 0.0
    devices: dict[Name, DeviceBeat] = Field(default_factory=dict, max_length=MAX_DEVICES)


class Receipt(Report):
    epoch: Token
    #: Every frame below this id is safe, and may be freed.
    safe: Id
    resend: list[tuple[Id, Id]] = Field(default_factory=list)
    #: For an output: its last stop. Whatever renews a lease thus also carries a stop that was lost.
    stopped_ns: Nanoseconds = 0


class HeartbeatAck(Report):
    """From the gateway; or, with no `gateway_run` and only receipts, from one of its workers."""

    run: Token
    gateway_run: Token | None = None
    sent_ns: Nanoseconds
    received_ns: Nanoseconds = 0
    answered_ns: Nanoseconds = 0
    #: Exact, where the station named the gateway's own steady clock as its `clock`.
    offset_ns: Nanoseconds | None = None
    receipts: dict[Name, Receipt] = Field(default_factory=dict)
    #: Names that this station may not use, each with the reason.
    refused: dict[Name, str] = Field(default_factory=dict)
    describe: list[Name] = Field(default_factory=list)


class Pair(Report):
    """An output takes a rule's requests only from where that rule runs, and only in its present form."""

    sender: str
    digest: Token


class PlannedRule(Report):
    spec: RuleSpec
    digest: Token


class Plan(Report):
    """ACC from the gateway: all that it wants of one agent, besides the device's own settings."""

    digest: Token = ""
    latency_ms: float = 0.0
    derived: tuple[Derived, ...] = ()
    #: Streams that feed a rule elsewhere, and so are not held back for batching.
    prompt: tuple[Name, ...] = ()
    features: tuple[FeatureSpec, ...] = ()
    rules: tuple[PlannedRule, ...] = ()
    #: How often each of those rules has fired already.
    fired: dict[Name, int] = Field(default_factory=dict)
    #: The outputs whose trains blank this device's detectors.
    blanked_by: tuple[Name, ...] = ()
    pairs: dict[Name, Pair] = Field(default_factory=dict)
    limits: Limits | None = None


class Cause(Report):
    """The sample that made a rule fire."""

    feature: Name
    source: Token
    index: int
    time_ns: Nanoseconds
    value: float | None = None
    #: Whether a stimulation artefact could have produced it.
    biopotential: bool = False


class FireRequest(Report):
    """DTX to an output's gate. A manual trigger has no rule."""

    train: Train
    rule: Name | None = None
    digest: Token = ""
    cause: Cause | None = None


class TrainNotice(Report):
    """From an output, just before a train: when its subject's detectors must be blanked."""

    from_ns: Nanoseconds
    to_ns: Nanoseconds
