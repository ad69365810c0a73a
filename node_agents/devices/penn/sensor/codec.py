"""The sensor node's configuration words, streams and scales."""

import struct

from pydantic import ValidationError

from node_agents.devices.penn.channels import label_of
from node_agents.devices.penn.frames import Framing
from node_agents.devices.penn.protocol import Malformed, unpack
from node_agents.devices.penn.sensor.settings import Input, SensorSettings
from schemas.streams import Channel, Stream

FULL_SCALE = 255
ACCEL_BITS = 10
COLDEST_C, STEP_C = 0.0, 0.2
_KEYS = ("sample_rate_hz", "accel_rate_hz", "accel_range_g", "temperature_rate_hz", "extension_channels")
_CONFIGURATION = struct.Struct("<HHBBB")
# Table III of the paper.
_BATTERY_MAH, _WORKING_MA, _TRANSMIT_MA = 110, 0.321, 7.0


def encode(settings: SensorSettings) -> bytes:
    return _CONFIGURATION.pack(*(getattr(settings, key) for key in _KEYS))


def decode(words: bytes) -> SensorSettings:
    try:
        return SensorSettings.model_validate(dict(zip(_KEYS, unpack(_CONFIGURATION, words), strict=True)))
    except ValidationError:
        raise Malformed(f"not a sensor's configuration: {words.hex()}") from None


def framings(settings: SensorSettings) -> list[Framing]:
    """In the order in which the node sends them: force drives rules, so it goes first."""
    every = [
        Framing("force", settings.sample_rate_hz, 1, "u8"),
        Framing("extension", settings.sample_rate_hz, settings.extension_channels, "u8"),
        Framing("accel", settings.accel_rate_hz, 3, "i16"),
        Framing("temperature", settings.temperature_rate_hz, 1, "u8"),
    ]
    return [framing for framing in every if framing.rate_hz and framing.channels]


def accel_step_g(settings: SensorSettings) -> float:
    return settings.accel_range_g / (1 << (ACCEL_BITS - 1))


def streams(settings: SensorSettings) -> dict[str, Stream]:
    inputs = [
        Channel(
            label=label_of(settings.channels, number),
            unit="FS",
            type=settings.channels.get(str(number), Input()).type,
            scale=1 / FULL_SCALE,
        )
        for number in range(1, settings.extension_channels + 2)
    ]
    channels = {
        "force": inputs[:1],
        "extension": inputs[1:],
        "accel": [
            Channel(label=axis, unit="g", type="accel", scale=accel_step_g(settings)) for axis in "xyz"
        ],
        "temperature": [
            Channel(label="temperature", unit="degC", type="temperature", scale=STEP_C, offset=COLDEST_C)
        ],
    }
    return {
        framing.stream: Stream(
            rate_hz=framing.rate_hz,
            channels=tuple(channels[framing.stream]),
            dtype="int16",
            bits=ACCEL_BITS if framing.stream == "accel" else None,
        )
        for framing in framings(settings)
    }


def run_time_h(settings: SensorSettings) -> float:
    """With the radio always at its transmit current: it listens whenever it does not send."""
    return _BATTERY_MAH / (_WORKING_MA + _TRANSMIT_MA)
