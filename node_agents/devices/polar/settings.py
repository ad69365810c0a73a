"""What can be set on a Polar H10."""

from typing import Literal

from pydantic import Field, field_validator

from schemas.base import Label, Model
from schemas.devices import ChannelKey, ChannelType

AccelRate = Literal[25, 50, 100, 200]
AccelRange = Literal[2, 4, 8]


class EcgChannel(Model):
    label: Label = Field("ch1", description="The channel's name in recordings")
    type: ChannelType = Field("ecg", description="What the electrodes are placed on")


class PolarSettings(Model):
    ecg: bool = Field(True, description="Whether to stream the ECG, as `exg`")
    sample_rate_hz: Literal[130] = Field(130, description="Of the ECG; the strap has only this one")
    channels: dict[ChannelKey, EcgChannel] = Field({"1": EcgChannel()}, description="The one ECG channel")
    accel: bool = Field(True, description="Whether to stream acceleration")
    accel_rate_hz: AccelRate = Field(50, description="Samples of acceleration a second")
    accel_range_g: AccelRange = Field(8, description="The largest acceleration that it measures")

    @field_validator("channels")
    @classmethod
    def _has_one_channel(cls, channels: dict[str, EcgChannel]) -> dict[str, EcgChannel]:
        if extra := sorted(channels.keys() - {"1"}):
            raise ValueError(f"the Polar H10 has no channel {extra[0]}, only channel 1")
        return channels or {"1": EcgChannel()}
