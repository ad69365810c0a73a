"""Finding what a stream's or a feature's name stands for."""

from collections.abc import Iterable, Iterator, Mapping

from gateway.devices.registry import Registry
from schemas.base import is_name
from schemas.errors import invalid, one_of
from schemas.rules import FeatureSpec
from schemas.streams import Stream

#: A room's heart rates can be watched without bringing all its ECG to the gateway.
_PASSED_ON_WHOLE = ("beats",)


def described_stream(registry: Registry, source: str) -> Stream | None:
    """None where its device has not connected yet, and so describes no stream."""
    device, _, name = source.partition("/")
    if not (is_name(device) and is_name(name)):
        raise invalid("stream", source, 'must be DEVICE/STREAM, such as "chest-1/exg"')
    streams = registry.find(device).facts.streams
    if streams is not None and name not in streams:
        raise invalid("stream", source, one_of(f"{device}/{each}" for each in streams))
    return streams[name] if streams else None


def devices_of(sources: Iterable[str], features: Mapping[str, FeatureSpec]) -> Iterator[str]:
    """The devices whose every sample a worker must pass on, for these streams and features."""
    for source in sources:
        if "/" in source:
            yield source.partition("/")[0]
        elif (spec := features.get(source)) and spec.detector not in _PASSED_ON_WHOLE:
            yield spec.device
