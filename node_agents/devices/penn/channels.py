"""The `channels` table of a node's settings."""

from collections.abc import Mapping
from typing import Protocol, TypeVar

from pydantic import BaseModel

C = TypeVar("C", bound=BaseModel)


class Labelled(Protocol):
    @property
    def label(self) -> str | None: ...


def check_channels(channels: Mapping[str, Labelled], count: int) -> None:
    """Raises `ValueError`, for use in a validator."""
    for key in channels:
        if int(key) > count:
            raise ValueError(f"there is no channel {key}; the device has {count}")
    labels = [label_of(channels, number) for number in range(1, count + 1)]
    for label in labels:
        if labels.count(label) > 1:
            raise ValueError(f'the label "{label}" is given to two channels; each needs its own')


def label_of(channels: Mapping[str, Labelled], number: int) -> str:
    channel = channels.get(str(number))
    return channel.label if channel and channel.label else f"ch{number}"


def filled(channels: Mapping[str, C], count: int, default: C) -> dict[str, C]:
    """Every channel, each with its label."""
    table = {str(number): channels.get(str(number), default) for number in range(1, count + 1)}
    return {
        key: channel.model_copy(update={"label": getattr(channel, "label", None) or f"ch{key}"})
        for key, channel in table.items()
    }
