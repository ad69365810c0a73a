"""The Heart Rate Measurement characteristic."""

import struct
from dataclasses import dataclass

TICKS_PER_S = 1024
_WIDE, _TOUCHING, _SENSES_CONTACT, _ENERGY, _INTERVALS = (1 << bit for bit in range(5))


@dataclass(frozen=True)
class Measurement:
    bpm: int
    #: None where the strap does not report it.
    contact: bool | None = None
    energy_kj: int | None = None
    #: Between beats, in 1/1024 s, oldest first.
    intervals: tuple[int, ...] = ()


def decode(data: bytes) -> Measurement:
    """Raises ValueError where the length does not fit the flags."""
    flags = data[0] if data else 0
    head = struct.Struct("<x" + ("H" if flags & _WIDE else "B") + ("H" if flags & _ENERGY else ""))
    rest = len(data) - head.size
    if rest < 0 or (flags & _INTERVALS and rest % 2):
        raise ValueError(f"a heart rate measurement with flags {flags:02x} cannot be {len(data)} bytes long")
    bpm, *energy = head.unpack_from(data)
    # Some straps pad their notifications, so bytes that no flag announces are passed over.
    intervals = struct.unpack_from(f"<{rest // 2}H", data, head.size) if flags & _INTERVALS else ()
    contact = bool(flags & _TOUCHING) if flags & _SENSES_CONTACT else None
    return Measurement(bpm, contact, energy[0] if energy else None, intervals)


def encode(measurement: Measurement) -> bytes:
    wide = measurement.bpm > 255
    words = [] if measurement.energy_kj is None else [measurement.energy_kj]
    flags = _WIDE * wide | _ENERGY * bool(words) | _INTERVALS * bool(measurement.intervals)
    if measurement.contact is not None:
        flags |= _SENSES_CONTACT | _TOUCHING * measurement.contact
    words += measurement.intervals
    return struct.pack(f"<B{'H' if wide else 'B'}{len(words)}H", flags, measurement.bpm, *words)


def cut_short(stray: bytes) -> bytes:
    """Stray bytes that no decoder can take for a measurement, which has no checksum."""
    return bytes([_WIDE | _ENERGY]) + stray[:3]
