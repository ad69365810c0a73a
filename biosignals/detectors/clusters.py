"""Two-cluster sorting of spikes, as they come."""

from collections import deque

import numpy as np

from biosignals.detectors.base import Floats
from schemas.base import Json

_KEPT = 256
_REFIT_EVERY = 16


class TwoClusters:
    """Two-means on the latest spikes' maximum and minimum. Cluster 1 is the one with the larger spikes."""

    def __init__(self) -> None:
        self._points: deque[tuple[float, float]] = deque(maxlen=_KEPT)
        self._centres = np.zeros((2, 2))
        self._counts = [0, 0]
        self._separation: float | None = None

    def assign(self, maximum: float, minimum: float) -> int:
        self._points.append((maximum, minimum))
        seen = sum(self._counts)
        if seen < 2 * _REFIT_EVERY or seen % _REFIT_EVERY == 0:
            self._fit(np.array(self._points))
        index = int(np.square(self._centres - (maximum, minimum)).sum(axis=1).argmin())
        self._counts[index] += 1
        return index + 1

    def summary(self) -> Json:
        clusters = [
            {"cluster": index + 1, "spikes": count, "maximum": float(centre[0]), "minimum": float(centre[1])}
            for index, (count, centre) in enumerate(zip(self._counts, self._centres, strict=True))
            if count
        ]
        return {"clusters": clusters, "separation": self._separation}

    def _fit(self, points: Floats) -> None:
        sizes = points[:, 0] - points[:, 1]
        # One artefact would otherwise take a cluster for itself.
        points = points[sizes <= 3 * np.quantile(sizes, 0.9, method="lower")]
        centred = points - points.mean(axis=0)
        side = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1] > 0
        centres = np.array([points.mean(axis=0)] * 2)
        for _ in range(10):
            if side.all() or not side.any():
                break
            centres = np.array([points[~side].mean(axis=0), points[side].mean(axis=0)])
            axis = centres[1] - centres[0]
            before, side = side, (points - centres.mean(axis=0)) @ axis > 0
            if np.array_equal(before, side):
                spread = float(((points - centres[side.astype(int)]) @ axis).std())
                self._separation = float(axis @ axis) / spread if len(points) > 4 and spread else None
                break
        self._centres = centres[np.argsort(centres[:, 1] - centres[:, 0])]
