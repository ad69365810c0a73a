"""What a user can set on a daisy chain, and the reference that follows from it."""

from collections import Counter
from typing import Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, field_validator, model_validator

from node_agents.devices.daisychain.codec import BITS, HALF_RANGE, RATE_HZ
from schemas.base import Label, Model
from schemas.bounds import MAX_CHANNELS
from schemas.devices import ChannelKey, ChannelNumber, ChannelType
from schemas.errors import invalid
from schemas.streams import Channel, Stream


class ChannelSettings(Model):
    label: Label | None = Field(None, description="The default is ch1, ch2…")
    type: ChannelType = Field("eeg", description="What the sensor is placed on")


class Settings(Model):
    sample_rate_hz: Literal[2000] = Field(2000, description="Fixed by the chain's clock")
    sensors: ChannelNumber | None = Field(
        None, description="A chain of any other length is refused. The default is the length that it reports"
    )
    reference: tuple[ChannelNumber, ...] | Literal["average"] = Field(
        (), description="The mean of these sensors, or of all, is taken from every channel"
    )
    channels: dict[ChannelKey, ChannelSettings] = Field(default_factory=dict, description="By sensor, from 1")

    @field_validator("reference", mode="before")
    @classmethod
    def _is_a_reference(cls, given: object) -> object:
        # Left to the union, one mistake would be reported once for each of its members.
        sensors = isinstance(given, list | tuple) and all(
            type(n) is int and 1 <= n <= MAX_CHANNELS for n in given
        )
        if given != "average" and not sensors:
            raise ValueError(f'must be "average", or a list of sensors from 1 to {MAX_CHANNELS}, such as [7]')
        if isinstance(given, list | tuple) and len(set(given)) < len(given):
            raise ValueError("names a sensor more than once")
        return given

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        highest = self.highest_named()
        if highest > (self.sensors or MAX_CHANNELS):
            raise ValueError(f"there is no channel {highest} among {self.sensors or MAX_CHANNELS} sensors")
        labels = Counter(self._channel(number).label for number in range(1, (self.sensors or highest) + 1))
        for label, uses in labels.most_common(1):
            if uses > 1:
                raise ValueError(f'{uses} channels have the label "{label}"; each needs its own')
        return self

    def highest_named(self) -> int:
        return max([0, *map(int, self.channels), *(() if self.reference == "average" else self.reference)])

    def _channel(self, number: int) -> ChannelSettings:
        given = self.channels.get(str(number), ChannelSettings())
        return ChannelSettings(label=given.label or f"ch{number}", type=given.type)

    def filled(self, sensors: int) -> Self:
        """For a chain of this length."""
        for key in self.channels:
            if int(key) > sensors:
                raise invalid(f"config.channels.{key}", None, f"the chain has sensors 1 to {sensors}")
        if self.highest_named() > sensors:
            raise invalid("config.reference", self.reference, f"the chain has sensors 1 to {sensors}")
        channels = {str(number): self._channel(number) for number in range(1, sensors + 1)}
        if len({channel.label for channel in channels.values()}) < sensors:
            raise invalid(
                "config.channels", None, "a label is the default of another channel; each needs its own"
            )
        return self.model_copy(update={"sensors": sensors, "channels": channels})

    def referenced(self, counts: NDArray[np.int32]) -> NDArray[np.int32]:
        """With a reference of n sensors a count is an nth of the converter's, so that nothing is rounded."""
        if not self.reference:
            return counts
        chosen = counts if self.reference == "average" else counts[:, [n - 1 for n in self.reference]]
        result: NDArray[np.int32] = counts * chosen.shape[1] - chosen.sum(
            axis=1, keepdims=True, dtype=np.int32
        )
        return result

    def stream(self, full_scale_uv: int) -> Stream:
        """Of filled settings."""
        parts = len(self.channels if self.reference == "average" else self.reference)
        scale = full_scale_uv / HALF_RANGE / max(parts, 1)
        channels = [
            Channel(label=str(each.label), type=each.type, scale=scale) for each in self.channels.values()
        ]
        bits = BITS + 1 + (parts - 1).bit_length() if parts else BITS
        return Stream(rate_hz=RATE_HZ, channels=tuple(channels), bits=bits)
