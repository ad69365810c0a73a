"""Thinning by minimum and maximum, so that spikes survive."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def extremes(values: NDArray[Any], size: int) -> NDArray[Any]:
    """Two rows for each `size` rows: each channel's least and greatest, in the order in which they came."""
    stretches = values.reshape(-1, size, values.shape[1])
    places = np.sort(np.stack([stretches.argmin(axis=1), stretches.argmax(axis=1)], axis=1), axis=1)
    return np.take_along_axis(stretches, places, axis=1).reshape(-1, values.shape[1])


def extreme_places(stretches: NDArray[Any], values: NDArray[Any]) -> NDArray[np.intp]:
    """Where the least and the greatest value of each stretch lie. `stretches` numbers them, rising."""
    order = np.lexsort((values, stretches))
    firsts = np.flatnonzero(np.diff(stretches, prepend=stretches[0] - 1))
    return np.unique(order[np.concatenate([firsts, firsts - 1])])
