"""What holds for every detector."""

import json
import pickle
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pytest

from biosignals.detectors.hopped import join
from biosignals.detectors.registry import detector_class, detector_names, make_detector
from schemas.errors import Invalid
from tests.support import detector_signals as signals

SECONDS = 16
OFFSET_UV = 45_000


@dataclass
class Case:
    samples: np.ndarray
    rate_hz: float = 250
    settings: dict = field(default_factory=dict)
    marks: tuple = ()
    unit: str = "µV"
    #: What turning the signal over does to its values and labels.
    signed: bool = False
    mirror: dict = field(default_factory=dict)


@cache
def cases():
    t, hiss = signals.clock(SECONDS, 250), signals.noise(SECONDS, 250, 3)
    eeg = hiss + 20 * np.sin(2 * np.pi * 10 * t) + 2 * np.sin(2 * np.pi * 40 * t)
    phases = ((0, 0, "eyes_open"), (8, 0, "eyes_closed"))
    clicks = np.arange(0.5, 15, 0.5)
    left, right = (signals.bumps(SECONDS, 250, at, 200, 0.05) + hiss for at in ([2, 6, 12], [4, 6, 14]))
    firing = sum(signals.unit(2, 10_000, np.arange(at, 2, 0.04), uv) for at, uv in ((0.03, 200), (0.05, 100)))
    return {
        "level": Case(eeg, signed=True),
        "filter": Case(eeg, settings={"band": "alpha", "notch_hz": 50}, signed=True),
        "beats": Case(
            signals.ecg(SECONDS, 500, np.arange(0.5, 16, 0.7)) + signals.noise(SECONDS, 500, 90), 500
        ),
        "emg": Case(signals.bursts(SECONDS, 250, [(2, 3), (5, 6), (11, 13)])),
        "band_power": Case(eeg, marks=phases),
        "spectrum": Case(eeg, marks=phases),
        "blinks": Case(left),
        "winks": Case(np.column_stack((left, right))),
        "eye_moves": Case(
            signals.steps(SECONDS, 250, [(2, 150), (4, -150), (12, -150), (14, 150)]) + hiss,
            signed=True,
            mirror={"left": "right", "right": "left"},
        ),
        "assr": Case(eeg, marks=((1, 3, "am_40hz"), (4.5, 3, "am_40hz"), (11, 3, "am_40hz"))),
        "evoked": Case(
            hiss + signals.bumps(SECONDS, 250, clicks + 0.1, 8, 0.02),
            settings={"template_epochs": 2, "min_epochs": 10, "end_ms": 300},
            marks=tuple((at, 0, "click") for at in clicks),
        ),
        "spikes": Case(firing + signals.noise(2, 10_000, 8), 10_000),
        "time_features": Case(eeg),
        "motion": Case(
            np.outer(np.sin(2 * np.pi * 1.8 * t), [0.1, 0.2, 0.5]) + np.array([0, 0, 1]), unit="g"
        ),
    }


every_detector = pytest.mark.parametrize("name", detector_names())
filtering = pytest.mark.parametrize("name", [name for name in detector_names() if name != "level"])


def build(name):
    case = cases()[name]
    samples = case.samples.reshape(len(case.samples), -1)
    return make_detector(name, case.settings, case.rate_hz, [case.unit] * samples.shape[1]), samples


def marked(name):
    detector, samples = build(name)
    for onset, duration, label in cases()[name].marks:
        detector.mark(onset * detector.rate_hz, label, duration)
    return detector, samples


def whole(name, change=lambda samples: samples):
    detector, samples = marked(name)
    return join([detector.process(change(samples)), detector.finish()]), detector.summary()


def assert_same(output, expected, sign=1, labels=None):
    assert len(expected.values) >= 3
    assert [event.label for event in output.events] == [
        (labels or {}).get(e.label, e.label) for e in expected.events
    ]
    assert [event.position for event in output.events] == pytest.approx([e.position for e in expected.events])
    np.testing.assert_allclose(output.positions, expected.positions)
    np.testing.assert_allclose(sign * output.values, expected.values, rtol=1e-6, atol=1e-6)


def flattened(value):
    if isinstance(value, dict):
        return flattened(sorted(value.items()))
    return (
        [leaf for item in value for leaf in flattened(item)] if isinstance(value, list | tuple) else [value]
    )


@every_detector
def test_gives_what_it_declares(name):
    output, summary = whole(name)
    kind = detector_class(name)
    assert bool(output.events) == bool(kind.event_labels)
    assert {event.label for event in output.events} <= set(kind.event_labels)
    assert {key: len(series) for key, series in output.extras.items()} == dict.fromkeys(
        kind.extra_names, len(output.values)
    )
    assert np.isfinite([output.positions, output.values, *output.extras.values()]).all()
    json.dumps([summary, [event.details for event in output.events]], allow_nan=False)


@every_detector
@pytest.mark.parametrize("largest", [4, 70, 3000])
def test_any_split_gives_the_same_result_with_markers_coming_live(name, largest):
    detector, samples = build(name)
    edges = np.cumsum(np.random.default_rng(largest).integers(0, largest, len(samples)))
    marks, outputs = list(cases()[name].marks), []
    for block in np.split(samples, edges[edges < len(samples)]):
        while marks and marks[0][0] * detector.rate_hz < detector.position + len(block):
            onset, duration, label = marks.pop(0)
            detector.mark(onset * detector.rate_hz, label, duration)
        reused = block.copy()
        outputs.append(join([detector.process(reused)]))
        reused[:] = np.nan
    output, (expected, summary) = join([*outputs, detector.finish()]), whole(name)
    assert_same(output, expected)
    for key, series in expected.extras.items():
        np.testing.assert_allclose(output.extras[key], series, rtol=1e-6, atol=1e-6)
    assert flattened(detector.summary()) == pytest.approx(flattened(summary))


@filtering
def test_an_offset_of_tens_of_millivolts_changes_nothing(name):
    offset = OFFSET_UV if cases()[name].unit == "µV" else 0.3
    assert_same(whole(name, lambda samples: samples + offset)[0], whole(name)[0])


@every_detector
def test_either_polarity(name):
    case = cases()[name]
    assert_same(whole(name, np.negative)[0], whole(name)[0], -1 if case.signed else 1, case.mirror)


@filtering
def test_recovers_after_a_gap_and_finds_nothing_on_its_edge(name):
    detector, samples = marked(name)
    start, stop = round(0.49 * len(samples)), round(0.53 * len(samples))
    before = detector.process(samples[:start])
    detector.skip(stop - start)
    # The electrode comes back at another offset.
    after = join([detector.process(samples[stop:] + OFFSET_UV), detector.finish()])
    output, (expected, _) = join([before, after]), whole(name)
    assert detector.position == len(samples)
    assert not ((output.positions >= start) & (output.positions < stop)).any()
    assert len(after.values) and np.abs(after.values).max() <= 1.5 * np.abs(expected.values).max()
    if name == "evoked":  # Its event comes at a count of epochs, which the gap puts off.
        assert [event.label for event in after.events] == ["response"]
        return

    def among(event, events):
        return any(abs(event.position - other.position) <= detector.rate_hz / 25 for other in events)

    assert all(among(event, expected.events) for event in output.events)
    assert all(among(event, after.events) for event in expected.events if event.position > 0.6 * len(samples))


@every_detector
def test_every_result_comes_within_the_stated_delay(name):
    detector, samples = marked(name)
    delays = []
    for index in range(len(samples)):
        output = detector.process(samples[index : index + 1])
        delays += [index - at for at in (*output.positions, *(event.position for event in output.events))]
    assert min(delays) >= 0
    assert max(delays) <= detector.delay_s * detector.rate_hz + 1e-6


@every_detector
@pytest.mark.parametrize("count", [0, 1, 3000])
def test_an_empty_or_flat_stream_gives_no_event(name, count):
    detector, samples = marked(name)
    output = join([detector.process(np.full((count, samples.shape[1]), 187_500.0)), detector.finish()])
    assert not output.events
    assert np.isfinite([output.values, *output.extras.values()]).all()
    json.dumps(detector.summary(), allow_nan=False)


@every_detector
def test_memory_stops_growing(name, monkeypatch):
    monkeypatch.setattr("biosignals.detectors.phases._KEPT_SPECTRA", 4)
    monkeypatch.setattr("biosignals.detectors.spectral._MOST_COLUMNS", 4)
    monkeypatch.setattr("biosignals.detectors.averages._MOST_KEPT", 20)
    case, (detector, samples) = cases()[name], build(name)
    sizes = []
    for _ in range(16):
        for onset, duration, label in case.marks:
            detector.mark(detector.position + onset * detector.rate_hz, label, duration)
        detector.process(samples)
        sizes.append(len(pickle.dumps(detector)))
    assert max(sizes[12:]) <= 1.05 * max(sizes[:8])


@pytest.mark.parametrize(
    ("name", "settings", "rate_hz", "units", "words"),
    [
        ("beats", {}, 50, ["mV"], "at least 100 Hz"),
        ("spikes", {}, 500, ["µV"], "at least 2000 Hz"),
        ("spikes", {"windows": [{"start_ms": 2, "end_ms": 1}]}, 20_000, ["µV"], "end_ms"),
        ("band_power", {"high_hz": 200}, 250, ["µV"], "125 Hz"),
        ("band_power", {"low_hz": 20}, 250, ["µV"], "below high_hz"),
        ("band_power", {"low_hz": 10.1, "high_hz": 10.2}, 250, ["µV"], "window_s"),
        ("band_power", {}, 250, ["µV", "g"], "same quantity"),
        ("time_features", {"window_s": 0.001}, 250, ["µV"], "window_s"),
        ("assr", {"frequency_hz": 80}, 125, ["µV"], "at most 57.5"),
        ("evoked", {"template": [1, 2]}, 250, ["µV"], "226 values"),
        ("evoked", {"peak_start_ms": 900}, 250, ["µV"], "peak_start_ms"),
        ("filter", {"band": "alpha", "low_hz": 3}, 250, ["µV"], "either"),
        ("filter", {"band": "spikes"}, 250, ["µV"], "sample rate"),
        ("motion", {}, 50, ["g"], "3 channel"),
    ],
)
def test_what_cannot_work_is_refused_by_name(name, settings, rate_hz, units, words):
    with pytest.raises(Invalid, match=words):
        make_detector(name, settings, rate_hz, units)
