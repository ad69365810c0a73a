"""A channel's own value, sample by sample."""

import numpy as np

from biosignals.detectors.base import Detector, Floats, Output
from schemas.base import Model


class LevelSettings(Model):
    pass


class Level(Detector[LevelSettings]):
    Settings = LevelSettings

    @property
    def delay_s(self) -> float:
        return 0.0

    def _process(self, samples: Floats) -> Output:
        positions = np.arange(self.position, self.position + len(samples), dtype=np.float64)
        return Output(positions=positions, values=samples[:, 0])

    def _restart(self) -> None:
        """It holds nothing between samples."""
