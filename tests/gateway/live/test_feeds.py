import itertools
import json
import types

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from biosignals import compressed
from biosignals.loops.features import Feature
from gateway.live import backlog, feeds
from gateway.live.compressed import SAMPLES_PER_ROW
from gateway.live.feeds import EventFeed, FeatureFeed, StreamFeed
from gateway.live.pace import Pace
from gateway.live.requests import Subscribe
from schemas.errors import Invalid, validate
from schemas.rules import FeatureSpec
from schemas.streams import Block, Channel, Stream

START_NS = 1_700_000_000 * 10**9
STREAM = Stream(rate_hz=1000, channels=(Channel(label="a", scale=0.5), Channel(label="b", offset=1)))


def request(**fields):
    return validate(Subscribe, {"type": "subscribe", "id": "x", **fields})


def block(index, counts, stream=STREAM):
    return Block(
        "exg", stream, index, np.asarray(counts), time_ns=START_NS + index * 10**6, true_rate_hz=1000
    )


def read(message):
    if isinstance(message, str):
        return json.loads(message, parse_constant=pytest.fail)
    end = 4 + int.from_bytes(message[:4], "little")
    header = json.loads(message[4:end])
    assert end % 8 == 0
    return header | {
        "values": np.frombuffer(message, header["dtype"], offset=end).reshape(header["rows"], -1)
    }


def through(feed, *batches, overloaded=False):
    messages = []
    for batch in batches:
        for item in batch:
            feed.offer(item)
        messages += map(read, feed.drain(overloaded))
    return messages


@pytest.fixture
def clock(monkeypatch):
    clock = types.SimpleNamespace(now_s=0.0, monotonic=lambda: clock.now_s)
    monkeypatch.setattr(backlog, "time", clock)
    monkeypatch.setattr(feeds, "time", clock)
    return clock


def test_samples_come_exactly_in_the_order_asked_and_a_gap_splits_them():
    feed = StreamFeed(request(stream="d/exg", channels=["b", 1]), STREAM)
    first, second = through(feed, [block(0, [[2, 2**23]]), block(1, [[4, 5]]), block(7, [[6, 7]])])
    assert first["values"].tolist() == [[2**23 + 1, 1], [6, 2]]
    assert (first["labels"], first["step_s"], first["time_ns"]) == (["b", "a"], 0.001, START_NS)
    assert (second["index"], second["gap"], second["time_ns"]) == (7, True, START_NS + 7_000_000)
    assert not through(feed, [block(8, [[0, 0]])])[0]["gap"]


@given(st.lists(st.integers(1, 399), unique=True, max_size=20), st.integers(0, 399))
def test_thinning_keeps_a_spike_in_its_place_however_blocks_are_cut(cuts, at):
    counts = np.zeros((400, 2), np.int32)
    counts[at] = 1000, -1000
    edges = [0, *sorted(cuts), 400]
    feed = StreamFeed(request(stream="d/exg", points_per_s=100), STREAM)
    messages = through(feed, *([block(a, counts[a:b])] for a, b in itertools.pairwise(edges)))
    values = np.concatenate([each["values"] for each in messages])
    assert values.shape == (40, 2)
    assert (values[:, 0].max(), values[:, 1].min()) == (500, -999)
    assert values[:, 0].argmax() // 2 == at // 20
    assert all(each["time_ns"] == START_NS + each["index"] * 10**6 for each in messages)


def test_no_thinned_stretch_spans_a_gap_and_none_is_lost_before_one():
    counts = np.zeros((25, 2), np.int32)
    counts[-1] = 80
    feed = StreamFeed(request(stream="d/exg", points_per_s=100), STREAM)
    messages = through(feed, [block(0, counts)], [block(100, np.zeros((20, 2), np.int32))])
    assert [(each["index"], each["count"], each["gap"]) for each in messages] == [
        (0, 20, True),
        (20, 5, False),
        (100, 20, True),
    ]
    assert messages[1]["values"][:, 0].tolist() == [0, 40]


def test_display_filters_take_out_offset_and_mains_and_recover_from_nan():
    times_s = np.arange(4000) / 1000
    signal = 5000 + 100 * np.sin(2 * np.pi * 10 * times_s) + 300 * np.sin(2 * np.pi * 50 * times_s)
    signal[100] = np.nan
    feed = StreamFeed(request(stream="d/exg", channels=[2], high_pass_hz=1, notch_hz=50), STREAM)
    batches = ([block(at, np.c_[signal, signal][at : at + 500])] for at in range(0, 4000, 500))
    last = through(feed, *batches)[-1]["values"]
    assert (last.mean(), last.std()) == pytest.approx((0, 100 / np.sqrt(2)), abs=1)


def test_an_irregular_stream_keeps_each_time():
    stream = Stream(rate_hz=0, channels=(Channel(label="rr", unit="ms"),))
    blocks = [
        Block("rr", stream, 0, np.array([[800], [810]]), time_ns=START_NS, offsets_s=[0, 0.81]),
        Block("rr", stream, 2, np.array([[690]]), time_ns=START_NS + 1_500_000_000, offsets_s=[0]),
    ]
    (message,) = through(StreamFeed(request(stream="d/rr", points_per_s=1, notch_hz=50), stream), blocks)
    assert (message["offsets_s"], message["values"].ravel().tolist()) == ([0, 0.81, 1.5], [800, 810, 690])


def test_a_subscription_that_stops_fitting_says_so_once_and_resumes():
    narrow = Stream(rate_hz=1000, channels=STREAM.channels[:1])
    feed = StreamFeed(request(stream="d/exg", channels=["b"]), STREAM)
    messages = through(feed, [block(0, [[1]], narrow)], [block(1, [[1]], narrow)], [block(2, [[1, 2]])])
    assert [each["type"] for each in messages] == ["error", "samples"]


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"stream": "d/exg", "channels": [3]}, "channels = 3: d/exg has channels 1 to 2"),
        ({"stream": "d/exg", "low_pass_hz": 500}, "low_pass_hz = 500"),
        ({"stream": "d/exg", "high_pass_hz": 40, "low_pass_hz": 30}, "must be below low_pass_hz"),
        ({"stream": "d/exg", "points_per_s": 0}, "points_per_s = 0"),
        ({"stream": "d/exg", "feature": "f"}, "exactly one"),
        ({"feature": "f", "notch_hz": 50}, "takes no notch_hz"),
    ],
)
def test_a_wrong_subscription_names_its_fault(fields, words):
    with pytest.raises(Invalid, match=words):
        StreamFeed(request(**fields), STREAM)


def test_a_backlog_keeps_the_newest_two_seconds_and_counts_the_rest(clock):
    feed = StreamFeed(request(stream="d/exg"), STREAM)
    for second in range(10):
        clock.now_s = second
        feed.offer(block(second * 1000, np.zeros((1000, 2))))
    dropped, samples = through(feed, [])
    assert (dropped["count"], dropped["reason"], samples["index"], samples["count"]) == (
        7000,
        "slow",
        7000,
        3000,
    )


def test_lasting_lag_sheds_samples_but_not_events_and_one_hiccup_sheds_nothing():
    pace = Pace()
    calm_s = pace.rest_s(0, 1)
    pace.woke(3.0)
    assert not pace.overloaded
    for _ in range(4):
        pace.woke(0.2)
    assert pace.overloaded and pace.rest_s(0, 1) > 10 * calm_s
    assert 4 * 0.1 / (0.1 + Pace().rest_s(0.1, readers=4)) == pytest.approx(0.25)
    shed = through(StreamFeed(request(stream="d/exg"), STREAM), [block(0, [[1, 2]])], overloaded=True)
    assert shed == [{"type": "dropped", "id": "x", "count": 1, "reason": "overload"}]
    events = [{"type": "marker", "odd": np.float64("nan")}, {"type": "phase"}]
    (told,) = through(EventFeed(request(events=["marker"]), lambda: None), events, overloaded=True)
    assert told["event"] == {"type": "marker", "odd": None}


def test_a_per_sample_feature_is_thinned_with_its_spike_and_its_gap(clock):
    feature = Feature(FeatureSpec(name="f", detector="level", source="d/exg"))
    counts = np.random.default_rng(1).integers(-9, 9, (2000, 2))
    counts[777] = 500
    starts = [at for at in range(0, 2000, 10) if not 1200 <= at < 1400]
    feed = FeatureFeed(request(feature="f", points_per_s=10))
    messages = through(
        feed, *([(each, "uV") for each in feature.feed(block(at, counts[at : at + 10]))] for at in starts)
    )
    clock.now_s += 1
    messages += through(feed, [])
    points = {
        round((each["time_ns"] - START_NS) / 1e6 + offset_s * 1000): value
        for each in messages
        for offset_s, value in zip(each["offsets_s"], each["values"], strict=True)
    }
    assert 18 <= len(points) <= 20 and points[777] == 250 and max(points) >= 1800
    assert all(value == counts[index, 0] / 2 for index, value in points.items())
    assert [(each["time_ns"] - START_NS) // 200_000_000 for each in messages if each["gap"]] == [0, 7]


def test_the_row_length_is_the_reconstruction_s():
    assert SAMPLES_PER_ROW == compressed.N
