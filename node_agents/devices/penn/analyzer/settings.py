"""The analyzer's settings."""

from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from node_agents.devices.penn.channels import check_channels
from schemas.base import Count, Label, Model, Number
from schemas.devices import ChannelKey, ChannelType

CHANNELS = 4
HIGH_PASS_HZ = (0.5, 1, 10, 100, 300)
LOW_PASS_HZ = (40, 100, 200, 300, 1000, 3000, 6000, 10000)
SPIKES_FROM_HZ = 5000
Mode = Literal["raw", "features", "spikes", "compressed"]
Polarity = Literal["either", "negative", "positive"]


class Input(Model):
    label: Label | None = Field(None, description="By default ch1 to ch4")
    type: ChannelType = Field("misc", description="What the electrode measures")
    gain_db: Count = Field(52, ge=46, le=102, description="Full scale is ±1 V over the gain: ±2.5 mV at 52")
    high_pass_hz: Number | Literal["auto"] = Field(
        "auto", description="0.5, 1, 10, 100 or 300. auto is 300 for spikes where the rate allows, else 0.5"
    )
    low_pass_hz: Literal["auto", 40, 100, 200, 300, 1000, 3000, 6000, 10000] = Field(
        "auto", description="auto is the highest under 40% of the sample rate"
    )

    @field_validator("high_pass_hz", mode="before")
    @classmethod
    def _is_fitted(cls, hz: object) -> object:
        if isinstance(hz, bool) or hz not in ("auto", *HIGH_PASS_HZ):
            raise ValueError(f"must be one of auto, {', '.join(map(str, HIGH_PASS_HZ))}")
        return hz


class AnalyzerSettings(Model):
    sample_rate_hz: int = Field(1000, ge=125, le=30_000, description="Of each channel")
    channel_count: Count = Field(CHANNELS, ge=1, le=CHANNELS, description="Channels 1 to this are sampled")
    mode: Mode = Field("raw", description="What is sent: samples, time features, spike times or measurements")
    measurements: Literal[256, 128, 64, 32] = Field(128, description="compressed: for each 512 samples")
    window_ms: Count = Field(200, ge=40, le=10_000, description="features: the length of a window")
    step_ms: Count = Field(100, ge=10, le=10_000, description="features: from one window to the next")
    threshold_sigma: Number = Field(
        4.0, ge=1, le=25, description="spikes: in standard deviations of the noise, to one decimal"
    )
    polarity: Polarity = Field("either", description="spikes: the direction of the crossing")
    channels: dict[ChannelKey, Input] = Field(default_factory=dict, description="By number, 1 to 4")

    @field_validator("channels")
    @classmethod
    def _exist(cls, channels: dict[str, Input]) -> dict[str, Input]:
        check_channels(channels, CHANNELS)
        return channels

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        rate_hz = self.sample_rate_hz
        if self.mode == "spikes" and rate_hz < SPIKES_FROM_HZ:
            raise ValueError(f"sample_rate_hz = {rate_hz}: spikes need at least {SPIKES_FROM_HZ}")
        for number in range(1, self.channel_count + 1):
            high_pass, low_pass = self.band_hz(number)
            if low_pass >= rate_hz / 2:
                limit = f"must be below half of sample_rate_hz, {rate_hz / 2:g}"
                raise ValueError(f"channels.{number}.low_pass_hz = {low_pass}: {limit}")
            if high_pass >= low_pass:
                limit = f"must be below the low-pass corner, {low_pass}"
                raise ValueError(f"channels.{number}.high_pass_hz = {high_pass:g}: {limit}")
        return self

    def input(self, number: int) -> Input:
        return self.channels.get(str(number), Input())

    def band_hz(self, number: int) -> tuple[float, int]:
        """A channel's analogue corners, with `auto` worked out."""
        channel = self.input(number)
        highest = max(hz for hz in LOW_PASS_HZ if hz < 0.4 * self.sample_rate_hz)
        low_pass = highest if channel.low_pass_hz == "auto" else channel.low_pass_hz
        if channel.high_pass_hz != "auto":
            return channel.high_pass_hz, low_pass
        for_spikes = channel.type == "spikes" or self.mode == "spikes"
        return 300 if for_spikes and low_pass > 300 else 0.5, low_pass
