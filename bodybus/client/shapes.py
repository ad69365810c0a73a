"""The main fields of the gateway's answers. `/docs` on a gateway describes them all."""

from typing import Any, Literal, TypedDict

Json = dict[str, Any]
Command = Literal["RST", "STD", "WKP"]
Format = Literal["xdf", "edf", "bids", "csv"]


class StreamState(TypedDict):
    rate_hz: float
    channels: list[Json]
    received: int
    lost: int


class Device(TypedDict):
    name: str
    kind: str
    subject: str | None
    online: bool
    state: Literal["idle", "active", "standby"]
    config: Json
    streams: dict[str, StreamState]
    error: str | None
    output: bool
    battery_percent: float | None


class Ack(TypedDict):
    device: str
    ack: bool
    state: str


class Electrode(TypedDict):
    channel: int
    label: str
    ohms: float
    verdict: str


class Check(TypedDict):
    check: str
    device: str | None
    subject: str | None
    ok: bool
    detail: str


class Checks(TypedDict):
    ready: bool
    checks: list[Check]


class Stimulator(TypedDict):
    name: str
    kind: str
    subject: str | None
    online: bool
    armed: bool
    remaining_s: float | None
    reason: str | None
    limits: Json


class Stopped(TypedDict):
    stopped: list[str]
    unconfirmed: list[str]
    reasons: dict[str, str]


class Run(TypedDict):
    protocol: str
    subject: str | None
    state: Literal["running", "paused", "finished"]
    phase: str | None
    cue: str | None
    number: int
    of: int
    remaining_s: float
    total_remaining_s: float
    next: str | None


def given(**fields: object) -> Json:
    """A request's body, without what was left to its default."""
    return {key: value for key, value in fields.items() if value is not None}
