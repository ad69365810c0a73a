"""What a user can set on a Cyton or a weDAQ, and the streams that follow from it."""

from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from node_agents.devices.openbci.auxiliary import PIN_LABELS
from node_agents.devices.openbci.codec import ACCELERATION_HZ, G_PER_COUNT, microvolts_per_count
from node_agents.devices.openbci.commands import Amplifier
from schemas.base import Count, Label, Model, Number
from schemas.devices import ChannelKey, ChannelType
from schemas.errors import invalid
from schemas.streams import Channel, Stream

MOST_CHANNELS = 16
DEFAULT_LATENCY_US = 10_000


class ChannelSettings(Model):
    label: Label | None = Field(None, description="Unique; the default is ch1, ch2…")
    type: ChannelType = Field("misc", description="What the electrode is placed to measure")
    gain: Literal[1, 2, 4, 6, 8, 12, 24] = Field(24, description="The input range is ±4.5 V over the gain")
    enabled: bool = Field(True, description="A channel that is powered down stays in the stream, as zeros")
    input: Literal[
        "normal", "shorted", "bias-measure", "supply", "temperature", "test", "bias-drive-p", "bias-drive-n"
    ] = Field("normal", description="What the amplifier is connected to")
    bias: bool = Field(True, description="Whether it counts towards the bias drive's average")
    srb2: bool = Field(True, description="Join its P input to SRB2, the Cyton's shared reference")
    lead_off: Literal["off", "p", "n", "both"] = Field(
        "off", description="Drive 6 nA into this input, which puts the impedance tone in the signal"
    )

    @field_validator("gain", mode="before")
    @classmethod
    def _is_no_flag(cls, gain: Any) -> Any:
        if isinstance(gain, bool):
            raise ValueError("must be 1, 2, 4, 6, 8, 12 or 24")
        return gain


class WedaqChannel(ChannelSettings):
    srb2: bool = Field(False, description="Make its electrode the reference, by way of SRB2")


class Settings(Model):
    """A Cyton's."""

    sample_rate_hz: Literal[125, 250, 500, 1000, 2000, 4000, 8000, 16000] = Field(
        250, description="Over the dongle it is fixed: 250, or 125 with a Daisy"
    )
    channels: dict[ChannelKey, ChannelSettings] = Field(default_factory=dict, description="By number, from 1")
    srb1: bool = Field(False, description="Join every N input to SRB1")
    test_signal: Literal["off", "slow", "fast", "slow-double", "fast-double", "dc"] = Field(
        "off", description="Put the converters' own ±1.875 mV square wave on every channel"
    )
    accelerometer: bool = Field(False, description="Add the stream `accel`")
    pins: Literal["off", "analog", "digital"] = Field(
        "off", description="Add the stream `pins`, which takes the accelerometer's place in the packet"
    )
    sd_log: Literal["off", "14s", "5min", "15min", "30min", "1h", "2h", "4h", "12h", "24h"] = Field(
        "off", description="At each start, open a file of this length on the board's SD card"
    )
    transport: Literal["tcp", "udp"] = Field("tcp", description="How the WiFi Shield sends samples")
    redundancy: bool = Field(False, description="Over UDP, send each datagram three times")
    latency_us: Count = Field(
        DEFAULT_LATENCY_US, ge=500, le=50_000, description="How long the WiFi Shield gathers samples"
    )

    @field_validator("channels")
    @classmethod
    def _are_distinct(cls, channels: dict[str, ChannelSettings]) -> dict[str, ChannelSettings]:
        for key in channels:
            if int(key) > MOST_CHANNELS:
                raise ValueError(f"there is no channel {key}: they go from 1 to {MOST_CHANNELS}")
        owners: dict[str, str] = {}
        for key in map(str, range(1, MOST_CHANNELS + 1)):
            label = (channels[key].label if key in channels else None) or f"ch{key}"
            if label in owners:
                raise ValueError(f'labels must be unique: channels {owners[label]} and {key} are "{label}"')
            owners[label] = key
        return channels

    @model_validator(mode="after")
    def _share_the_aux_bytes(self) -> Self:
        if self.accelerometer and self.pins != "off":
            raise ValueError(f'accelerometer = true needs pins = "off", not "{self.pins}": they share bytes')
        return self

    def filled(self, channel_count: int) -> Self:
        """With every channel of a board that has this many, each with its label."""
        for key in self.channels:
            if int(key) > channel_count:
                raise invalid(f"config.channels.{key}", None, f"this board has channels 1 to {channel_count}")
        channels = {}
        for key in map(str, range(1, channel_count + 1)):
            channel = self.channels.get(key) or self._default_channel()
            channels[key] = channel if channel.label else channel.model_copy(update={"label": f"ch{key}"})
        return self.model_copy(update={"channels": channels})

    def amplifiers(self) -> list[Amplifier]:
        testing = self.test_signal != "off"
        return [
            Amplifier(
                c.enabled, c.gain, "test" if testing else c.input, c.bias, c.srb2, self.srb1, c.lead_off
            )
            for c in self.channels.values()
        ]

    def streams(self) -> dict[str, Stream]:
        channels = tuple(
            Channel(label=c.label or f"ch{key}", type=c.type, scale=microvolts_per_count(c.gain))
            for key, c in self.channels.items()
        )
        streams = {"exg": Stream(rate_hz=self.sample_rate_hz, channels=channels, bits=24)}
        if self.accelerometer:
            axes = tuple(Channel(label=axis, unit="g", type="accel", scale=G_PER_COUNT) for axis in "xyz")
            streams["accel"] = Stream(rate_hz=ACCELERATION_HZ, channels=axes, dtype="int16", bits=16)
        if self.pins != "off":
            pins = tuple(Channel(label=pin, unit="") for pin in PIN_LABELS[self.pins])
            streams["pins"] = Stream(rate_hz=self.sample_rate_hz, channels=pins, dtype="int16")
        return streams

    def _default_channel(self) -> ChannelSettings:
        return ChannelSettings()


class WedaqSettings(Settings):
    """A weDAQ's."""

    sample_rate_hz: Literal[250, 500, 1000, 2000, 4000] = Field(
        500, description="Its authors stream 16 channels at up to 2000"
    )
    channels: dict[ChannelKey, WedaqChannel] = Field(  # type: ignore[assignment]
        default_factory=dict, description="By number, from 1"
    )
    srb1: bool = Field(True, description="Join every N input to SRB1, the reference pin")
    battery_mah: Number = Field(500.0, gt=0, le=100_000, description="Only for the estimate of run time")

    def _default_channel(self) -> ChannelSettings:
        return WedaqChannel()
