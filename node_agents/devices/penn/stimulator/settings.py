"""The stimulator's settings. None of them can cause a pulse."""

from pydantic import Field, field_validator

from node_agents.devices.penn.channels import check_channels
from node_agents.devices.penn.stimulator.codec import OUTPUT
from schemas.base import Count, Label, Model
from schemas.devices import ChannelKey, ChannelType


class Electrode(Model):
    label: Label | None = Field(None, description="By default ch1 and ch2")
    type: ChannelType = Field("misc", description="What the electrode is placed on")


class StimulatorSettings(Model):
    low_impedance_ohm: Count = Field(
        100, ge=1, le=1_000_000, description="Below this, the device stops itself and latches a fault"
    )
    channels: dict[ChannelKey, Electrode] = Field(default_factory=dict, description="By number, 1 and 2")

    @field_validator("channels")
    @classmethod
    def _exist(cls, channels: dict[str, Electrode]) -> dict[str, Electrode]:
        check_channels(channels, OUTPUT.channels)
        return channels
