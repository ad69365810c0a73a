"""The oracle finds each kind of fault that it is there to find."""

import numpy as np
import pytest

from tests.faults.numbered import counts_of
from tests.faults.oracle import Rows, check_gaps, check_samples, check_triggers

WHOLE = np.arange(1000)
HOLED = np.delete(WHOLE, range(400, 410))


def rows_of(numbers, indices=None):
    indices = numbers if indices is None else indices
    return Rows(indices / 100, indices, counts_of(numbers, numbers / 100, 8))


def report_of(rows, *gaps, estimated=False):
    listed = [{"start": start, "end": end, "place": "radio", "estimated": estimated} for start, end in gaps]
    lost = sum(end - start for start, end in gaps)
    return {"received": len(rows.indices), "pending": 0, "lost": lost, "gap_count": len(gaps), "gaps": listed}


def test_an_honest_recording_passes():
    rows = rows_of(HOLED)
    check_samples(rows, rows.counts, 0, 10)
    [hole] = check_gaps(rows, report_of(rows, (400, 410)))
    assert (hole.reported, hole.true) == (10, 10)


@pytest.mark.parametrize(
    ("numbers", "spooled", "complaint"),
    [
        (HOLED, WHOLE, "10 spooled samples are missing"),
        (WHOLE[:900], WHOLE, "spooled samples are missing"),
        (WHOLE[100:], WHOLE, "spooled samples are missing"),
        (np.insert(WHOLE, 500, 499), WHOLE, "repeats or goes back"),
        (np.r_[0:400, 410:420, 400:410, 420:1000], WHOLE, "repeats or goes back"),
        (WHOLE, HOLED, "not the spool's"),
    ],
)
def test_it_finds_samples_that_are_missing_doubled_swapped_or_made_up(numbers, spooled, complaint):
    with pytest.raises(AssertionError, match=complaint):
        check_samples(rows_of(numbers, np.arange(len(numbers))), rows_of(spooled).counts, 0, 10)


def test_it_finds_one_changed_count():
    rows = rows_of(WHOLE)
    rows.counts[500, 7] += 1
    with pytest.raises(AssertionError, match="not what the board sent"):
        check_samples(rows, rows.counts, 0, 10)


@pytest.mark.parametrize(
    ("indices", "gaps", "complaint"),
    [
        (HOLED, [], "in no reported gap"),
        (np.arange(990), [], "in no reported gap"),
        (HOLED, [(400, 405)], "are reported as"),
        (np.r_[0:400, 405:995], [(400, 405)], "reported exactly"),
        (HOLED, [(400, 410), (600, 601)], "covers samples that are there"),
    ],
)
def test_it_finds_gaps_that_are_hidden_miscounted_or_made_up(indices, gaps, complaint):
    rows = rows_of(HOLED, indices)
    with pytest.raises(AssertionError, match=complaint):
        check_gaps(rows, report_of(rows, *gaps))


@pytest.mark.parametrize("triggers_s", [[1.01, 1.02], [1.01, 2.01, 2.3], [2.7], [3.01]])
def test_it_finds_triggers_that_are_doubled_late_or_without_cause(triggers_s):
    check_triggers([1.01, 2.2], [0, 1, 2], within_s=0.5)
    with pytest.raises(AssertionError, match="no edge of its own"):
        check_triggers(triggers_s, [0, 1, 2], within_s=0.5)
