"""The analyzer's configuration words, streams and scales."""

import struct
from typing import get_args

from pydantic import ValidationError

from node_agents.devices.penn.analyzer.settings import (
    CHANNELS,
    HIGH_PASS_HZ,
    LOW_PASS_HZ,
    AnalyzerSettings,
    Mode,
    Polarity,
)
from node_agents.devices.penn.channels import label_of
from node_agents.devices.penn.frames import Framing
from node_agents.devices.penn.protocol import Malformed, unpack
from schemas.streams import Channel, Stream

BITS = 12
BLOCK = 512
#: The time features in the order in which they are sent, with their units.
FEATURES = {
    "line_length": "uV",
    "area": "uV",
    "energy": "uV²",
    "maximum": "uV",
    "minimum": "uV",
    "zero_crossings": "count",
}
_FULL_SCALE_UV = 1e6
_PLANNED_SPIKES_PER_S = 100
_CONFIGURATION = struct.Struct(f"<HBBHHHBB{3 * CHANNELS}B")
# From the paper: the battery, each amplifier, the CPU's current for each MHz, and the radio.
_BATTERY_MAH, _CHANNEL_MA, _MA_PER_MHZ, _RADIO_MA = 950, 0.38, 0.49, 7.0
# The paper gives no clock rate; this is the microcontroller's highest.
_CPU_MHZ = 66


def encode(settings: AnalyzerSettings) -> bytes:
    inputs: list[int] = []
    for number in range(1, CHANNELS + 1):
        high_pass, low_pass = settings.band_hz(number)
        inputs += settings.input(number).gain_db, HIGH_PASS_HZ.index(high_pass), LOW_PASS_HZ.index(low_pass)
    return _CONFIGURATION.pack(
        settings.sample_rate_hz,
        settings.channel_count,
        get_args(Mode).index(settings.mode),
        settings.measurements,
        settings.window_ms,
        settings.step_ms,
        round(10 * settings.threshold_sigma),
        get_args(Polarity).index(settings.polarity),
        *inputs,
    )


def decode(words: bytes) -> AnalyzerSettings:
    rate, count, mode, measurements, window, step, tenths, polarity, *inputs = unpack(_CONFIGURATION, words)
    try:
        channels = {
            str(at // 3 + 1): {
                "gain_db": inputs[at],
                "high_pass_hz": HIGH_PASS_HZ[inputs[at + 1]],
                "low_pass_hz": LOW_PASS_HZ[inputs[at + 2]],
            }
            for at in range(0, len(inputs), 3)
        }
        return AnalyzerSettings.model_validate(
            {
                "sample_rate_hz": rate,
                "channel_count": count,
                "mode": get_args(Mode)[mode],
                "measurements": measurements,
                "window_ms": window,
                "step_ms": step,
                "threshold_sigma": tenths / 10,
                "polarity": get_args(Polarity)[polarity],
                "channels": channels,
            }
        )
    except (IndexError, ValidationError):
        raise Malformed(f"not an analyzer's configuration: {words.hex()}") from None


def microvolts_per_count(settings: AnalyzerSettings) -> list[float]:
    gains = [10 ** (settings.input(number).gain_db / 20) for number in range(1, settings.channel_count + 1)]
    return [_FULL_SCALE_UV / (1 << (BITS - 1)) / gain for gain in gains]


def step_samples(settings: AnalyzerSettings) -> int:
    return max(1, round(settings.step_ms * settings.sample_rate_hz / 1000))


def framing(settings: AnalyzerSettings) -> Framing:
    rate_hz, count = settings.sample_rate_hz, settings.channel_count
    if settings.mode == "features":
        return Framing("features", rate_hz / step_samples(settings), count * len(FEATURES), "f32")
    if settings.mode == "spikes":
        # The node's clock in µs, the channel, the amplitude in counts, and the cluster.
        return Framing("spikes", count * _PLANNED_SPIKES_PER_S, 4, "i32", regular=False)
    if settings.mode == "compressed":
        return Framing("compressed", rate_hz / BLOCK, count * settings.measurements, "i24")
    return Framing("exg", rate_hz, count, "i12")


def stream(settings: AnalyzerSettings) -> Stream:
    rate_hz = framing(settings).rate_hz
    inputs = [
        Channel(label=label_of(settings.channels, number), type=settings.input(number).type, scale=scale)
        for number, scale in enumerate(microvolts_per_count(settings), 1)
    ]
    if settings.mode == "features":
        channels = [
            _part(each, name, unit=unit, type="feature", scale=1.0)
            for each in inputs
            for name, unit in FEATURES.items()
        ]
        return Stream(rate_hz=rate_hz, channels=tuple(channels), dtype="float32")
    if settings.mode == "spikes":
        columns = {"channel": "", "amplitude": "uV", "cluster": ""}
        channels = [Channel(label=label, unit=unit) for label, unit in columns.items()]
        return Stream(rate_hz=0, channels=tuple(channels), dtype="float32")
    if settings.mode == "compressed":
        numbers = range(1, settings.measurements + 1)
        channels = [_part(each, f"m{number}", type="compressed") for each in inputs for number in numbers]
        return Stream(rate_hz=rate_hz, channels=tuple(channels), dtype="int32")
    return Stream(rate_hz=rate_hz, channels=tuple(inputs), dtype="int16", bits=BITS)


def run_time_h(settings: AnalyzerSettings) -> float:
    return _BATTERY_MAH / (settings.channel_count * _CHANNEL_MA + _CPU_MHZ * _MA_PER_MHZ + _RADIO_MA)


def _part(channel: Channel, name: str, **changes: object) -> Channel:
    return channel.model_copy(update={"label": f"{channel.label[:240]}.{name}", **changes})
