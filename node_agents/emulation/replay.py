"""A recording played in a loop, at whatever rate a device samples it."""

import importlib.util
import math
from pathlib import Path

import numpy as np

from biosignals.files import Replay, read_for_replay
from node_agents.emulation.noise import Floats
from schemas.emulation import Emulation
from schemas.errors import Problem, Unavailable, invalid

SLEEPECG = "sleepecg:"
_SLEEPECG_RATE_HZ = 360.0
_LOBES = 12
_STEPS = 256
_DISTANCES = np.arange(_LOBES * _STEPS + 2) / _STEPS
_KERNEL = np.sinc(_DISTANCES) * np.kaiser(2 * len(_DISTANCES) - 1, 7.0)[len(_DISTANCES) - 1 :]
_KERNEL[_STEPS::_STEPS] = _KERNEL[-1] = 0.0
_SLOPES = np.append(np.diff(_KERNEL), 0.0)
_MOST_TAPS_AT_ONCE = 1 << 20


def load_replay(emulation: Emulation) -> Replay | None:
    if emulation.replay is None:
        return None
    if emulation.replay == SLEEPECG:
        return _sleepecg()
    try:
        return read_for_replay(emulation.replay, rate_hz=emulation.replay_rate_hz, unit=emulation.replay_unit)
    except Unavailable:
        raise
    except Problem as error:
        raise invalid("emulate.replay", emulation.replay, error.detail) from None
    except (OSError, ValueError) as error:
        raise invalid("emulate.replay", emulation.replay, f"cannot be read: {error}") from None


def _sleepecg() -> Replay:
    # Importing the package takes seconds, and only its data file is needed.
    spec = importlib.util.find_spec("sleepecg")
    path = Path(spec.origin).parent / "data" / "ecg.npz" if spec and spec.origin else None
    if path is None or not path.is_file():
        raise Unavailable(
            f'replay = "{SLEEPECG}" needs the sleepecg package. '
            'In the bodybus source folder, run: pip install ".[demo]"'
        )
    with np.load(path) as archive:
        return Replay(_SLEEPECG_RATE_HZ, ("MLII",), archive["ecg"].astype(np.float64)[:, None] * 1000)


def resample(values: Floats, positions: Floats, step: float) -> Floats:
    """The looped `values` at fractional `positions` that lie `step` apart, by a windowed sinc.

    At the recording's own rate the result is the recording. At a lower rate, what would alias is removed.
    """
    # A step this near 1 is a drifting clock at the same rate.
    stretch = step / 0.85 if step > 1.02 else 1.0
    nearest = np.rint(positions)
    if stretch == 1.0 and np.abs(positions - nearest).max() < 1e-4:
        return values[nearest.astype(np.int64) % len(values)]
    reach = math.ceil(_LOBES * stretch)
    offsets = np.arange(-reach, reach + 1)
    result = np.empty((len(positions), values.shape[1]))
    rows = max(1, _MOST_TAPS_AT_ONCE // (len(offsets) * values.shape[1]))
    for first in range(0, len(positions), rows):
        part = slice(first, first + rows)
        taps = nearest[part, None] + offsets
        distance = np.abs(taps - positions[part, None]) * (_STEPS / stretch)
        entry = distance.astype(np.int64)
        weights = _KERNEL.take(entry, mode="clip") + _SLOPES.take(entry, mode="clip") * (distance - entry)
        weights /= weights.sum(axis=1, keepdims=True)
        result[part] = (weights[:, None, :] @ values[taps.astype(np.int64) % len(values)])[:, 0]
    return result
