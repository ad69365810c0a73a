"""How far a recording's estimates are from what the boards know."""

import numpy as np

from tests.faults.numbered import times_in

_SOON_S = 1.0


def figures(outcome):
    """Lists of values, by what they measure."""
    found = {}

    def add(name, values):
        found.setdefault(name, []).extend(np.atleast_1d(values).tolist())

    for stream in outcome.streams.values():
        taken_s, errors_ms = times_in(stream.rows.counts), np.abs(stream.time_errors_ms)
        rate_hz, deaths_s = stream.board.rate_hz, outcome.deaths_s[stream.board.station]
        add("error of a sample's time, ms", errors_ms)
        for hole in stream.holes:
            before_s, after_s = taken_s[hole.row - 1], taken_s[hole.row]
            place = "agent" if "agent" in hole.places else "radio"
            if hole.estimated:
                add(f"error of an estimated {place} gap, ms", abs(hole.reported - hole.true) / rate_hz * 1000)
            if place == "agent":
                add("length of an agent gap, s", hole.true / rate_hz)
                soon = (taken_s >= after_s) & (taken_s < after_s + _SOON_S)
                add("worst error of a time in the second after an agent gap, ms", errors_ms[soon].max())
                death_s = min(
                    (at_s for at_s in deaths_s if before_s - _SOON_S < at_s < after_s), default=None
                )
                assert death_s is not None, f"{stream.board.name} blames a gap on an agent that did not die"
                if not outcome.was_cut_off(stream.board.station, before_s, death_s):
                    add("taken before an agent's death, and lost with it, ms", (death_s - before_s) * 1000)
    return found


def lines(outcome):
    reports = [stream.report for stream in outcome.streams.values()]
    holes = [hole for stream in outcome.streams.values() for hole in stream.holes]
    yield f"recording: {outcome.duration_s:.0f} s, with {outcome.markers} markers"
    for key in ("received", "resent", "duplicate"):
        yield f"samples {key}: {sum(report[key] for report in reports)}"
    for place in ("agent", "radio"):
        yield f"samples lost at the {place}: {sum(each['lost_by_place'].get(place, 0) for each in reports)}"
    yield f"gaps: {len(holes)}, of which {sum(hole.estimated for hole in holes)} are estimated"
    for name, values in sorted(figures(outcome).items()):
        median, high, most = np.percentile(values, [50, 99, 100])
        yield f"{name}: median {median:.2f}, 99th percentile {high:.2f}, most {most:.2f} (of {len(values)})"
