"""Seeded synthetic signals whose events are at known times."""

import numpy as np
from scipy import signal


def clock(seconds, rate_hz):
    return np.arange(round(seconds * rate_hz)) / rate_hz


def noise(seconds, rate_hz, rms, seed=0, channels=None):
    count = round(seconds * rate_hz)
    return rms * np.random.default_rng(seed).standard_normal((count, channels) if channels else count)


def bumps(seconds, rate_hz, times, height, sigma_s):
    """A Gaussian at each time."""
    t = clock(seconds, rate_hz)
    wave = np.zeros(len(t))
    for at in times:
        near = slice(*np.searchsorted(t, (at - 6 * sigma_s, at + 6 * sigma_s)))
        wave[near] += height * np.exp(-0.5 * ((t[near] - at) / sigma_s) ** 2)
    return wave


def ecg(seconds, rate_hz, times, p=0.15, s=0.25, t=0.3, width_s=0.01, t_width_s=0.045):
    """In µV, with R waves of 1 mV. The P and T waves close in as the rate rises."""
    times = np.asarray(times)
    pace = min(1.1, np.sqrt(np.median(np.diff(times))))
    waves = [
        (-0.17 * pace, p, 0.022 * pace),
        (-2.5 * width_s, -0.1, width_s),
        (0, 1, width_s),
        (2.7 * width_s, -s, width_s),
        (0.28 * pace, t, t_width_s * pace),
    ]
    return sum(bumps(seconds, rate_hz, times + lag, 1000 * height, sigma) for lag, height, sigma in waves)


def bursts(seconds, rate_hz, spans, rest=5.0, active=100.0, seed=0):
    """EMG: noise that is louder in each span."""
    t = clock(seconds, rate_hz)
    on = np.any([(t >= start) & (t < stop) for start, stop in spans], axis=0)
    return noise(seconds, rate_hz, 1.0, seed) * np.where(on, active, rest)


def steps(seconds, rate_hz, moves):
    """EOG: a saccade of 50 ms for each (time, size)."""
    t = clock(seconds, rate_hz)
    return sum((size * np.clip((t - at) / 0.05 + 0.5, 0, 1) for at, size in moves), np.zeros(len(t)))


def unit(seconds, rate_hz, times, depth):
    """Action potentials: a sharp trough, then a slow hump."""
    trough = bumps(seconds, rate_hz, times, -depth, 0.00015)
    return trough + bumps(seconds, rate_hz, np.asarray(times) + 0.0006, 0.35 * depth, 0.0003)


def resampled(samples, from_hz, to_hz):
    return signal.resample_poly(samples, round(to_hz), round(from_hz), padtype="line")


BOTH_EYES, LEFT_WINKS, RIGHT_WINKS = [2, 3, 4, 5], [7, 9, 11, 13], [8, 10, 12, 14]
_ROUND = ["left", "right", "right", "left", "up", "down", "down", "up"]
LOOKS = [(2 + 1.5 * index, label) for index, label in enumerate(2 * _ROUND)]


def winking(rate_hz):
    """Left and right forehead channels. A third of each wink reaches the other side."""
    both, left, right = (bumps(16, rate_hz, at, 220, 0.06) for at in (BOTH_EYES, LEFT_WINKS, RIGHT_WINKS))
    pair = np.column_stack((both + left + right / 3, 0.85 * both + right + left / 3))
    return pair + noise(16, rate_hz, 10, channels=2)


def looking(rate_hz):
    """Horizontal and vertical EOG: out and back in each direction, with drift and two blinks."""
    horizontal, vertical = (
        steps(27, rate_hz, [(at, sizes[label]) for at, label in LOOKS if label in sizes])
        for sizes in ({"left": -150, "right": 150}, {"down": -100, "up": 100})
    )
    vertical += bumps(27, rate_hz, [4.2, 14.8], 300, 0.06)
    drift = 20 * clock(27, rate_hz)[:, None]
    return np.column_stack((horizontal, vertical)) + drift + noise(27, rate_hz, 8, channels=2)


def two_units(rate_hz, seconds=10):
    """Two cells at 14 and 7 times the noise, on a slow wave: the signal and each cell's spike times."""
    rng = np.random.default_rng(2)
    trains = [np.cumsum(0.003 + rng.exponential(1 / per_s, 40 * seconds)) + 0.02 for per_s in (12, 18)]
    trains = [train[train < seconds - 0.01] for train in trains]
    wave = sum(unit(seconds, rate_hz, train, depth) for train, depth in zip(trains, (140, 70), strict=True))
    return wave + noise(seconds, rate_hz, 10) + 200 * np.sin(2 * np.pi * 8 * clock(seconds, rate_hz)), trains
