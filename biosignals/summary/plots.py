"""The report's pictures, each as a data address for an image."""

import base64
import contextlib
import io
import math
import warnings
from collections.abc import Iterator

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from biosignals.detectors.base import Floats
from biosignals.summary.figures import WHOLE
from biosignals.summary.layout import printable
from biosignals.summary.study import Wearer
from schemas.base import Json
from schemas.protocols import BREAKS

_WIDTH_IN = 10.0
_MOST_POINTS = 900
_MOST_LINES = 4
_MOST_PHASES = 12
_LINES = ("#1f5fa8", "#d9730d", "#2b8a5e", "#8a4fb0")
_SHADES = ("#e8f0fa", "#fdeedd", "#e5f4ec", "#f1e9f8", "#fbf6d9", "#fbe7ea")
_OVER_TIME = {
    "heart_bpm": "Heart rate, bpm",
    "emg_rms_uv": "EMG, µV",
    "alpha_uv2": "Alpha, µV²",
    "activity_g": "Activity, g",
}
_COMPARED = {name.replace("heart", "heart_mean"): title for name, title in _OVER_TIME.items()}


@contextlib.contextmanager
def _style() -> Iterator[None]:
    """Text is left for the browser to draw, in any script, and is never read as mathematics."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        matplotlib.rc("svg", fonttype="none", hashsalt="bodybus")
        matplotlib.rc("text", parse_math=False)
        matplotlib.rc("font", size=9)
        matplotlib.rc("axes.spines", top=False, right=False)
        yield


def over_time(wearer: Wearer, duration_s: float, labels: list[str]) -> str | None:
    """`labels` are the phases seen so far, which keep their shades from one subject to the next."""
    lines: dict[str, list[tuple[str, Floats]]] = {}
    for measure in wearer.ranked():
        for figure, column in measure.grid.columns().items():
            title = (
                f"Value, {measure.unit}".removesuffix(", ") if figure == "value" else _OVER_TIME.get(figure)
            )
            if title:
                lines.setdefault(title, []).append((measure.source.name, column))
    if not lines:
        return None
    unit_s, unit = (60, "min") if duration_s > 600 else (1, "s")
    with _style():
        picture = Figure((_WIDTH_IN, 0.6 + 1.25 * len(lines)), layout="constrained")
        panels = picture.subplots(len(lines), sharex=True, squeeze=False)[:, 0]
        for axes, (title, columns) in zip(panels, lines.items(), strict=True):
            for colour, (name, column) in zip(_LINES, columns, strict=False):
                times_s, values = _thinned(column)
                axes.plot(
                    times_s / unit_s,
                    values,
                    ".-",
                    color=colour,
                    lw=2.4 if columns[1:] and colour == _LINES[0] else 1.1,
                    ms=3,
                    markevery=_alone(values),
                    label=_short(name, 24),
                )
            more = f"{_MOST_LINES} of {len(columns)}" if len(columns) > _MOST_LINES else None
            axes.legend(title=more, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8)
            axes.set_ylabel(_short(title, 20))
            _shade(axes, wearer, labels, unit_s, duration_s if axes is panels[0] else None)
        panels[-1].set(xlim=(0, duration_s / unit_s), xlabel=f"Time, {unit}")
        return _address(picture)


def across(summary: Json) -> str | None:
    """Each subject as a thin line, under the mean and its standard deviation."""
    shared = [group for group in summary["group"] if group["figures"]["good_share"]["n"] > 1]
    groups = (shared or summary["group"])[:_MOST_PHASES]
    names = [name for name in _COMPARED if any(group["figures"][name]["n"] for group in groups)][:3]
    if not names or len(groups) < 2:
        return None
    labels = [group["phase"] for group in groups]
    with _style():
        picture = Figure((_WIDTH_IN, 2.9), layout="constrained")
        for axes, name in zip(picture.subplots(1, len(names), squeeze=False)[0], names, strict=True):
            for subject in (subject for subject in summary["subjects"] if subject["subject"]):
                own = {phase["phase"]: phase[name] for phase in subject["phases"]}
                axes.plot(
                    np.array([own.get(label) for label in labels], float), ".-", color="#a9b2bd", lw=0.7
                )
            means, sds = (
                np.array([group["figures"][name][key] for group in groups], float) for key in ("mean", "sd")
            )
            axes.errorbar(range(len(labels)), means, np.nan_to_num(sds), fmt="o", color=_LINES[0], capsize=3)
            axes.set(title=_COMPARED[name], xlim=(-0.4, len(labels) - 0.6))
            axes.set_xticks(
                range(len(labels)), [_short(label, 16) for label in labels], rotation=25, ha="right"
            )
        return _address(picture)


def _shade(axes: Axes, wearer: Wearer, labels: list[str], unit_s: float, named_over_s: float | None) -> None:
    for label, spans in wearer.phases.by_label.items():
        if label not in labels:
            labels.append(label)
        bars = [(span.start_s / unit_s, (span.end_s - span.start_s) / unit_s) for span in spans]
        colour = _SHADES[labels.index(label) % len(_SHADES)]
        axes.broken_barh(bars, (0, 1), transform=axes.get_xaxis_transform(), color=colour, lw=0, zorder=0)
    for span in wearer.phases.shown if named_over_s else ():
        room = int(130 * (span.end_s - span.start_s) / (named_over_s or 1))
        if span.label != WHOLE and room >= min(len(span.label), 8):
            axes.text(
                (span.start_s + span.end_s) / 2 / unit_s,
                1.03,
                _short(span.label, room),
                transform=axes.get_xaxis_transform(),
                ha="center",
                color="#68727f" if span.label in BREAKS else "#1c2430",
            )


def _thinned(column: Floats) -> tuple[Floats, Floats]:
    step = math.ceil(len(column) / _MOST_POINTS)
    groups = np.pad(column, (0, -len(column) % step), constant_values=np.nan).reshape(-1, step)
    counts = np.isfinite(groups).sum(axis=1)
    return (np.arange(len(groups)) + 0.5) * step, np.nansum(groups, axis=1) / np.where(counts, counts, np.nan)


def _alone(values: Floats) -> list[int]:
    """The points between two gaps, which a line would not show."""
    known = np.pad(np.isfinite(values), 1)
    return [int(at) for at in np.flatnonzero(known[1:-1] & ~known[:-2] & ~known[2:])]


def _short(text: str, most: int) -> str:
    return printable(text if len(text) <= most else text[: most - 1] + "…")


def _address(picture: Figure) -> str:
    svg = io.BytesIO()
    picture.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
