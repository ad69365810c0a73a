"""Compressed sensing as the PennBMBI analyzer does it: 512 samples become 256, 128, 64 or 32 sums."""

import hashlib
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft, linalg, ndimage

from schemas.errors import invalid, one_of

N = 512
MEASUREMENT_COUNTS = (256, 128, 64, 32)

# A hash, not a generator, so that a device and the gateway agree whatever their version of numpy.
_SEED = b"bodybus compressed sensing 1"
_PASSES = 4
_FIRST_CORNER_BINS = 12
_SMOOTHING_BINS = 3.0


@cache
def measurement_matrix(m: int) -> NDArray[np.int8]:
    """Shaped (m, 512), of +1 and -1. The first row is all +1, so that the offset is known exactly."""
    if m not in MEASUREMENT_COUNTS:
        raise invalid("measurements", m, one_of(MEASUREMENT_COUNTS))
    bits = np.unpackbits(np.frombuffer(hashlib.shake_128(_SEED).digest(m * N // 8), dtype=np.uint8))
    matrix = np.where(bits, 1, -1).astype(np.int8).reshape(m, N)
    matrix[0] = 1
    matrix.flags.writeable = False
    return matrix


def encode(samples: ArrayLike, m: int) -> NDArray[Any]:
    """The `m` measurements of 512 samples, along axis 0. Integers give exact integers, 9 bits wider."""
    block = _checked("samples", samples, N)
    wide = np.int64 if block.dtype.kind in "iu" else np.float64
    return measurement_matrix(m).astype(wide) @ block.astype(wide)


def reconstruct(measurements: ArrayLike, m: int) -> NDArray[np.float64]:
    """512 samples that give these measurements, along axis 0."""
    matrix = measurement_matrix(m)
    sums = _checked("measurements", measurements, m).astype(np.float64)
    if sums.ndim == 2:
        return np.column_stack([reconstruct(column, m) for column in sums.T])
    offset = float(sums[0]) / N
    sums = sums[1:] - offset * matrix[1:].sum(axis=1)
    scale = float(np.abs(sums).max())
    if scale == 0:
        return np.full(N, offset)
    cosines = np.concatenate(([0.0], _likeliest_cosines(sums / scale, _cosine_matrix(m))))
    return np.asarray(fft.idct(cosines, norm="ortho") * scale + offset)


@cache
def _cosine_matrix(m: int) -> NDArray[np.float64]:
    """What each cosine but the constant adds to each measurement but the first."""
    return np.ascontiguousarray(fft.dct(measurement_matrix(m).astype(np.float64), norm="ortho")[1:, 1:])


def _likeliest_cosines(sums: NDArray[np.float64], matrix: NDArray[np.float64]) -> NDArray[np.float64]:
    """Reweighted least squares: each pass takes its weights from the smoothed spectrum of the last."""
    variances = 1 / (1 + (np.arange(1, N) / _FIRST_CORNER_BINS) ** 2)
    for passes_left in reversed(range(_PASSES)):
        weighted = matrix * np.sqrt(variances)
        lower = linalg.cholesky(weighted @ weighted.T, lower=True, check_finite=False)
        cosines: NDArray[np.float64] = variances * (linalg.cho_solve((lower, True), sums) @ matrix)
        if passes_left:
            known = np.square(linalg.solve_triangular(lower, weighted, lower=True, check_finite=False))
            power, share = ndimage.gaussian_filter1d([cosines**2, known.sum(axis=0)], _SMOOTHING_BINS)
            variances = power / share
            variances = variances / variances.max() + 1e-9
    return cosines


def _checked(field: str, values: ArrayLike, length: int) -> NDArray[Any]:
    array = np.asarray(values)
    if array.ndim not in (1, 2) or len(array) != length:
        raise invalid(field, f"shape {array.shape}", f"must hold {length} values for each channel")
    if not np.isfinite(array).all():
        raise invalid(field, None, "must be finite numbers")
    return array
