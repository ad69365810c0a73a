"""The sensor node's settings."""

from typing import Literal

from pydantic import Field, field_validator

from node_agents.devices.penn.channels import check_channels
from schemas.base import Count, Label, Model
from schemas.devices import ChannelKey, ChannelType

EXTENSION_PORTS = 12


class Input(Model):
    label: Label | None = Field(None, description="By default ch1, ch2 and so on")
    type: ChannelType = Field("misc", description="What the input measures")


class SensorSettings(Model):
    sample_rate_hz: Literal[10, 20, 50, 100, 200, 500, 1000] = Field(
        200, description="Of force and the extension channels"
    )
    accel_rate_hz: Literal[0, 25, 50, 100, 200, 400] = Field(50, description="0 turns the accelerometer off")
    accel_range_g: Literal[2, 4, 8, 16] = Field(4, description="Full scale, in each direction")
    temperature_rate_hz: Literal[0, 1, 2, 5, 10] = Field(5, description="0 turns the thermistor off")
    extension_channels: Count = Field(0, ge=0, le=EXTENSION_PORTS, description="How many ports are sampled")
    channels: dict[ChannelKey, Input] = Field(
        default_factory=dict, description="1 is the force sensor; 2 to 13 are the extension ports"
    )

    @field_validator("channels")
    @classmethod
    def _exist(cls, channels: dict[str, Input]) -> dict[str, Input]:
        check_channels(channels, 1 + EXTENSION_PORTS)
        return channels
