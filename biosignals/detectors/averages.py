"""Averages of epochs, and the tests that say whether one holds a response."""

from collections import deque

import numpy as np

from biosignals.detectors.base import Floats

_PERMUTATIONS = 1999
_KEPT_NUMBERS = 1 << 20
_MOST_KEPT = 1000


class Average:
    """The mean of every epoch. The latest are kept whole, for the running average and the tests."""

    def __init__(self, length: int, running_epochs: int) -> None:
        self.count = self.rejected = 0
        self.kept: deque[Floats] = deque(maxlen=max(2, min(_MOST_KEPT, _KEPT_NUMBERS // length)))
        self._running: deque[Floats] = deque()
        self._running_epochs = running_epochs
        self._total, self._squares = np.zeros(length), np.zeros(length)
        #: The running sums of the odd and of the even epochs.
        self.halves = np.zeros((2, length))

    def add(self, epoch: Floats) -> None:
        self.halves[self.count % 2] += epoch
        self._running.append(epoch)
        if len(self._running) > self._running_epochs:
            self.halves[(self.count - self._running_epochs) % 2] -= self._running.popleft()
        self.count += 1
        self.kept.append(epoch)
        self._total += epoch
        self._squares += epoch**2

    def mean(self) -> Floats:
        return self._total / self.count

    def standard_error(self) -> Floats:
        variance = np.maximum(self._squares - self._total**2 / self.count, 0) / max(1, self.count - 1)
        return np.asarray(np.sqrt(variance / self.count))


def correlation(first: Floats, second: Floats) -> float:
    """Pearson's, or 0 where one is flat."""
    first, second = first - first.mean(), second - second.mean()
    scale = float(np.sqrt((first @ first) * (second @ second)))
    return float(first @ second) / scale if scale > 0 else 0.0


def response_p_value(epochs: Floats, template: Floats | None = None) -> float:
    """How often random signs give an average as strong: in power, or along the template if there is one."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PERMUTATIONS + 1, len(epochs)))
    signs[0] = 1
    if template is None:
        return _share_reaching_first(np.square(signs @ epochs).sum(axis=1))
    return _share_reaching_first(signs @ (epochs @ (template - template.mean())))


def difference_p_value(first: Floats, second: Floats) -> float:
    """How often shuffled labels give two averages as far apart."""
    weights = np.concatenate((np.full(len(first), 1 / len(first)), np.full(len(second), -1 / len(second))))
    shuffled = np.random.default_rng(0).permuted(np.tile(weights, (_PERMUTATIONS + 1, 1)), axis=1)
    shuffled[0] = weights
    return _share_reaching_first(np.square(shuffled @ np.vstack((first, second))).sum(axis=1))


def _share_reaching_first(statistics: Floats) -> float:
    return float(np.mean(statistics >= statistics[0] - 1e-9 * abs(statistics[0])))
