"""What a reader of the live socket may send."""

import json
from typing import Annotated, Literal, Self

from pydantic import Field, StringConstraints, model_validator

from schemas.base import Label, Model, Name, Number
from schemas.bounds import MAX_CHANNELS, MAX_RATE_HZ
from schemas.devices import ChannelNumber
from schemas.errors import Invalid
from schemas.rules import Source

Id = Annotated[str, StringConstraints(min_length=1, max_length=128)]
Hertz = Annotated[Number, Field(ge=0.001, le=MAX_RATE_HZ)]

_OPTIONS = {
    "stream": {"channels", "points_per_s", "high_pass_hz", "low_pass_hz", "notch_hz", "reconstruct"},
    "feature": {"points_per_s", "value"},
    "events": set(),
}


class Unsubscribe(Model):
    type: Literal["unsubscribe"]
    id: Id


class Subscribe(Model):
    type: Literal["subscribe"]
    id: Id
    stream: Source | None = None
    feature: Name | None = None
    events: Literal[True] | Annotated[tuple[Label, ...], Field(max_length=64)] | None = None
    channels: tuple[ChannelNumber | Label, ...] | None = Field(None, min_length=1, max_length=MAX_CHANNELS)
    points_per_s: Number | None = Field(None, ge=1, le=1e6)
    high_pass_hz: Hertz | None = None
    low_pass_hz: Hertz | None = None
    notch_hz: Hertz | None = None
    reconstruct: bool | None = None
    value: Label | None = None

    @model_validator(mode="after")
    def _asks_for_one_thing(self) -> Self:
        given = self.given().keys() - {"type", "id"}
        if len(kinds := given & _OPTIONS.keys()) != 1:
            raise ValueError("a subscription takes exactly one of stream, feature and events")
        kind = kinds.pop()
        if strays := given - {kind} - _OPTIONS[kind]:
            raise ValueError(f"a subscription to {kind} takes no {', '.join(sorted(strays))}")
        return self

    @property
    def filtered(self) -> bool:
        return bool(self.high_pass_hz or self.low_pass_hz or self.notch_hz)


def parse_message(text: str | None) -> dict[str, object]:
    try:
        message = json.loads(text or "")
    except (ValueError, RecursionError):
        message = None
    if not isinstance(message, dict):
        raise Invalid("each message must be one JSON object, sent as text")
    return message
