"""What the emulated analyzer does to its inputs: amplifier, converter, and the mode's processing.

It imports scipy, so it is loaded in a thread when an emulator is switched on.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from biosignals import compressed
from biosignals.detectors.base import Floats
from biosignals.detectors.spikes import Spikes, SpikesSettings
from biosignals.detectors.time_features import TimeFeatures, TimeFeaturesSettings
from biosignals.filters import band_pass
from node_agents.devices.penn.analyzer import codec
from node_agents.devices.penn.analyzer.settings import AnalyzerSettings

_TOP = 1 << (codec.BITS - 1)


class FrontEnd:
    def __init__(self, settings: AnalyzerSettings) -> None:
        self.scales = np.array(codec.microvolts_per_count(settings))
        bands = [settings.band_hz(number) for number in range(1, settings.channel_count + 1)]
        self._filters = [
            (np.flatnonzero([each == band for each in bands]), band_pass(*band, settings.sample_rate_hz, 1))
            for band in dict.fromkeys(bands)
        ]

    def convert(self, microvolts: Floats) -> NDArray[np.int16]:
        passed = np.empty((len(microvolts), len(self.scales)))
        for columns, band in self._filters:
            passed[:, columns] = band(microvolts[:, columns])
        passed /= self.scales
        return passed.round().clip(-_TOP, _TOP - 1).astype(np.int16)


class FeatureExtractor:
    def __init__(self, settings: AnalyzerSettings) -> None:
        rate_hz = settings.sample_rate_hz
        windows = TimeFeaturesSettings(
            window_s=settings.window_ms / 1000, step_s=codec.step_samples(settings) / rate_hz
        )
        self._detectors = [TimeFeatures(windows, rate_hz, ["uV"]) for _ in range(settings.channel_count)]

    def process(self, microvolts: Floats) -> NDArray[np.float32]:
        """A row for each window that ended: every feature of channel 1, then of channel 2."""
        outputs = [each.process(microvolts[:, [at]]) for at, each in enumerate(self._detectors)]
        columns = [output.extras.get(name, np.empty(0)) for output in outputs for name in codec.FEATURES]
        return np.column_stack(columns).astype(np.float32)


class SpikeFinder:
    def __init__(self, settings: AnalyzerSettings) -> None:
        wanted = SpikesSettings(threshold_sigma=settings.threshold_sigma, polarity=settings.polarity)
        self._detectors = [
            Spikes(wanted, settings.sample_rate_hz, ["count"]) for _ in range(settings.channel_count)
        ]

    def process(self, counts: NDArray[Any]) -> list[tuple[float, int, int, int]]:
        """Each spike's position since the start, channel, amplitude in counts and cluster; oldest first."""
        samples = counts.astype(np.float64)
        return sorted(
            (event.position, at + 1, round(event.details["amplitude"]), event.details["cluster"])
            for at, detector in enumerate(self._detectors)
            for event in detector.process(samples[:, [at]]).events
        )


def measure(counts: NDArray[Any], measurements: int) -> NDArray[np.int32]:
    """A row for each block of 512 samples: every measurement of channel 1, then of channel 2."""
    blocks = counts.reshape(-1, compressed.N, counts.shape[1])
    return np.array([compressed.encode(block, measurements).T.ravel() for block in blocks], np.int32)
