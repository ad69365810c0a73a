"""The short form of the fault test. `python -m tests.faults` is the long one."""

import numpy as np
import pytest

from tests.faults import figures, storm
from tests.support.brokers import BOTH


@pytest.mark.timeout(300)
@pytest.mark.parametrize(("broker", "seed"), list(zip(BOTH, (24, 50), strict=True)))
def test_kills_and_cuts_lose_no_spooled_sample_and_hide_no_other(tmp_path, broker, seed):
    faults = storm.plan(seed, len(storm.KINDS), storm.SHORT)
    assert {fault.kind for fault in faults} == set(storm.KINDS)

    outcome = storm.run(tmp_path, broker, faults)

    print(*figures.lines(outcome), sep="\n")
    assert any(stream.report["resent"] for stream in outcome.streams.values())
    for stream in outcome.streams.values():
        blamed = [hole for hole in stream.holes if "agent" in hole.places]
        assert len(blamed) <= len(outcome.deaths_s[stream.board.station])
        assert stream.holes or not outcome.deaths_s[stream.board.station]
        # Loosely, because a starved agent sees its first samples late. The long form gives the figures.
        for hole in stream.holes:
            assert -0.25 < (hole.reported - hole.true) / stream.board.rate_hz < 2
        assert np.median(np.abs(stream.time_errors_ms)) < 100
