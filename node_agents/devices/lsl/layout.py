"""From an LSL stream's description to settings and a stream of the bus. No I/O."""

from dataclasses import dataclass
from typing import Any, Literal, get_args
from xml.etree import ElementTree

from pydantic import Field

from biosignals.files.units import microvolts_per
from schemas.base import Label, Model
from schemas.bounds import MAX_CHANNELS, MAX_RATE_HZ
from schemas.devices import ChannelKey, ChannelType
from schemas.errors import Refused, invalid
from schemas.streams import Channel, Stream

_BIOPOTENTIALS = ("eeg", "ecg", "emg", "eog", "exg", "ecog", "ieeg", "lfp")
_DTYPES: dict[str, Any] = {
    "int8": "int16",
    "int16": "int16",
    "int32": "int32",
    "int64": "float64",
    "float32": "float32",
    "double64": "float64",
}


class LslChannel(Model):
    label: Label | None = Field(None, description="By default the source's own")
    type: ChannelType | None = Field(None, description="By default the source's own")
    unit: str | None = Field(
        None, max_length=64, description="That of the source's numbers, if it misstates it"
    )


class LslSettings(Model):
    stamps: Literal["rough", "exact"] = Field(
        "rough",
        description="exact: the source stamps each sample from its sample clock, so every jump is a loss. "
        "rough: its stamps jitter, and only a lasting shift is a loss",
    )
    channels: dict[ChannelKey, LslChannel] = Field({}, description="By number, from 1")


@dataclass(frozen=True)
class Source:
    type: str
    rate_hz: float
    format: str
    #: Each channel's label, type and unit, as stated; any may be empty.
    channels: tuple[tuple[str, str, str], ...]

    @property
    def gives_markers(self) -> bool:
        return self.format == "string" or (not self.rate_hz and self.type.lower() in ("markers", "marker"))


def parse_source(xml: str) -> Source:
    try:
        info = ElementTree.fromstring(xml)
        count, rate_hz = int(info.findtext("channel_count", "")), float(info.findtext("nominal_srate", ""))
    except (ElementTree.ParseError, ValueError) as error:
        raise Refused(f"the stream's description cannot be read: {error}") from None
    if not 1 <= count <= MAX_CHANNELS:
        raise Refused(f"the stream has {count} channels; the limit is 1 to {MAX_CHANNELS}")
    if rate_hz and not 0.001 <= rate_hz <= MAX_RATE_HZ:
        raise Refused(f"the stream's rate is {rate_hz:g} Hz; it must be 0, or 0.001 to {MAX_RATE_HZ:g} Hz")
    form = info.findtext("channel_format", "")
    if form != "string" and form not in _DTYPES:
        raise Refused(f"the stream's channel format, {form}, is unknown")
    stated = [
        (_text(channel, "label", 240), _text(channel, "type", 64), _text(channel, "unit", 64))
        for channel in info.iterfind("desc/channels/channel")
    ]
    channels = (stated + [("", "", "")] * count)[:count]
    return Source(_text(info, "type", 64), rate_hz, form, tuple(channels))


def fill_in(settings: LslSettings, source: Source) -> LslSettings:
    count = 0 if source.gives_markers else len(source.channels)
    for key in settings.channels:
        if int(key) > count:
            has = f"has channels 1 to {count}" if count else "gives only markers"
            raise invalid(f"config.channels.{key}", None, f"no such channel: the stream {has}")
    taken: set[str] = set()
    for key, given in settings.channels.items():
        if given.label in taken:
            raise invalid(f"config.channels.{key}.label", given.label, "labels must differ")
        taken |= {given.label} if given.label else set()
    channels = {}
    for number, (label, kind, _) in enumerate(source.channels[:count], 1):
        given = settings.channels.get(str(number), LslChannel())
        label = given.label or _unused(label or f"ch{number}", taken)
        taken.add(label)
        kind = given.type or (kind or source.type).lower()
        typed: Any = kind if kind in get_args(ChannelType) else "misc"
        # The unit is not filled in: it would rescale a source that returns with another.
        channels[str(number)] = LslChannel(label=label, type=typed, unit=given.unit)
    return settings.model_copy(update={"channels": channels})


def streams(settings: LslSettings, source: Source) -> dict[str, Stream]:
    """`exg` where any channel is a biopotential, with every voltage in µV; else `data`, as it comes."""
    if source.gives_markers:
        return {}
    described = []
    for (key, one), (_, kind, unit) in zip(settings.channels.items(), source.channels, strict=True):
        biopotential = one.type != "misc" or (kind or source.type).lower() in _BIOPOTENTIALS
        # XDF's convention, for a biopotential with no stated unit.
        unit = (unit or ("uV" if biopotential else "")) if one.unit is None else one.unit
        described.append((Channel(label=one.label or key, type=one.type or "misc", unit=unit), biopotential))
    is_exg = source.rate_hz and any(bio and microvolts_per(channel.unit) for channel, bio in described)
    channels = []
    for channel, _ in described:
        scale = microvolts_per(channel.unit) if is_exg else None
        channels.append(channel.model_copy(update={"unit": "uV", "scale": scale}) if scale else channel)
    stream = Stream(rate_hz=source.rate_hz, channels=tuple(channels), dtype=_DTYPES[source.format])
    return {"exg" if is_exg else "data": stream}


def _unused(label: str, taken: set[str]) -> str:
    """Sources often give many channels one label."""
    numbered = (f"{label}-{n}" if n > 1 else label for n in range(1, len(taken) + 2))
    return next(each for each in numbered if each not in taken)


def _text(element: ElementTree.Element, name: str, longest: int) -> str:
    return element.findtext(name, "").strip()[:longest]
