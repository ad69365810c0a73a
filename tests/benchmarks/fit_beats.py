"""Fit the beat detector's network: `python -m tests.benchmarks.fit_beats`. It rewrites the weights.

With `--held-out` it writes nothing: it fits without each third of the people in turn, and scores on them.
"""

import json
import sys
import warnings

import numpy as np
from scipy import signal
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPClassifier

from biosignals.detectors import qrs_judge
from biosignals.detectors.beats import Beats, BeatsSettings
from biosignals.detectors.hopped import join
from tests.support import detecting
from tests.support import detector_signals as signals

SOURCE_HZ = 360
CLIP_S = 30
CLIPS_PER_ROUND = (200, 700, 1200, 1200)
HIDDEN = (48, 24)
FOLDS = (("100", "108", "208"), ("105", "119", "217"), ("203", "212", "118"))


class Pupil(Beats):
    """Decides with `layers`, or by the labels where there are none yet, and keeps what it was asked."""

    def __init__(self, rate_hz, layers, truth=()):
        super().__init__(BeatsSettings(), rate_hz, ["mV"])
        self.layers, self.truth, self.asked = layers, np.array([*truth, -9.0]), []

    def _weigh(self, features, time_s):
        distance = np.abs(self.truth - time_s).min()
        taken = abs(self.truth[np.abs(self.truth - time_s).argmin()] - self._memory.last_beat_s) < 0.075
        if not 0.075 < distance < 0.11:
            self.asked.append((features, distance <= 0.075 and not taken))
        if self.layers is None:
            return (1 if distance <= 0.075 else -1) * (1 + len(self.asked) % 5)
        return qrs_judge.log_odds(self.layers, features)


def leads(people):
    names = [name for name in detecting.names("ecg/*") if "mitdb" in name or "e24" in name]
    chosen = [name for name in names if name.split("_")[1][:3] in people]
    return [detecting.load(name, (0, 1)) for name in chosen]


def motion_noise():
    """Electrode motion alone, as the difference of two mixtures, and backwards so that no test repeats it."""
    loud, quiet = (detecting.load(f"ecg/nstdb_118e{db}_480s.edf", (0, 1)) for db in ("06", "24"))
    start, stop = (round(SOURCE_HZ * at) for at in loud.spans("noise")[0])
    return [noise[::-1] / noise.std() for noise in (loud.samples - quiet.samples)[start:stop].T]


def stretch(rng, wave, speed, rate_hz):
    """A random clip at another speed and rate, and the source's time at its start."""
    start = rng.uniform(0, len(wave) / SOURCE_HZ - CLIP_S * speed)
    part = wave[round(start * SOURCE_HZ) :][: round((CLIP_S * speed + 1) * SOURCE_HZ)]
    if rate_hz < SOURCE_HZ * speed:
        part = signal.sosfiltfilt(signal.butter(4, 0.4 * rate_hz / speed, fs=SOURCE_HZ, output="sos"), part)
    return np.interp(signals.clock(CLIP_S, rate_hz) * speed * SOURCE_HZ, np.arange(len(part)), part), start


def invented(rng, rate_hz):
    """Rates and waves that the recordings lack, with early beats and pauses."""
    interval = 60 / np.exp(rng.uniform(np.log(28), np.log(240)))
    intervals = interval * np.exp(rng.choice([0, 0.02, 0.06, 0.2]) * rng.standard_normal(200))
    intervals *= np.exp(rng.choice([0, 0.3]) * np.sin(np.arange(200) / 8))
    intervals *= rng.choice([1, 0.65, 2, 5], 200, p=[0.96, 0.02, 0.015, 0.005])
    times = np.cumsum(np.maximum(intervals, 0.23)) - rng.uniform(0, 2)
    p, s, t = rng.uniform((0, 0, -0.5), (0.3, 1.0, 1.1)) * (rng.random() > 0.1)
    width_s = rng.uniform(0.006, 0.02)
    wave = signals.ecg(CLIP_S, rate_hz, times, p, s, t, width_s, rng.uniform(0.035, 0.07))
    if rng.random() < 0.3:
        wave += signals.bumps(
            CLIP_S,
            rate_hz,
            times - rng.uniform(0.14, 0.22),
            rng.uniform(-300, 400),
            rng.uniform(0.012, 0.025),
        ) * (interval > 0.6)
    if rng.random() < 0.4 and interval > 0.5:
        # Ventricular beats: another shape and size, in place of some of the usual ones.
        chosen = np.flatnonzero(rng.random(200) < rng.choice([0.05, 0.3]))
        early = times[chosen] - rng.uniform(0, 0.35) * interval
        shape = (0, rng.uniform(0, 1.2), rng.uniform(-0.6, 0), rng.uniform(0.012, 0.028), 0.06)
        usual = np.delete(times, chosen)
        wave = signals.ecg(CLIP_S, rate_hz, usual, p, s, t, width_s)
        if len(early) > 1:
            wave += rng.choice([-1, 1]) * rng.uniform(0.6, 2.5) * signals.ecg(CLIP_S, rate_hz, early, *shape)
            usual = np.sort(np.concatenate((usual, early)))
        times = usual
    return wave / 1000, times


def heartless(rng, rate_hz):
    """What a loose electrode gives: hum, a slow wave and drifting noise."""
    t = signals.clock(CLIP_S, rate_hz)
    hiss = rng.standard_normal(len(t))
    parts = [
        np.sin(2 * np.pi * rng.choice([50, 60]) * rng.uniform(0.998, 1.002) * t),
        np.sin(2 * np.pi * np.exp(rng.uniform(-1, 3.5)) * t),
        signal.lfilter([1], [1, -rng.uniform(0.8, 1)], hiss) / 10,
        hiss[::-1] / 10,
    ]
    return sum(part * 10 ** rng.uniform(-3, 0) * (rng.random() < 0.7) for part in parts)


def clip(rng, recordings, noises):
    rate_hz = int(rng.choice([125, 130, 200, 250, 360]))
    t, kind = signals.clock(CLIP_S, rate_hz), rng.random()
    if kind > 0.95:
        return heartless(rng, rate_hz), rate_hz, []
    if kind < 0.68:
        recording = recordings[rng.integers(len(recordings))]
        speed = rng.choice([1.0, rng.uniform(0.7, 1.4), rng.uniform(1.4, 2.2)])
        # A mixture of two leads is the view from another direction, which may turn as the body moves.
        angle = rng.choice([0, rng.uniform(0, np.pi)])
        angle += rng.choice([0, 0, 0.5]) * np.sin(np.arange(len(recording.samples)) / rng.uniform(200, 2000))
        first, second = (recording.samples - np.median(recording.samples, axis=0)).T
        wave, start = stretch(rng, np.cos(angle) * first + np.sin(angle) * second, speed, rate_hz)
        times = (recording.times("beat") - start) / speed
    else:
        speed = 1.0
        wave, times = invented(rng, rate_hz)
    size = np.median(np.ptp(wave.reshape(CLIP_S // 2, -1), axis=1))
    wave = (wave - np.median(wave)) * (1 + rng.uniform(0, 0.3) * np.sin(rng.uniform(1, 2) * t))
    if rng.random() < 0.2:
        wave = wave * np.interp(t - rng.uniform(5, 20), (0, 0.5), (1, np.exp(rng.uniform(-2, 1.5))))
    if rng.random() < 0.1:
        off = rng.choice([-1, rng.uniform(5, 25)])
        side = rng.choice([-1, 1]) if off > 0 else 1
        wave, times = wave * np.clip(side * (off - t) * 5, 0, 1), times[side * (off - times) > 0.03]
    if rng.random() < 0.5 and wave.any():
        motion, _ = stretch(rng, noises[rng.integers(len(noises))], speed * rng.uniform(0.8, 1.3), rate_hz)
        begins = np.clip(t - rng.uniform(-10, 15), 0, 1)
        wave = wave + rng.choice([-1, 1]) * size * rng.uniform(0.05, 0.75) * (motion - motion.mean()) * begins
    hiss = size * np.exp(rng.uniform(np.log(0.002), np.log(0.1))) * rng.standard_normal(len(t))
    wave = wave + hiss * (rng.random() > 0.15) * (
        1 + rng.choice([0, 0, 2]) * (np.sin(t + rng.uniform(0, 6)) > 0.6)
    )
    return wave + heartless(rng, rate_hz) * size * rng.choice([0, 0, 0.15]), rate_hz, times


def lessons(rng, layers, recordings, noises):
    wave, rate_hz, times = clip(rng, recordings, noises)
    pupil = Pupil(rate_hz, layers, times)
    for piece in np.array_split(wave[:, None], rng.choice([1, 1, 1, 7])):
        lost = rng.integers(1, rate_hz) if pupil.position else 0
        pupil.skip(int(lost))
        pupil.process(piece[lost:])
    return pupil.asked


def fit(people):
    """Each round learns from the states that the last round's own decisions led to."""
    rng, recordings, noises = np.random.default_rng(0), leads(people), motion_noise()
    layers, asked = None, []
    for number, clips in enumerate(CLIPS_PER_ROUND):
        asked = asked if number > 1 else []
        asked += [lesson for _ in range(clips) for lesson in lessons(rng, layers, recordings, noises)]
        features, labels = (np.array(column, dtype=np.float32) for column in zip(*asked, strict=True))
        mean, spread = features.mean(axis=0), features.std(axis=0) + 1e-6
        network = MLPClassifier(HIDDEN, alpha=0.03, batch_size=512, max_iter=30, random_state=0)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            network.fit((features - mean) / spread, labels)
        layers = list(zip(network.coefs_, network.intercepts_, strict=True))
        layers[0] = (layers[0][0] / spread[:, None], layers[0][1] - (mean / spread) @ layers[0][0])
    return [
        (np.round(weights.astype(float), 4), np.round(biases.astype(float), 4)) for weights, biases in layers
    ]


def held_out():
    totals = {}
    for fold in FOLDS:
        layers = fit([person for other in FOLDS if other != fold for person in other])
        for name in detecting.names("ecg/*"):
            if name.split("_")[1][:3] not in fold:
                continue
            for variant, (wave, rate_hz, truth) in detecting.ecg_variants(name).items():
                pupil = Pupil(rate_hz, layers)
                found = detecting.event_times(join([pupil.process(wave[:, None]), pupil.finish()]), rate_hz)
                counts = detecting.score(found, truth, 0.15)
                totals[name[4:9], variant] = totals.get((name[4:9], variant), 0) + counts
                print(f"{name:28} {variant:12} hits, false, misses: {counts}", flush=True)
    for (source, variant), counts in totals.items():
        print(f"{source} {variant:12} F1 {detecting.f1(counts):.4f}")


def main():
    if "--held-out" in sys.argv:
        held_out()
        return
    layers = fit([person for fold in FOLDS for person in fold])
    plain = [{"weights": weights.tolist(), "biases": biases.tolist()} for weights, biases in layers]
    qrs_judge.WEIGHTS.write_text(json.dumps(plain, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    main()
