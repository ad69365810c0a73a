"""Lab Streaming Layer outlets."""

from typing import Self

from pydantic import ConfigDict, Field, model_validator

from schemas.base import Label, Model, Name
from schemas.bounds import MAX_CHANNELS
from schemas.devices import ChannelNumber
from schemas.rules import Source

MAX_OUTLETS = 256


class OutletSpec(Model):
    """A stream, a feature or the markers, sent out over LSL under `name`."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"name": "chest", "stream": "chest-1/exg"}]})

    name: Name
    stream: Source | None = Field(None, description="DEVICE/STREAM")
    channels: tuple[ChannelNumber | Label, ...] | None = Field(
        None, min_length=1, max_length=MAX_CHANNELS, description="Of the stream: numbers from 1, or labels"
    )
    feature: Name | None = Field(None, description="Its values; with markers, its events")
    markers: bool = Field(False, strict=True, description="Markers, phases and stimulation, as text")
    subject: Name | None = Field(None, description="Only the markers that apply to this subject")
    type: Label | None = Field(
        None, description="LSL's content type, such as EEG. Default: from the channels"
    )

    @model_validator(mode="after")
    def _sends_one_thing(self) -> Self:
        if bool(self.stream) == bool(self.feature or self.markers):
            raise ValueError("an outlet takes either a stream, or a feature, or markers = true")
        if self.stream and self.stream.count("/") != 1:
            raise ValueError('stream must be DEVICE/STREAM, such as "chest-1/exg"')
        if self.channels and not self.stream:
            raise ValueError("channels is for an outlet of a stream")
        if self.subject and (self.stream or self.feature):
            raise ValueError("subject is for an outlet of markers")
        return self
