"""Trains, halts and impedances as bytes."""

import struct
from typing import NamedTuple, Self

from node_agents.devices.penn.protocol import Malformed, unpack
from schemas.errors import Refused
from schemas.stimulation import Output, Train

_TOP_CODE = 63
OUTPUT = Output(
    type="current",
    channels=2,
    max_amplitude_ua=1000,
    amplitude_step_ua=1000 / _TOP_CODE,
    max_width_us=65_535,
    time_step_us=1,
    max_period_us=100e6,
    max_pulses=65_535,
    compliance_v=12,
    blocking_capacitor=True,
)
#: A deadline further off than this is taken for one that has passed, since the clock wraps.
LONGEST_WAIT_S = 60.0
#: The configuration: the low-impedance threshold in ohms.
CONFIGURATION = struct.Struct("<I")
#: Session and train number. It begins a train, and is all of a halt, an outcome query or a reply.
TICKET = struct.Struct("<II")
IMPEDANCES = struct.Struct("<II")
_ORDER = struct.Struct("<IIIHHHHHI")
_SECOND_CHANNEL, _ANODIC = 1 << 12, 1 << 13


class Waveform(NamedTuple):
    """A train in the device's own steps. A single-phase pulse has a return code and width of 0."""

    channel: int
    anodic: bool
    code: int
    return_code: int
    width_us: int
    return_width_us: int
    gap_us: int
    pulses: int
    period_us: int

    @property
    def pulse_us(self) -> int:
        return self.width_us + self.gap_us + self.return_width_us

    @classmethod
    def of(cls, train: Train) -> Self:
        """Raises `Refused` for a train that the device could only approximate."""
        if not train.phases:
            raise Refused("a train needs amplitude_ua and width_us")
        if train.pulses > 1 and train.rate_hz is None:
            raise Refused(f"{train.pulses} pulses need a rate_hz")
        step_ua, longest_us = OUTPUT.amplitude_step_ua, OUTPUT.max_width_us
        codes = [_steps("amplitude_ua", ua, step_ua, OUTPUT.max_amplitude_ua) for ua, _ in train.phases] + [0]
        widths = [_steps("width_us", us, 1, longest_us) for _, us in train.phases] + [0]
        gap_us = _steps("gap_us", train.gap_us, 1, longest_us) if widths[1] and train.gap_us else 0
        pulses = _steps("pulses", train.pulses, 1, OUTPUT.max_pulses)
        period_us = round(1e6 / train.rate_hz) if pulses > 1 and train.rate_hz else 0
        channel, anodic = _steps("channel", train.channel, 1, OUTPUT.channels), train.leading == "anodic"
        waveform = cls(channel, anodic, codes[0], codes[1], widths[0], widths[1], gap_us, pulses, period_us)
        if pulses > 1 and period_us < waveform.pulse_us:
            raise Refused(f"a pulse of {waveform.pulse_us} µs does not fit a period of {period_us} µs")
        return waveform


class Order(NamedTuple):
    """One train, to start at most once and before the node's clock reads `deadline_us`."""

    session: int
    number: int
    deadline_us: int
    waveform: Waveform

    def encode(self) -> bytes:
        wave = self.waveform
        drive = (
            wave.code | wave.return_code << 6 | _SECOND_CHANNEL * (wave.channel - 1) | _ANODIC * wave.anodic
        )
        return _ORDER.pack(*self[:3], drive, *wave[4:])

    @classmethod
    def decode(cls, body: bytes) -> Self:
        session, number, deadline_us, drive, width, back_width, gap, pulses, period = unpack(_ORDER, body)
        channel, anodic = 2 if drive & _SECOND_CHANNEL else 1, bool(drive & _ANODIC)
        code, back_code = drive & _TOP_CODE, drive >> 6 & _TOP_CODE
        wave = Waveform(channel, anodic, code, back_code, width, back_width, gap, pulses, period)
        if not (code and width and pulses) or (pulses > 1 and period < wave.pulse_us):
            raise Malformed(f"not a train: {wave}")
        return cls(session, number, deadline_us, wave)


def _steps(field: str, value: float, step: float, highest: float) -> int:
    steps = round(value / step)
    if not 1 <= steps <= round(highest / step) or abs(value / step - steps) > 0.01:
        raise Refused(f"{field} = {value:g}: must be a multiple of {step:g}, up to {highest:g}")
    return steps
