"""Whether each channel is usable, judged from about a second of its samples."""

from functools import lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from biosignals.files.units import microvolts_per
from schemas.base import Report
from schemas.errors import Invalid
from schemas.streams import Channel, Stream

Floats = NDArray[np.float64]
Verdict = Literal["good", "railed", "flat", "mains", "noisy"]

#: Less than this cannot tell 50 Hz from 60 Hz.
SHORTEST_S = 0.5
_MAINS_HZ = (50, 60)
# A mains line has this many times the power of the frequencies beside it. Broad EMG has not.
_LINE_OVER_NEIGHBOURS = 10.0
_NEIGHBOURS_HZ = 12.0
_LEAD_OFF_HZ = 31.25
_RAIL = 0.99
_RAILED_SHARE = 0.05
_FLAT_UV = 0.1


class _Limits(NamedTuple):
    """In µV rms. `whole` catches movement; `noise` is in a band where the type has little of its own."""

    mains: float
    whole: float
    noise: float
    noise_band_hz: tuple[float, float]


_LIMITS = {
    "eeg": _Limits(50, 300, 50, (20, 100)),
    "eog": _Limits(75, 600, 75, (20, 100)),
    "ecg": _Limits(100, 1000, 100, (45, 100)),
    "emg": _Limits(100, 5000, 500, (2, 10)),
    "spikes": _Limits(200, 2000, 150, (300, 5000)),
}
_ANY_VOLTAGE = _Limits(200, np.inf, np.inf, (20, 100))


class ChannelQuality(Report):
    """The rms figures are in the channel's `unit`."""

    channel: int
    label: str
    unit: str
    verdict: Verdict
    rms: float = Field(description="Without the offset and drift")
    mains_hz: Literal[50, 60] | None = Field(None, description="Where a line stands out, however small")
    mains_rms: float = 0.0
    noise_rms: float = Field(0.0, description="In the type's noise band, without mains")
    railed_share: float = Field(0.0, description="Of the samples")


def assess(counts: NDArray[Any], stream: Stream) -> list[ChannelQuality]:
    """Judge consecutive samples, shaped (samples, channels). Only a voltage can be flat, mains or noisy.

    With under `SHORTEST_S` of samples, or no regular rate, the verdicts are railed, flat and good alone.
    """
    if counts.ndim != 2 or counts.shape[1] != len(stream.channels) or not len(counts):
        raise Invalid(f"counts are shaped {counts.shape}, and must be (samples, {len(stream.channels)})")
    # A value that is not finite counts as railed.
    railed = ~(
        np.abs(counts, dtype=np.float64) < (_RAIL * 2 ** (stream.bits - 1) - 1 if stream.bits else 1e30)
    )
    values = _detrended(np.where(np.abs(counts) < 1e30, counts, 0) * np.array(stream.layout["scale"]))
    rms, railed_share = values.std(axis=0), railed.mean(axis=0)
    long_enough = stream.rate_hz and len(values) >= max(SHORTEST_S * stream.rate_hz, 8)
    if long_enough:
        tones, fit = _impedance_tones(len(values), stream.rate_hz)
        values -= tones @ (fit @ values)
    bands = _bands(values, stream) if long_enough else np.zeros((3, len(rms)))
    figures = np.stack([rms, values.std(axis=0), *bands, railed_share], axis=1).tolist()
    return [_judge(n + 1, channel, figures[n]) for n, channel in enumerate(stream.channels)]


def _judge(number: int, channel: Channel, figures: list[float]) -> ChannelQuality:
    rms, whole, mains_hz, mains, noise, railed = figures
    limits, microvolts = _LIMITS.get(channel.type, _ANY_VOLTAGE), microvolts_per(channel.unit)
    verdict: Verdict = "good"
    if railed >= _RAILED_SHARE:
        verdict = "railed"
    elif microvolts is None:
        pass
    elif rms * microvolts < _FLAT_UV:
        verdict = "flat"
    elif mains * microvolts > limits.mains:
        verdict = "mains"
    elif noise * microvolts > limits.noise or whole * microvolts > limits.whole:
        verdict = "noisy"
    return ChannelQuality(
        channel=number,
        label=channel.label,
        unit=channel.unit,
        verdict=verdict,
        rms=_rounded(rms),
        mains_hz=50 if mains_hz == 50 else 60 if mains_hz else None,
        mains_rms=_rounded(mains),
        noise_rms=_rounded(noise),
        railed_share=_rounded(railed),
    )


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")


def _detrended(values: Floats) -> Floats:
    ramp = np.arange(len(values)) - (len(values) - 1) / 2
    values = values - values.mean(axis=0)
    level: Floats = values - np.outer(ramp, ramp @ values / (ramp @ ramp or 1))
    return level


@lru_cache(maxsize=16)
def _impedance_tones(count: int, rate_hz: float) -> tuple[Floats, Floats]:
    """The waves that an ADS1299 may drive to measure impedance, and the matrix that fits them.

    They are no fault of the electrode. Mains is fitted beside them, so that none of it is taken for them.
    """
    tones_hz = [hz for hz in (_LEAD_OFF_HZ, rate_hz / 4) if hz < rate_hz / 2 and hz not in _MAINS_HZ]
    angles = 2 * np.pi / rate_hz * np.outer(np.arange(count), [*tones_hz, *_MAINS_HZ])
    waves = np.stack([np.sin(angles), np.cos(angles)], axis=2).reshape(count, -1)
    wanted, weights = 2 * len(tones_hz), np.sqrt(_taper(count))
    return waves[:, :wanted], (np.linalg.pinv(waves * weights, rtol=1e-6) * weights.T)[:wanted]


@lru_cache(maxsize=16)
def _taper(count: int) -> Floats:
    """A Hann window, scaled so that the one-sided power spectrum sums to the mean square."""
    window = np.hanning(count)
    scaled: Floats = window[:, None] * np.sqrt(2 / (count * window @ window))
    return scaled


def _bands(values: Floats, stream: Stream) -> Floats:
    """Three rows: each channel's mains frequency or 0, the rms of that line, and the rms of its noise."""
    rate_hz, step_hz = stream.rate_hz, stream.rate_hz / len(values)
    power = np.abs(np.fft.rfft(values * _taper(len(values)), axis=0)) ** 2
    frequencies = np.arange(len(power)) * step_hz
    mains_hz, mains, noise = figures = np.zeros((3, values.shape[1]))
    width_hz = max(2 * step_hz, 1.0)
    is_noise = np.ones(len(power), bool)
    for hz in _MAINS_HZ:
        distance = np.abs(frequencies - hz)
        line, beside = distance <= width_hz, (distance > width_hz) & (distance <= _NEIGHBOURS_HZ)
        is_noise &= ~line & (np.abs(frequencies - 2 * hz) > width_hz)
        if hz < rate_hz / 2 and line.any() and beside.any():
            floor = np.median(power[beside], axis=0) * line.sum()
            excess = power[line].sum(axis=0) - floor
            stronger = (excess > _LINE_OVER_NEIGHBOURS * floor) & (excess > mains)
            mains_hz[stronger], mains[stronger] = hz, excess[stronger]
    bands = [_LIMITS.get(channel.type, _ANY_VOLTAGE).noise_band_hz for channel in stream.channels]
    for low_hz, high_hz in set(bands):
        columns = [band == (low_hz, high_hz) for band in bands]
        noise[columns] = power[is_noise & (frequencies >= low_hz) & (frequencies < high_hz)].sum(axis=0)[
            columns
        ]
    figures[1:] = np.sqrt(figures[1:])
    return figures
