"""From the lead-off tone in a board's samples to each electrode's impedance. No I/O."""

import cmath
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from biosignals.impedance import tone_amplitude, verdict
from node_agents.devices.openbci.codec import FULL_SCALE, microvolts_per_count
from node_agents.devices.openbci.commands import LEAD_OFF_AMPERES, SERIES_OHMS
from node_agents.devices.openbci.decoder import Samples
from node_agents.devices.openbci.settings import Settings
from node_agents.emulation.electrodes import mean_impedance
from schemas.base import Json
from schemas.errors import Invalid, Refused

_GRADED_AT_HZ = 50.0
# Under this, a tone shares its band with the QRS complex, and is far enough from mains for short pieces.
_QRS_BAND_HZ = 40.0
_PIECE_CYCLES = 5
_DIFFERENCES = 2
_RAILED_SHARE = 0.05
# Even a shorted electrode leaves the series resistor, so there is no tone at all under half of its share.
_LEAST_UV = LEAD_OFF_AMPERES * SERIES_OHMS * 1e6 / 2


@dataclass(frozen=True)
class Capture:
    blocks: Sequence[Samples]
    modulus: int
    rate_hz: float
    tone_hz: float
    #: Converter samples in each of these, whose mean weakens the tone.
    averaged: int = 1

    def counts(self) -> NDArray[np.float64]:
        """With NaN for lost samples. A whole wrap of the counter is whole cycles, so it keeps the phase."""
        counters = np.concatenate([block.counters for block in self.blocks])
        rows = np.concatenate([[0], np.cumsum((np.diff(counters) - 1) % self.modulus + 1)])
        counts = np.full((rows[-1] + 1, self.blocks[0].counts.shape[1]), np.nan)
        counts[rows] = np.concatenate([block.counts for block in self.blocks])
        return counts


def electrode_ohms(peak_uv: float, phase: float = 0.0) -> float:
    """Take the board's series resistor from the whole, for an electrode of this phase in radians."""
    whole = peak_uv / 1e6 / LEAD_OFF_AMPERES
    across = SERIES_OHMS * math.sin(phase)
    return max(0.0, math.sqrt(max(0.0, whole**2 - across**2)) - SERIES_OHMS * math.cos(phase))


def report(capture: Capture, settings: Settings, channels: Sequence[int], dry: bool) -> Json:
    """With `dry`, phase and slope are those of the ear EEG paper's mean electrode; else a resistor's."""
    counts = capture.counts()
    amplitudes = _amplitudes(counts, capture.rate_hz, capture.tone_hz)
    if capture.averaged == 2:
        amplitudes = amplitudes / math.cos(math.pi * capture.tone_hz / (2 * capture.rate_hz))
    shape = mean_impedance(capture.tone_hz) / abs(mean_impedance(_GRADED_AT_HZ)) if dry else 1 + 0j
    rows = []
    for number in channels:
        channel = settings.channels[str(number)]
        railed = bool(np.mean(np.abs(counts[:, number - 1]) >= FULL_SCALE) > _RAILED_SHARE)
        peak_uv = float(FULL_SCALE if railed else amplitudes[number - 1]) * microvolts_per_count(channel.gain)
        if peak_uv < _LEAST_UV:
            raise Refused(f"channel {number} carries no tone at {capture.tone_hz:g} Hz: no current is driven")
        measured = electrode_ohms(peak_uv, cmath.phase(shape))
        ohms = round(measured / abs(shape))
        rows.append(
            {
                "channel": number,
                "label": channel.label,
                "ohms": ohms,
                "verdict": verdict(ohms),
                "ohms_at_tone": round(measured),
                "railed": railed,
            }
        )
    return {"tone_hz": capture.tone_hz, "channels": rows}


def _amplitudes(counts: NDArray[np.float64], rate_hz: float, tone_hz: float) -> NDArray[np.float64]:
    # A lost sample spreads a large, slow signal over every frequency, so differences remove that first.
    counts = (
        np.diff(counts, _DIFFERENCES, axis=0) / (2 * math.sin(math.pi * tone_hz / rate_hz)) ** _DIFFERENCES
    )
    pieces = []
    if tone_hz < _QRS_BAND_HZ:
        # The median of short pieces passes over the few that hold a heartbeat.
        size = round(_PIECE_CYCLES * rate_hz / tone_hz)
        for first in range(0, len(counts) - size + 1, size // 4):
            with suppress(Invalid):  # Too much of this piece was lost.
                pieces.append(tone_amplitude(counts[first : first + size], rate_hz, tone_hz))
    amplitudes: NDArray[np.float64] = np.median(pieces or [tone_amplitude(counts, rate_hz, tone_hz)], axis=0)
    return amplitudes
