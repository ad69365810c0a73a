"""A device as the user asks for it, and as it describes itself."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Literal, Self

from pydantic import ConfigDict, Field, StringConstraints, field_validator, model_validator

from schemas.base import Json, Label, Model, Name, Report
from schemas.bounds import MAX_CHANNELS, MAX_STREAMS
from schemas.emulation import Emulation
from schemas.errors import invalid
from schemas.states import State
from schemas.stimulation import Limits, Output
from schemas.streams import Stream

ChannelNumber = Annotated[int, Field(ge=1, le=MAX_CHANNELS, strict=True)]
#: The key of a `channels` table in a device's settings.
ChannelKey = Annotated[str, StringConstraints(pattern="^[1-9][0-9]{0,3}$")]
ChannelType = Literal["eeg", "ecg", "emg", "eog", "spikes", "misc"]


class Derived(Model):
    """The mean of `channels` less the mean of `reference`: a bipolar pair, an average or a new reference."""

    label: Label
    channels: tuple[ChannelNumber, ...] = Field(min_length=1, max_length=MAX_CHANNELS)
    reference: tuple[ChannelNumber, ...] = Field((), max_length=MAX_CHANNELS)


def check_derived(derived: Sequence[Derived], streams: Mapping[str, Stream]) -> None:
    count = len(streams["exg"].channels) if "exg" in streams else 0
    for place, each in enumerate(derived):
        if (highest := max(each.channels + each.reference)) > count:
            raise invalid(f"derived.{place}", highest, f"the device has {count} channel(s) of exg")


class DeviceSpec(Model):
    model_config = ConfigDict(
        json_schema_extra={
            "examples": [
                {
                    "name": "chest-1",
                    "kind": "wedaq",
                    "emulate": True,
                    "subject": "s01",
                    "config": {"sample_rate_hz": 500, "channels": {"1": {"label": "lead-ii", "type": "ecg"}}},
                }
            ]
        }
    )

    name: Name
    kind: Name
    address: Annotated[str, StringConstraints(min_length=1, max_length=1024)] | None = None
    emulate: bool | Emulation = False
    subject: Name | None = None
    config: Json = Field(default_factory=dict)
    limits: Limits | None = None
    latency_ms: float = Field(0, ge=0, le=10_000, description="Known fixed delay, taken out of its times")
    derived: tuple[Derived, ...] = Field((), max_length=MAX_CHANNELS, description="Channels made from `exg`")
    autostart: bool = Field(True, description="Whether it starts streaming without a WKP")
    spool_mb: float = Field(1024, ge=0.01, le=1e7)
    station: Name | None = Field(None, description="The agent process that serves it")

    @field_validator("emulate", mode="before")
    @classmethod
    def _is_a_flag_or_a_table(cls, value: object) -> object:
        """Left to itself, pydantic would report a mistake once for each side of the union."""
        if not isinstance(value, bool | dict | Emulation):
            raise ValueError("must be true, false or a table")
        return Emulation.model_validate(value) if isinstance(value, dict) else value

    @model_validator(mode="after")
    def _has_one_far_side(self) -> Self:
        if self.address is None and not self.emulate:
            raise ValueError("needs an address, or emulate = true")
        if self.address is not None and self.emulate:
            raise ValueError("takes an address or emulate, not both")
        return self

    @property
    def emulation(self) -> Emulation | None:
        if isinstance(self.emulate, Emulation):
            return self.emulate
        return Emulation() if self.emulate else None


class ActionInfo(Report):
    summary: str = ""
    arguments: Json = Field(default_factory=dict, description="JSON Schema")
    timeout_s: float = Field(10, gt=0, le=600)


class Description(Report):
    """The retained message in which a device describes itself."""

    kind: Name
    state: State = State.IDLE
    #: Rises with each change within one `run` of the station, so an old copy is never taken for news.
    revision: int = 0
    run: str = ""
    subject: Name | None = None
    streams: dict[Name, Stream] = Field(default_factory=dict, max_length=MAX_STREAMS)
    config: Json = Field(default_factory=dict)
    config_schema: Json = Field(default_factory=dict)
    actions: dict[Name, ActionInfo] = Field(default_factory=dict)
    output: Output | None = None
    #: The ceiling from the agent's own study file.
    ceiling: Limits | None = None
    #: The device's table as its agent was given it; `own` where that was in the agent's study file.
    spec: Json | None = None
    own: bool = True
    #: Whether it takes a plan by ACC, and so can run rules.
    follows_plans: bool = False
    estimated_run_time_h: float | None = None


class Discovered(Report):
    """A device that a scan saw. `kind` and `address` are all that adopting it takes."""

    kind: Name
    address: Annotated[str, StringConstraints(min_length=1, max_length=1024)]
    label: str = Field("", max_length=256)
    transport: str = Field("", max_length=32)
    station: Name | None = None
