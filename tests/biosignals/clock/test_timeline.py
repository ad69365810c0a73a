import numpy as np
import pytest

from biosignals.clock.timeline import Timeline
from schemas.streams import Gap


class Feed:
    """Each sample's value is its true number, so a right index equals the value."""

    def __init__(self, rate_hz):
        self.flags, self.placed = [], []
        self.timeline = Timeline(rate_hz, self.flags.append)

    def counted(self, numbers, arrived_s, first_counter=0):
        numbers = np.array(numbers)
        self.placed += self.timeline.accept(numbers[:, None], arrived_s, (numbers + first_counter) % 256, 256)

    def stamped(self, numbers, arrived_s, stamp_s):
        self.placed += self.timeline.accept(np.array(numbers)[:, None], arrived_s, stamp_s=stamp_s)

    @property
    def gaps(self):
        return [run.gap for run in self.placed if run.gap]

    def assert_indices_are_true(self, count):
        assert sum(len(run.counts) for run in self.placed) == count
        for run in self.placed:
            assert run.counts[:, 0].tolist() == list(range(run.index, run.index + len(run.counts)))


def test_t1_time_finds_the_wrap_that_the_counter_hides():
    feed = Feed(250)
    for number in range(5):
        feed.counted([number], number / 250, first_counter=254)
    assert not feed.gaps
    for number in range(263, 763):
        feed.counted([number], number / 250, first_counter=254)
    assert pytest.approx(1.036) == 263 / 250 - 4 / 250
    assert feed.gaps == [Gap(258, "radio", estimated=True)]
    feed.assert_indices_are_true(505)


@pytest.mark.parametrize("drain_s", [0, 0.3, 3, 12])
def test_t2_a_stall_is_no_loss_however_slowly_it_drains(drain_s):
    feed = Feed(250)
    for first in range(0, 5000, 5):
        due_s = (first + 4) / 250
        backlog_s = np.interp(due_s, [2, 4 + drain_s], [4, 4 + drain_s]) if due_s > 2 else 0
        feed.counted(range(first, first + 5), max(due_s, backlog_s))
    assert (feed.gaps, feed.flags) == ([], [])
    feed.assert_indices_are_true(5000)


@pytest.mark.parametrize("lost", [3, 255, 256, 257, 512, 3001])
def test_any_length_of_loss_is_counted_exactly_under_jitter(lost):
    feed, random, arrived_s = Feed(2000), np.random.default_rng(lost), 0
    for first in [*range(0, 6000, 20), *range(6000 + lost, 12_000 + lost, 20)]:
        arrived_s = max(arrived_s, (first + 19) / 2000 + random.uniform(0, 0.02))
        feed.counted(range(first, first + 20), arrived_s)
    assert feed.gaps == [Gap(lost, "radio", estimated=lost >= 256)]
    feed.assert_indices_are_true(12_000)


def test_what_a_device_buffered_before_it_overflowed_keeps_its_place():
    feed = Feed(2000)
    for first in range(0, 6000, 20):
        feed.counted(range(first, first + 20), (first + 19) / 2000)
    feed.counted(range(6000, 6100), 5.0)
    for first in range(9990, 14_000, 10):
        feed.counted(range(first, first + 10), max(5.001, (first + 9) / 2000))
    assert feed.gaps == [Gap(3890, "radio", estimated=True)]
    feed.assert_indices_are_true(6100 + 4010)


def test_an_outage_is_lost_and_a_pause_is_not():
    feed = Feed(100)
    feed.counted(range(10), 0.09)
    feed.timeline.interrupt()
    feed.counted(range(300, 310), 3.09)
    feed.timeline.pause(3.1)
    feed.counted(range(310, 320), 60)
    assert feed.gaps == [Gap(290, "radio", estimated=True)]
    assert [run.segment for run in feed.placed] == [0, 300, 310]


def test_time_stamps_show_a_loss():
    feed = Feed(130)
    for first in (0, 73, 219, 292):
        feed.stamped(range(first, first + 73), (first + 72) / 130, 5000 + (first + 72) / 130)
    assert feed.gaps == [Gap(73)]
    feed.assert_indices_are_true(292)


def test_t7_a_device_clock_that_jumps_back_loses_nothing_and_time_keeps_rising():
    feed = Feed(100)
    for first in range(0, 1000, 10):
        at_s = (first + 9) / 100
        feed.stamped(range(first, first + 10), at_s, 4995 + at_s if first < 500 else at_s - 5)
    assert not feed.gaps
    feed.assert_indices_are_true(1000)
    assert len({run.segment for run in feed.placed}) == 2
    assert "jumped" in feed.flags[-1]
    np.testing.assert_allclose(
        [run.fit.time_of(run.index) for run in feed.placed], np.arange(100) / 10, atol=1e-6
    )


@pytest.mark.parametrize("error_s", [200_000, -200_000])
def test_t8_one_wild_time_stamp_is_flagged_and_moves_nothing(error_s):
    feed = Feed(100)
    for first in range(0, 1000, 10):
        at_s = (first + 9) / 100
        feed.stamped(range(first, first + 10), at_s, at_s + error_s * (first == 500))
    assert (feed.gaps, len(feed.flags), {run.segment for run in feed.placed}) == ([], 1, {0})
    np.testing.assert_allclose(
        [run.fit.time_of(run.index) for run in feed.placed], np.arange(100) / 10, atol=1e-6
    )


def test_t9_samples_that_come_in_bursts_are_evenly_spaced():
    feed = Feed(300)
    for first in range(0, 3000, 9):
        feed.counted(range(first, first + 9), (first + 8) / 300)
    times_s = [run.fit.time_of(run.index + at) for run in feed.placed for at in range(9)]
    np.testing.assert_allclose(np.diff(times_s), 1 / 300, atol=1e-7)
