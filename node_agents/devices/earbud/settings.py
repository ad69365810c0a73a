"""What can be set on the earbud, and what it costs in battery."""

from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from node_agents.devices.earbud import codec
from schemas.base import Count, Label, Model, Number
from schemas.devices import ChannelKey, ChannelType

_KEYS = ("1", "2")
# A PR44 zinc-air cell, and the paper's figures at 500 Hz.
_BATTERY_MWH = 610 * 1.4
_POWER_MW = {"streaming": 4.0, "computing": 1.3}


class EarChannel(Model):
    label: Label | None = Field(None, description="The channel's name in recordings; by default ch1 or ch2")
    type: ChannelType = Field("eeg", description="What the electrode is placed on")
    gain: Literal[1, 2, 3, 4, 6, 8, 12] = Field(8, description="Above 8, electrode offset may saturate it")
    input: Literal["normal", "shorted", "test"] = Field("normal", description="test: 1 mV square at 1 Hz")


class OnBoard(Model):
    template_epochs: Count = Field(
        500, ge=2, le=5000, description="The first epochs, which make the template"
    )
    average_epochs: Count = Field(170, ge=2, le=1000, description="How many of the latest are averaged")
    min_epochs: Count = Field(50, ge=1, le=1000, description="No response is announced from fewer")
    min_correlation_percent: Count = Field(30, ge=1, le=99, description="With the template")
    low_hz: Count = Field(8, ge=1, le=20, description="The band's lower edge")
    high_hz: Count = Field(48, ge=21, le=60, description="The band's upper edge")
    reject_uv: Count = Field(100, ge=1, le=10_000, description="An epoch with a larger span is left out")


class EarbudSettings(Model):
    mode: Literal["streaming", "computing"] = Field(
        "streaming", description="While active: send samples, or only the results of the on-board test"
    )
    rest_mode: Literal["connected", "advertising"] = Field(
        "connected", description="While not active: keep the connection, or drop it to save power"
    )
    sample_rate_hz: Literal[125, 250, 500, 1000, 2000, 4000, 8000] = Field(
        500, description="At most 500 when streaming"
    )
    channels: dict[ChannelKey, EarChannel] = Field({}, validate_default=True, description="1 and 2")
    on_board: OnBoard = Field(OnBoard(), description="The test for a response to triggers, when computing")

    @field_validator("sample_rate_hz")
    @classmethod
    def _battery_can_bear(cls, rate_hz: int, info: Any) -> int:
        if info.data.get("mode") == "streaming" and rate_hz > codec.MOST_STREAMING_HZ:
            raise ValueError(f'must be at most {codec.MOST_STREAMING_HZ}, unless mode = "computing"')
        return rate_hz

    @field_validator("channels")
    @classmethod
    def _fill_in(cls, given: dict[str, EarChannel]) -> dict[str, EarChannel]:
        if extra := sorted(given.keys() - set(_KEYS)):
            raise ValueError(f"the earbud has no channel {extra[0]}, only channels 1 and 2")
        channels = {key: given.get(key, EarChannel()) for key in _KEYS}
        return {
            key: one.model_copy(update={"label": one.label or f"ch{key}"}) for key, one in channels.items()
        }

    @model_validator(mode="after")
    def _labels_differ(self) -> Self:
        if (label := self.channels["1"].label) == self.channels["2"].label:
            raise ValueError(f"channels 1 and 2 both have the label {label}; labels must differ")
        return self

    def registers(self) -> codec.Registers:
        first, second = (codec.channel_register(one.gain, one.input) for one in self.channels.values())
        rate_code = codec.RATES_HZ.index(self.sample_rate_hz)
        return codec.Registers(self.mode == "computing", rate_code, first, second, 0, **dict(self.on_board))


class TriggerArguments(Model):
    label: Label = Field("trigger", description="Of each marker")
    count: Count = Field(1, ge=1, le=10_000, description="More than one go on in the background")
    interval_s: Number = Field(0.5, ge=0.11, le=3600, description="The least time from one onset to the next")
    jitter_s: Number = Field(
        0.2, ge=0, le=3600, description="Each interval is longer by up to this, at random"
    )


def run_time_h(settings: EarbudSettings) -> float:
    return _BATTERY_MWH / _POWER_MW[settings.mode]
