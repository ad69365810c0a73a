"""What a user can set on a WANDmini."""

from collections import Counter
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from node_agents.devices.wandmini.codec import BITS, INPUTS, RATE_HZ, microvolts_per_count
from schemas.base import Label, Model
from schemas.devices import ChannelKey, ChannelType
from schemas.streams import Channel, Stream

_BATTERY_VOLTS = 3.7
_POWER_MW = 46.0


class ChannelSettings(Model):
    label: Label | None = Field(None, description="The default is ch1, ch2…, after its input")
    type: ChannelType = Field("eeg", description="What the electrode is placed on")


class Settings(Model):
    sample_rate_hz: Literal[1000] = Field(1000, description="Fixed by the front end")
    input_range_mv: Literal[100, 400] = Field(
        100, description="Peak to peak. The wide range takes larger offsets, in steps four times as coarse"
    )
    inputs: tuple[Annotated[int, Field(ge=1, le=INPUTS, strict=True)], ...] = Field(
        tuple(range(1, INPUTS + 1)), min_length=1, description="The inputs that are recorded, in this order"
    )
    accelerometer: bool = Field(False, description="Adds the stream `accel`, in uncalibrated counts")
    battery_mah: float = Field(550, gt=0, le=100_000, description="For the estimate of run time")
    channels: dict[ChannelKey, ChannelSettings] = Field(default_factory=dict, description="By input, 1 to 64")

    @field_validator("inputs")
    @classmethod
    def _each_input_once(cls, inputs: tuple[int, ...]) -> tuple[int, ...]:
        if len(set(inputs)) < len(inputs):
            raise ValueError(f"names input {Counter(inputs).most_common(1)[0][0]} more than once")
        return inputs

    @field_validator("channels")
    @classmethod
    def _inputs_exist(cls, channels: dict[str, ChannelSettings]) -> dict[str, ChannelSettings]:
        if beyond := [key for key in channels if int(key) > INPUTS]:
            raise ValueError(f"there is no channel {beyond[0]}; a WANDmini has 1 to {INPUTS}")
        return channels

    @model_validator(mode="after")
    def _labels_differ(self) -> Self:
        label, uses = Counter(self._channel(number).label for number in self.inputs).most_common(1)[0]
        if uses > 1:
            raise ValueError(f'{uses} channels have the label "{label}"; each needs its own')
        return self

    def _channel(self, number: int) -> ChannelSettings:
        given = self.channels.get(str(number), ChannelSettings())
        return ChannelSettings(label=given.label or f"ch{number}", type=given.type)

    def filled(self) -> Self:
        numbers = sorted({*self.inputs, *map(int, self.channels)})
        return self.model_copy(
            update={"channels": {str(number): self._channel(number) for number in numbers}}
        )

    def columns(self) -> list[int]:
        return [number - 1 for number in self.inputs]

    def streams(self) -> dict[str, Stream]:
        scale = microvolts_per_count(self.input_range_mv)
        chosen = map(self._channel, self.inputs)
        channels = tuple(Channel(label=str(each.label), type=each.type, scale=scale) for each in chosen)
        streams = {"exg": Stream(rate_hz=RATE_HZ, channels=channels, dtype="int16", bits=BITS)}
        if self.accelerometer:
            axes = tuple(Channel(label=axis, unit="count", type="accel") for axis in "xyz")
            streams["accel"] = Stream(rate_hz=RATE_HZ, channels=axes, dtype="int16")
        return streams

    def run_time_h(self) -> float:
        """The module sends all 64 inputs, whichever are recorded."""
        return self.battery_mah * _BATTERY_VOLTS / _POWER_MW
