"""What to measure in a stream: its features, and otherwise what its channels' types suggest."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from biosignals.loops.features import columns_of
from biosignals.summary.contact import DETECTOR_TYPES, Probe
from schemas.base import Json
from schemas.errors import Invalid
from schemas.rules import FeatureSpec
from schemas.streams import Stream

#: A `feature` is a detector whose value is only averaged.
KINDS = ("heart", "emg", "eeg", "accel", "feature")
#: By channel type: the kind of figures that it gives, and the detector that gives them.
_BY_TYPE = {
    "ecg": ("heart", "beats"),
    "emg": ("emg", "emg"),
    "eeg": ("eeg", "spectrum"),
    "accel": ("accel", "motion"),
}
#: Channels that hold a strap's own results, and need no detector.
STRAP_TYPES = ("rr", "heart_rate")


@dataclass(frozen=True)
class Source:
    name: str
    kind: str
    #: A detector's name, or one of `STRAP_TYPES`.
    method: str
    probes: tuple[Probe, ...]
    settings: Json = field(default_factory=dict)
    #: Whether the user named it in a feature, which puts it before the others of its kind.
    chosen: bool = False

    @property
    def columns(self) -> list[int]:
        return [column for column, _ in self.probes]


def sources_of(name: str, stream: Stream, features: Sequence[FeatureSpec], notes: list[str]) -> list[Source]:
    """`name` is DEVICE/STREAM, and `features` are those on it."""
    sources: dict[str, Source] = {}
    for feature in features:
        try:
            sources |= {source.name: source for source in _of_feature(name, stream, feature)}
        except Invalid as problem:
            notes.append(f"Feature {feature.name} is left out: {problem.detail}")
    taken = {source.kind for source in sources.values()}
    return [*sources.values(), *(source for source in _of_types(name, stream) if source.kind not in taken)]


def _of_feature(name: str, stream: Stream, feature: FeatureSpec) -> Iterator[Source]:
    columns, expected = columns_of(feature, stream), DETECTOR_TYPES.get(feature.detector)
    probes = tuple((column, expected or stream.channels[column].type) for column in columns)
    kind = _BY_TYPE[expected][0] if expected and expected != "eeg" else "feature"
    yield Source(feature.name, kind, feature.detector, probes, feature.settings, chosen=True)
    # Its band may be any, so its channels also give the five usual ones.
    for probe in probes if expected == "eeg" else ():
        yield Source(_channel_name(name, stream, probe[0]), "eeg", "spectrum", (probe,), chosen=True)


def _of_types(name: str, stream: Stream) -> Iterator[Source]:
    typed = [(column, channel.type) for column, channel in enumerate(stream.channels)]
    for column, channel_type in typed:
        probes = ((column, channel_type),)
        if channel_type == "heart_rate" or (channel_type == "rr" and not stream.rate_hz):
            yield Source(
                name if len(typed) == 1 else _channel_name(name, stream, column),
                "heart",
                channel_type,
                probes,
            )
        elif channel_type in ("ecg", "emg", "eeg"):
            yield Source(_channel_name(name, stream, column), *_BY_TYPE[channel_type], probes)
    if len(axes := [probe for probe in typed if probe[1] == "accel"]) >= 3:
        yield Source(name, *_BY_TYPE["accel"], tuple(axes[:3]))


def _channel_name(name: str, stream: Stream, column: int) -> str:
    label = stream.labels[column]
    return f"{name}/{label}" + (f"#{column + 1}" if stream.labels.count(label) > 1 else "")
