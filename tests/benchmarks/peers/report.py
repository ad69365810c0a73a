"""Figures with their spread, as the rows of a table."""

import statistics
import sys
from dataclasses import dataclass


@dataclass
class Row:
    measure: str
    baseline: str
    bodybus: str
    ratio: str
    target: str
    #: None where there is no target.
    met: bool | None


def spread(values, digits=2, unit=""):
    """The median of the rounds, then the least and the most."""
    middle = f"{statistics.median(values):.{digits}f}{unit}"
    return f"{middle} ({min(values):.{digits}f}-{max(values):.{digits}f})" if len(values) > 1 else middle


def compared(measure, baseline, bodybus, unit, most, sound=True):
    """Each round's figure is divided by the baseline's of the same round."""
    ratios = [ours / theirs for ours, theirs in zip(bodybus, baseline, strict=True)]
    met = None if most is None else sound and statistics.median(ratios) <= most
    figures = (spread(baseline, unit=unit), spread(bodybus, unit=unit), spread(ratios))
    return Row(measure, *figures, "" if most is None else f"≤ {most}", met)


def by_role(figures, digits=3):
    return ", ".join(f"{role} {value:.{digits}f}" for role, value in figures.items())


def note(text):
    print(f"  {text}", file=sys.stderr, flush=True)


def table(rows):
    verdicts = {True: "met", False: "MISSED", None: ""}
    lines = [("Measure", "BrainFlow + LSL", "bodybus", "Ratio", "Target", ""), ("---",) * 6]
    lines += [(r.measure, r.baseline, r.bodybus, r.ratio, r.target, verdicts[r.met]) for r in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
