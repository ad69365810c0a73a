"""Run detectors over arrays and reference recordings, and score what they find."""

import csv
import json
from dataclasses import dataclass
from functools import cache

import edfio
import numpy as np

from biosignals import compressed
from biosignals.detectors.hopped import join
from biosignals.detectors.registry import make_detector
from tests.support import needs
from tests.support.detector_signals import resampled


@dataclass(frozen=True)
class Recording:
    samples: np.ndarray
    rate_hz: float
    unit: str
    #: Each is (onset_s, duration_s, label).
    labels: tuple

    def times(self, prefix):
        return np.array([onset for onset, _, label in self.labels if label.startswith(prefix)])

    def spans(self, name):
        return [(onset, onset + duration) for onset, duration, label in self.labels if label == name]


def names(pattern):
    root = needs.data()
    return sorted(path.relative_to(root).as_posix() for path in root.glob(pattern) if path.suffix != ".csv")


@cache
def reference(name):
    return json.loads(needs.data("reference.json").read_text())["recordings"][name]["reference"]


def load(name, channels=(0,)):
    path = needs.data(name)
    signals = (edfio.read_bdf if path.suffix == ".bdf" else edfio.read_edf)(path).signals
    labels = [signal.label for signal in signals]
    chosen = [signals[labels.index(channel) if isinstance(channel, str) else channel] for channel in channels]
    with path.with_suffix(".events.csv").open() as file:
        rows = tuple((float(r["onset_s"]), float(r["duration_s"]), r["label"]) for r in csv.DictReader(file))
    samples = np.column_stack([signal.data for signal in chosen])
    return Recording(samples, chosen[0].sampling_frequency, chosen[0].physical_dimension, rows)


def run(name, samples, rate_hz, unit="µV", marks=(), **settings):
    """The whole output and the summary. Each mark is (onset_s, duration_s, label)."""
    samples = samples.reshape(len(samples), -1)
    detector = make_detector(name, settings, rate_hz, [unit] * samples.shape[1])
    for onset, duration, label in marks:
        detector.mark(onset * rate_hz, label, duration)
    return join([detector.process(samples), detector.finish()]), detector.summary()


def event_times(output, rate_hz, label=None):
    return np.array([event.position / rate_hz for event in output.events if label in (None, event.label)])


def detect(name, recording, label=None, **settings):
    output, _ = run(name, recording.samples, recording.rate_hz, recording.unit, **settings)
    return event_times(output, recording.rate_hz, label)


def score(found, truth, tolerance_s, uncertain=()):
    """Hits, false ones and misses, matched one to one. A stray in an uncertain span is not counted."""
    truth = sorted(truth)
    hits = false = index = 0
    for time in sorted(found):
        while index < len(truth) and truth[index] < time - tolerance_s:
            index += 1
        if index < len(truth) and truth[index] <= time + tolerance_s:
            hits, index = hits + 1, index + 1
        elif not any(start - tolerance_s <= time <= stop + tolerance_s for start, stop in uncertain):
            false += 1
    return np.array([hits, false, len(truth) - hits])


def f1(counts):
    hits, false, misses = counts
    return 2 * hits / (2 * hits + false + misses)


def score_onsets(onsets, contractions, early_s=0.25):
    """Contractions with an onset, and onsets beyond those."""
    hit = sum(any(start - early_s <= time <= stop for time in onsets) for start, stop in contractions)
    return hit, len(onsets) - hit


def ecg_variants(name):
    """The first lead, its rate and its beats' times: as recorded, at 125 Hz, and at twice the speed."""
    recording = load(name)
    wave, rate_hz, truth = recording.samples[:, 0], recording.rate_hz, recording.times("beat")
    return {
        "as recorded": (wave, rate_hz, truth),
        "125 Hz": (resampled(wave, rate_hz, 125), 125, truth),
        "twice as fast": (wave, 2 * rate_hz, truth / 2),
    }


def alpha_recordings():
    """Each name, with the channel and the phases that the reference figures use."""
    for name in [*names("eeg/*"), *names("eog/openbci_*")]:
        recording = load(name, (reference(name)["alpha"]["channel"],))
        yield name, recording, (*recording.labels, *([(2, 15, "eyes_open")] if "openbci" in name else []))


def compressed_snr_db(wave, m):
    """Each block's power about its mean, over that of the error."""
    blocks = wave.reshape(-1, compressed.N).T
    error = compressed.reconstruct(compressed.encode(blocks, m), m) - blocks
    return 10 * np.log10(blocks.var(axis=0).mean() / np.square(error).mean())
