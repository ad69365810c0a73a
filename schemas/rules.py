"""Features and rules. A rule is data, and is never evaluated as code."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    ConfigDict,
    Field,
    StringConstraints,
    TypeAdapter,
    field_validator,
    model_validator,
)

from schemas.base import NAME_PATTERN, Count, Json, Label, Model, Name, Number, is_name
from schemas.bounds import MAX_CHANNELS, MAX_CONDITIONS
from schemas.devices import ChannelNumber
from schemas.stimulation import Positive, Train
from schemas.topics import ROOT

Source = Annotated[str, StringConstraints(max_length=127)]
Seconds = Annotated[Number, Field(ge=0, le=86_400)]
_NUMBER: TypeAdapter[int] = TypeAdapter(ChannelNumber)
_LABEL: TypeAdapter[str] = TypeAdapter(Label)
# One side of the union is chosen first, so that a mistake is reported once.
ChannelChoice = Annotated[
    ChannelNumber | Label,
    BeforeValidator(lambda value: (_LABEL if isinstance(value, str) else _NUMBER).validate_python(value)),
]


class FeatureSpec(Model):
    model_config = ConfigDict(
        json_schema_extra={
            "examples": [{"name": "heart-1", "detector": "beats", "source": "chest-1/exg", "channel": 1}]
        }
    )

    name: Name
    detector: Name
    source: Source = Field(
        description="DEVICE/STREAM", json_schema_extra={"pattern": f"^{NAME_PATTERN}/{NAME_PATTERN}$"}
    )
    channel: ChannelChoice = Field(1, description="A number from 1, or a label")
    channels: tuple[ChannelChoice, ...] | None = Field(
        None, min_length=1, max_length=MAX_CHANNELS, description="For detectors that take several"
    )
    settings: Json = Field(default_factory=dict)

    @field_validator("source")
    @classmethod
    def _names_a_stream(cls, source: str) -> str:
        if source.count("/") != 1 or not all(map(is_name, source.split("/"))):
            raise ValueError('must be DEVICE/STREAM, such as "chest-1/exg"')
        return source

    @property
    def device(self) -> str:
        return self.source.split("/")[0]

    @property
    def stream(self) -> str:
        return self.source.split("/")[1]


class Condition(Model):
    """Each event of a feature; or, with `above` or `below`, each crossing."""

    feature: Name
    event: Label | None = Field(None, description="Only events with this label")
    value: Label | None = Field(None, description="One of the detector's further series, such as rmssd_ms")
    above: Number | None = None
    below: Number | None = None
    hysteresis: Number = Field(0, ge=0, description="How far back it must go before it can cross again")
    hold_s: Seconds = Field(0, description="How long it must stay across")

    @model_validator(mode="after")
    def _is_one_kind(self) -> Self:
        if sum(value is not None for value in (self.above, self.below, self.event)) > 1:
            raise ValueError("takes only one of event, above and below")
        if (self.hysteresis or self.hold_s) and not self.is_threshold:
            raise ValueError("hysteresis and hold_s need above or below")
        return self

    @property
    def is_threshold(self) -> bool:
        return self.above is not None or self.below is not None


Several = Annotated[tuple[Condition, ...], Field(min_length=1, max_length=MAX_CONDITIONS)]


class When(Condition):
    """One condition, or `all` or `any` of several."""

    feature: Name | None = None  # type: ignore[assignment]
    all: Several | None = None
    any: Several | None = None
    within_s: Seconds = Field(0.5, description="In `all`, how long an event counts as true")
    phase: Label | None = Field(None, description="Only while the subject is in this phase")

    @model_validator(mode="after")
    def _has_one_form(self) -> Self:
        if sum(value is not None for value in (self.feature, self.all, self.any)) != 1:
            raise ValueError("needs exactly one of feature, all and any")
        if self.feature is None and (self.is_threshold or self.event or self.value):
            raise ValueError("event, value, above and below belong inside each condition of all or any")
        return self

    @property
    def conditions(self) -> tuple[Condition, ...]:
        return self.all or self.any or (self,)


class Map(Model):
    """A straight line from a feature to one setting of a train, clamped at both ends."""

    to: Literal["rate_hz", "amplitude_ua"]
    input: tuple[Number, Number]
    output: tuple[Positive, Positive]
    ramp_per_s: Positive | None = Field(None, description="Fastest change; by default the whole range in 1 s")
    every_s: Number = Field(0.25, ge=0.05, le=10, description="The length of each train")

    @model_validator(mode="after")
    def _has_a_slope(self) -> Self:
        if not 1e-12 < abs(self.input[0] - self.input[1]) < 1e30:
            raise ValueError("the two ends of input must differ")
        if min(self.output) < 0.01 or max(self.output) > 1e6:
            raise ValueError("output must lie from 0.01 to 1000000")
        return self


class Then(Train):
    """Exactly one of `stimulate`, `marker`, `command`, `config` and `publish`."""

    stimulate: Name | None = Field(
        None, description="An output, which gets the train that the other keys give"
    )
    map: Map | None = None
    marker: Label | None = None
    device: Name | None = Field(None, description="The device that gets `command` or `config`")
    command: Literal["RST", "STD", "WKP"] | None = None
    config: Json | None = None
    publish: Annotated[str, StringConstraints(min_length=1, max_length=256)] | None = Field(
        None, description="An MQTT topic"
    )
    payload: Any = Field(None, description="Text, or JSON data; by default the firing itself")

    @field_validator("publish")
    @classmethod
    def _is_a_free_topic(cls, topic: str | None) -> str | None:
        if topic is not None:
            if not all(level.replace("-", "").replace("_", "").isalnum() for level in topic.split("/")):
                raise ValueError("must be levels of letters, digits, - and _, joined by /")
            if topic.split("/")[0] == ROOT:
                raise ValueError(f"must not be under {ROOT}/, which is the bus's own")
        return topic

    @model_validator(mode="after")
    def _does_one_thing(self) -> Self:
        actions = (self.stimulate, self.marker, self.command, self.config, self.publish)
        if sum(action is not None for action in actions) != 1:
            raise ValueError("needs exactly one of stimulate, marker, command, config and publish")
        if (self.device is None) != (self.command is None and self.config is None):
            raise ValueError("device goes with command or config")
        if self.stimulate is None and (self.map or self.train.plain() != Train().plain()):
            raise ValueError("the keys of a train need stimulate")
        if self.map and self.map.to == "amplitude_ua" and self.rate_hz is None:
            raise ValueError("a map to amplitude_ua needs rate_hz")
        return self

    @property
    def train(self) -> Train:
        return Train.model_construct(**{key: getattr(self, key) for key in Train.model_fields})


class RuleSpec(Model):
    model_config = ConfigDict(
        json_schema_extra={
            "examples": [{"name": "on-beat", "when": {"feature": "heart-1"}, "then": {"stimulate": "ttl-1"}}]
        }
    )

    name: Name
    when: When
    then: Then
    cooldown_s: Seconds = 0
    max_count: Annotated[Count, Field(ge=1, le=2**53)] | None = None
    max_age_s: Number = Field(
        0.5, gt=0, le=3, description="Samples older than this are stale, and fire nothing"
    )
    enabled: bool = True
    placement: Literal["auto", "gateway"] = "auto"
    cross_subject: bool = Field(False, description="Allows one subject's signal to stimulate another")

    @model_validator(mode="after")
    def _maps_one_feature(self) -> Self:
        if self.then.map and (self.when.feature is None or self.when.event):
            raise ValueError("a map follows the values of one feature")
        return self

    @property
    def features(self) -> list[str]:
        return list(dict.fromkeys(condition.feature for condition in self.when.conditions))
