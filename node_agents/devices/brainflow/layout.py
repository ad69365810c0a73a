"""From BrainFlow's description of a board's rows to settings and streams. No I/O."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import Field, StringConstraints

from schemas.base import Count, Json, Label, Model
from schemas.devices import ChannelKey, ChannelType
from schemas.errors import invalid
from schemas.streams import Channel, Stream

#: By BrainFlow's number for each preset: the stream of its rows that are not biopotentials.
_PRESET_STREAMS = ("sensors", "auxiliary", "ancillary")
_BIOPOTENTIALS: tuple[ChannelType, ...] = ("eeg", "ecg", "emg", "eog")
_SENSORS = (
    *("accel", "gyro", "magnetometer", "rotation", "ppg", "optical"),
    *("eda", "temperature", "resistance", "analog", "other"),
)
#: Boards whose package number is known to step by one for each sample.
_COUNTERS = {"synthetic": 256, "cyton": 256, "cyton-wifi": 256, "cyton-daisy-wifi": 256}

Command = Annotated[str, StringConstraints(min_length=1, max_length=1024)]


class BoardChannel(Model):
    label: Label | None = Field(None, description="By default BrainFlow's name for it")
    type: ChannelType | None = Field(None, description="By default the first that BrainFlow lists it under")


class BoardSettings(Model):
    commands: tuple[Command, ...] = Field((), max_length=256, description="For config_board, in this order")
    sensors: bool = Field(True, description="Whether to keep the rows that are not biopotentials")
    counter_modulus: Count | None = Field(
        None,
        ge=1,
        le=2**32,
        description="Where the package number wraps, if it steps by one a sample; 1: find losses by timing",
    )
    channels: dict[ChannelKey, BoardChannel] = Field({}, description="Those of `exg`, by number, from 1")


@dataclass(frozen=True)
class Part:
    """The rows of one preset that make one stream."""

    preset: int
    rows: list[int]
    stream: Stream


def _biopotentials(description: Json) -> dict[int, BoardChannel]:
    names = description.get("eeg_names", "").split(",")
    labels = dict(zip(description.get("eeg_channels", ()), names, strict=False))
    found: dict[int, BoardChannel] = {}
    for kind in _BIOPOTENTIALS:
        for row in description.get(f"{kind}_channels", ()):
            found.setdefault(row, BoardChannel(label=labels.get(row) or None, type=kind))
    return dict(sorted(found.items()))


def fill_in(settings: BoardSettings, board: str, presets: Mapping[int, Json]) -> BoardSettings:
    defaults = list(_biopotentials(presets[0]).values())
    for key in settings.channels:
        if int(key) > len(defaults):
            limit = f"no such channel: {board} has {len(defaults)} biopotential channels"
            raise invalid(f"config.channels.{key}", None, limit)
    channels: dict[str, BoardChannel] = {}
    for number, default in enumerate(defaults, 1):
        given = settings.channels.get(str(number), default)
        label = given.label or default.label or f"ch{number}"
        if twin := next((key for key, one in channels.items() if one.label == label), None):
            raise invalid(f"config.channels.{number}.label", label, f"channel {twin} has this label too")
        channels[str(number)] = BoardChannel(label=label, type=given.type or default.type)
    if not channels and not settings.sensors:
        raise invalid(
            "config.sensors", False, f"{board} has no biopotential channels, so nothing would be left"
        )
    modulus = settings.counter_modulus or _COUNTERS.get(board, 1)
    return settings.model_copy(update={"channels": channels, "counter_modulus": modulus})


def parts(settings: BoardSettings, presets: Mapping[int, Json]) -> dict[str, Part]:
    found = {}

    def add(name: str, preset: int, channels: Mapping[int, Channel]) -> None:
        if channels:
            rate_hz = presets[preset]["sampling_rate"]
            stream = Stream(rate_hz=rate_hz, channels=tuple(channels.values()), dtype="float64")
            found[name] = Part(preset, list(channels), stream)

    named = zip(_biopotentials(presets[0]), settings.channels.values(), strict=True)
    exg = {row: Channel(label=str(one.label), type=str(one.type)) for row, one in named}
    add("exg", 0, exg)
    for preset, description in sorted(presets.items()) if settings.sensors else ():
        add(_PRESET_STREAMS[preset], preset, _sensors(description, exg if preset == 0 else {}))
    return found


def _sensors(description: Json, used: Mapping[int, Any]) -> dict[int, Channel]:
    """BrainFlow states no unit for these, and it differs from board to board."""
    found: dict[int, Channel] = {}
    for kind in (*_BIOPOTENTIALS, *_SENSORS):
        for number, row in enumerate(description.get(f"{kind}_channels", ()), 1):
            if row not in used:
                unit = "uV" if kind in _BIOPOTENTIALS else ""
                found.setdefault(row, Channel(label=f"{kind}{number}", type=kind, unit=unit))
    if "battery_channel" in description:
        found.setdefault(description["battery_channel"], Channel(label="battery", type="battery", unit=""))
    return found
