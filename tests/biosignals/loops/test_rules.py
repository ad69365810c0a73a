import numpy as np
import pytest

from biosignals.loops.engine import Engine
from schemas.rules import FeatureSpec, RuleSpec
from tests.support.blocks import SECOND, block_of, stream_of

STREAM = stream_of(100, channels=2, dtype="float64")
FEATURES = [
    FeatureSpec(name="a", detector="level", source="one/exg"),
    FeatureSpec(name="b", detector="level", source="one/exg", channel="ch2"),
    FeatureSpec(name="far", detector="level", source="two/exg"),
]


class Loop:
    def __init__(self, when, then=None, **keys):
        self.engine, self.firings = Engine(), []
        self.engine.configure(
            FEATURES, [RuleSpec(name="r", when=when, then=then or {"marker": "m"}, **keys)], {}
        )

    def feed(self, a, b=None, index=0, step=7, late_s=0.0, device="one", **fields):
        values = np.column_stack([a, np.zeros(len(a)) if b is None else b]).astype(float)
        for at in range(0, len(values), step):
            block = block_of(STREAM, index + at, values[at : at + step], **fields)
            self.firings += self.engine.feed(device, block, block.last_ns + round(late_s * SECOND))[1]
        return [firing.cause.index for firing in self.firings if not firing.stale]


@pytest.mark.parametrize("step", [1, 3, 100])
@pytest.mark.parametrize(
    ("when", "keys", "values", "expected"),
    [
        ({"above": 5}, {}, [0, 6, 7, 5, 6, 0, 9], [1, 4, 6]),
        ({"above": 5}, {}, [9, 9, 0, 9], [3]),
        ({"below": -5}, {}, [0, -6, -7, 0, -6], [1, 4]),
        ({"above": 5, "hysteresis": 2}, {}, [0, 6, 4, 6, 3, 6], [1, 5]),
        ({"above": 5, "hold_s": 0.03}, {}, [0, 6, 6, 6, 0, 6, 6, 6, 6, 6, 6], [8]),
        ({"above": 5}, {"cooldown_s": 0.035}, [0, 6, 0, 6, 0, 6, 0, 6], [1, 5]),
        ({"above": 5}, {"max_count": 2}, [0, 6, 0, 6, 0, 6], [1, 3]),
        ({"above": 5}, {}, [0, np.nan, 6, 0, 6], [4]),
    ],
)
def test_crossings(when, keys, values, expected, step):
    assert Loop({"feature": "a", **when}, **keys).feed(values, step=step) == expected


def test_all_and_any():
    both = [{"feature": "a", "above": 5}, {"feature": "b", "above": 5}]
    a, b = [0, 6, 6, 6, 0, 0, 6, 0, 6], [0, 0, 6, 6, 6, 6, 6, 0, 0]
    assert Loop({"all": both}).feed(a, b) == [2, 6]
    assert Loop({"any": both}).feed(a, b) == [1, 2, 6, 8]


def test_all_across_devices_forgets_one_that_has_gone_silent():
    loop = Loop({"all": [{"feature": "a", "above": 5}, {"feature": "far", "above": 5}]})
    loop.feed([0, 9, 9], device="two")
    assert loop.feed([0, 0, 0, 9]) == [3]
    assert loop.feed([0, 9], index=1000) == [3]


def test_only_in_a_phase():
    loop = Loop({"feature": "a", "above": 5, "phase": "sprint"})
    assert loop.feed([0, 9, 9]) == []
    loop.engine.phases = {"one": "sprint"}
    assert loop.feed([9, 0, 9], index=3) == [5]


def test_t3_no_rule_fires_on_the_edge_of_a_gap():
    sine = 50_000 + 100 * np.sin(2 * np.pi * (np.arange(500) + 10.5) / 100 * 2)
    loop = Loop({"feature": "a", "above": 50_000})
    for second in range(0, 500, 100):
        fired = loop.feed(sine[second : second + 80], index=second)
    # The sine also crosses inside each gap, so that it is above as the samples resume.
    assert sine[79] < 50_000 < sine[100]
    assert fired == [40, 140, 240, 340, 440]


def test_a_new_segment_is_a_gap_too():
    loop = Loop({"feature": "a", "above": 5})
    loop.feed([0, 0])
    assert loop.feed([9, 9], index=2, segment=2) == []


def test_b7_a_crossing_in_a_backlog_is_stale_and_uses_up_nothing():
    loop = Loop({"feature": "a", "above": 5}, max_count=1)
    assert loop.feed([0] * 50 + [9] + [0] * 449, step=500) == []
    assert [(firing.stale, firing.cause.index) for firing in loop.firings] == [(True, 50)]
    assert loop.feed([0, 9], index=500) == [501]


def test_an_artefact_in_a_blanked_span_fires_nothing():
    loop = Loop({"feature": "a", "above": 5})
    loop.engine.blank("one", round(0.095 * SECOND), round(0.2 * SECOND))
    assert loop.feed([0] * 10 + [900, 0] * 5 + [0, 0, 9]) == [22]


def test_a_map_is_clamped_and_ramped():
    mapping = {"to": "rate_hz", "input": [0, 10], "output": [20, 100], "ramp_per_s": 40}
    loop = Loop({"feature": "a"}, {"stimulate": "s", "amplitude_ua": 50, "width_us": 100, "map": mapping})
    loop.feed([1000] * 300 + [5] * 300 + [-1000] * 300, step=1)
    times_s = np.array([firing.cause.time_ns / SECOND for firing in loop.firings])
    rates = np.array([firing.train.rate_hz for firing in loop.firings])
    assert [rates[0], *(rates[times_s < at_s][-1] for at_s in (3, 6, 9))] == [20, 100, 60, 20]
    assert (np.abs(np.diff(rates)) <= 40 * np.diff(times_s) + 1e-6).all()
    assert all(
        each.train.duration_s < gap_s for each, gap_s in zip(loop.firings, np.diff(times_s), strict=False)
    )


def test_a_map_to_amplitude_follows_only_while_its_condition_holds():
    mapping = {"to": "amplitude_ua", "input": [0, 10], "output": [20, 120], "ramp_per_s": 1e6}
    loop = Loop(
        {"feature": "a", "above": 2}, {"stimulate": "s", "rate_hz": 40, "width_us": 100, "map": mapping}
    )
    fired = loop.feed([0] * 100 + [5] * 100 + [0] * 100, step=1)
    assert 100 <= fired[0] <= fired[-1] < 200
    assert [each.train.amplitude_ua for each in loop.firings] == [20, 70, 70, 70]
