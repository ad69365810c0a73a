"""Draw an analysis: the signal with its events, a close view, the values, and any average or spectrogram."""

import warnings
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from biosignals.analysis import Analysis
from biosignals.files.model import Floats, Stream
from schemas.errors import Invalid

_BINS = 1600
_MOST_CHANNELS = 4
_MOST_LABELS = 6
_CLOSE_S = 10.0
_CLOSE_SAMPLES = 5000
_TRACES = ("#33415c", "#2a9d8f", "#7d8597", "#9c7a5b")
_EVENTS = ("#d1361f", "#0b7a3b", "#8a3ffc", "#e08600", "#0072c3", "#b0206f")
_MARKERS = ("#f2b705", "#4cb5f5", "#8bc34a", "#ce93d8", "#ff8a65", "#9e9e9e")

Series = Iterable[tuple[Floats, Floats]]


def draw(result: Analysis, path: Path, title: str) -> None:
    # Labels are the user's text: a $ is no formula, and a missing glyph is no reason to complain.
    with rc_context({"text.parse_math": False, "font.size": 9}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        try:
            make_figure(result, title).savefig(path, dpi=120)
        except OSError as error:
            raise Invalid(f"--plot: {path} cannot be written: {error.strerror}") from None


def make_figure(result: Analysis, title: str) -> Figure:
    whole = result.span_s if result.span_s[1] > result.span_s[0] else (result.span_s[0], result.span_s[0] + 1)
    close = _close_span(result, whole)
    averages = {
        label: condition["average"]
        for label, condition in result.summary.get("conditions", {}).items()
        if condition.get("average")
    }
    spectrogram = result.summary.get("spectrogram", {})
    has_spectrogram = len(spectrogram.get("times_s", ())) > 1 and len(result.summary["frequencies_hz"]) > 1
    count = 1 + bool(result.values.rows) + has_spectrogram + bool(averages) + (close is not None)
    figure = Figure(figsize=(13, 0.6 + 2.4 * count), layout="constrained")
    figure.suptitle(title, fontsize=12)
    panels = iter(figure.subplots(count, squeeze=False)[:, 0])
    _signal(next(panels), result, whole, "Signal")
    if result.values.rows:
        _values(next(panels), result, whole)
    if has_spectrogram:
        _spectrogram(next(panels), result, whole)
    if averages:
        _averages(next(panels), result, averages)
    if close:
        _signal(next(panels), result, close, "Close view")
    for panel in figure.axes:
        panel.spines[["top", "right"]].set_visible(False)
        if panel.get_legend_handles_labels()[0]:
            panel.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure


def _close_span(result: Analysis, whole: tuple[float, float]) -> tuple[float, float] | None:
    """Around the middle event, or the middle sample."""
    length = min(_CLOSE_S, _CLOSE_SAMPLES / result.stream.rate_hz) if result.stream.rate_hz else np.inf
    if whole[1] - whole[0] < 2 * length:
        return None
    event = next(islice(result.events(), result.event_counts.total() // 2, None), None)
    middle = event["time_s"] if event else _middle_s(result.stream)
    start = min(max(whole[0], middle - length / 2), whole[1] - length)
    return start, start + length


def _middle_s(stream: Stream) -> float:
    left = stream.samples // 2
    for block in stream.blocks():
        if left < len(block.values):
            return float(stream.time_at(block.index + left))
        left -= len(block.values)
    return 0.0


def _signal(panel: Axes, result: Analysis, span: tuple[float, float], title: str) -> None:
    shown = result.channels[:_MOST_CHANNELS]
    times, traces = _thin(_samples(result, span), span, len(shown), 2 if result.stream.rate_hz else 10)
    centred = len(shown) > 1
    for channel, trace, colour in zip(shown, traces.T, _TRACES, strict=False):
        offset = np.nanmedian(trace) if centred and np.isfinite(trace).any() else 0.0
        panel.plot(times, trace - offset, color=colour, linewidth=0.6, label=channel.label)
    units = ", ".join(dict.fromkeys(channel.unit or "no unit" for channel in shown))
    _dress(panel, title, units + (", about the median" if centred else ""), span)
    low, high = panel.get_ylim()
    labels = [label for label, _ in result.event_counts.most_common(_MOST_LABELS)]
    panel.set_ylim(low, high + (high - low) * 0.06 * len(labels))
    seen: dict[str, dict[int, float]] = {label: {} for label in labels}
    for event in result.events():
        if event["label"] in seen and span[0] <= event["time_s"] <= span[1]:
            seen[event["label"]][int((event["time_s"] - span[0]) / (span[1] - span[0]) * _BINS)] = event[
                "time_s"
            ]
    for place, (label, colour) in enumerate(zip(labels, _EVENTS, strict=False)):
        found = list(seen[label].values())
        heights = np.full(len(found), high + (high - low) * 0.06 * place)
        name = f"{label[:24]} ({result.event_counts[label]})"
        panel.plot(found, heights, "v", color=colour, markersize=4, label=name)
    _markers(panel, result, span)


def _markers(panel: Axes, result: Analysis, span: tuple[float, float]) -> None:
    labels = list(dict.fromkeys(marker.label for marker in result.markers))[:_MOST_LABELS]
    narrowest = (span[1] - span[0]) / _BINS
    for label, colour in zip(labels, _MARKERS, strict=False):
        bars = {
            round(marker.time_s / narrowest): (marker.time_s, max(marker.duration_s, 2 * narrowest))
            for marker in result.markers
            if marker.label == label and span[0] - marker.duration_s <= marker.time_s <= span[1]
        }
        if bars:
            where = panel.get_xaxis_transform()
            panel.broken_barh(
                list(bars.values()), (0, 1), transform=where, color=colour, alpha=0.3, lw=0, label=label[:24]
            )


def _values(panel: Axes, result: Analysis, span: tuple[float, float]) -> None:
    def series(good: bool) -> Series:
        for _, chunk in result.values.chunks():
            flagged = "good" in result.extra_names
            flags = (
                chunk[:, 2 + result.extra_names.index("good")] != 0 if flagged else np.ones(len(chunk), bool)
            )
            yield chunk[flags == good, 0], chunk[flags == good, 1:2]

    few = result.values.rows < _BINS / 8
    panel.plot(*_thin(series(True), span, 1, 10), ".-" if few else "-", color=_EVENTS[4], linewidth=0.8)
    times, doubted = _thin(series(False), span, 1, 10)
    if len(times):
        panel.plot(times, doubted, "x", color=_TRACES[1], markersize=3, label="poor quality")
    _dress(panel, f"Values of {result.detector}", result.unit, span)


def _spectrogram(panel: Axes, result: Analysis, span: tuple[float, float]) -> None:
    found = result.summary["spectrogram"]
    times = result.stream.time_at(np.array(found["times_s"]) * result.stream.rate_hz)
    decibels = 10 * np.log10(np.maximum(np.array(found["density"], dtype=np.float64).T, 1e-30))
    low, high = np.nanpercentile(decibels, [2, 99.5])
    hz = result.summary["frequencies_hz"]
    mesh = panel.pcolormesh(times, hz, decibels, vmin=low, vmax=high, shading="nearest", rasterized=True)
    scale = panel.inset_axes((1.01, 0, 0.012, 1))
    panel.figure.colorbar(mesh, cax=scale, label=f"dB of {result.channels[0].unit or '1'}²/Hz")
    _dress(panel, "Spectrogram", "Hz", span)


def _averages(panel: Axes, result: Analysis, averages: dict[str, list[float]]) -> None:
    for (label, average), colour in zip(averages.items(), _EVENTS, strict=False):
        name = f"{label[:24]} ({result.summary['conditions'][label].get('epochs')} epochs)"
        panel.plot(result.summary["times_ms"], average, color=colour, label=name)
    panel.axhline(0, color="black", linewidth=0.4)
    panel.axvline(0, color="black", linewidth=0.4)
    panel.set_title("Averages", loc="left")
    panel.set(xlabel="ms after the marker", ylabel=result.channels[0].unit)


def _dress(panel: Axes, title: str, unit: str, span: tuple[float, float]) -> None:
    panel.set_title(title, loc="left")
    panel.set(xlim=span, xlabel="s", ylabel=unit)
    panel.ticklabel_format(useOffset=False)


def _samples(result: Analysis, span: tuple[float, float]) -> Iterator[tuple[Floats, Floats]]:
    for block in result.stream.blocks():
        times = result.stream.time_at(block.index + np.arange(len(block.values)))
        if times.min() > span[1]:
            return
        yield times, block.values[:, result.columns[:_MOST_CHANNELS]]


def _thin(series: Series, span: tuple[float, float], width: int, gap_steps: int) -> tuple[Floats, Floats]:
    """The least and the greatest value in each pixel's width, so that no peak is lost.

    The line breaks where a step is over `gap_steps` times the usual one.
    """
    low, high = np.full((_BINS, width), np.nan), np.full((_BINS, width), np.nan)
    when = np.full(_BINS, np.nan)
    for times, values in series:
        inside = (times >= span[0] - 1e-6) & (times <= span[1] + 1e-6)
        bins = ((times[inside] - span[0]) / (span[1] - span[0]) * (_BINS - 1)).astype(int).clip(0, _BINS - 1)
        np.fmin.at(low, bins, values[inside])
        np.fmax.at(high, bins, values[inside])
        when[bins] = times[inside]
    filled = np.flatnonzero(np.isfinite(when))
    times, trace = np.repeat(when[filled], 2), np.stack([low[filled], high[filled]], 1).reshape(-1, width)
    if len(filled) > 2:
        gaps = 2 * (np.flatnonzero(np.diff(filled) > gap_steps * np.median(np.diff(filled)) + 1) + 1)
        times, trace = np.insert(times, gaps, np.nan), np.insert(trace, gaps, np.nan, axis=0)
    return times, trace
