"""Finding a stream by its name."""

from gateway.devices.registry import Registry
from schemas.base import is_name
from schemas.errors import invalid, one_of
from schemas.streams import Stream


def described_stream(registry: Registry, source: str) -> Stream | None:
    """None where its device has not connected yet, and so describes no stream."""
    device, _, name = source.partition("/")
    if not (is_name(device) and is_name(name)):
        raise invalid("stream", source, 'must be DEVICE/STREAM, such as "chest-1/exg"')
    streams = registry.find(device).facts.streams
    if streams is not None and name not in streams:
        raise invalid("stream", source, one_of(f"{device}/{each}" for each in streams))
    return streams[name] if streams else None
