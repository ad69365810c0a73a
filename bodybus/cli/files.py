"""`bodybus inspect` and `bodybus analyze`. Notes and progress go to standard error."""

import json
import sys
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bodybus.cli.terminal import print_lines, print_notes, showing_progress

if TYPE_CHECKING:
    from biosignals.analysis import Analysis

_SHOWN_EVENTS = 8
_SHOWN_LABELS = 12
_PICTURES = (".png", ".svg", ".pdf")

File = Annotated[
    Path, typer.Argument(metavar="FILE", help="EDF, BDF, XDF, WFDB, a recording, or text such as CSV.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON for programs.")]
Rate = Annotated[float | None, typer.Option(metavar="HZ", help="The sample rate, if the file states none.")]
Unit = Annotated[str | None, typer.Option(help="The values' unit, such as uV, if the file states none.")]
Encoding = Annotated[str | None, typer.Option(help="The code page of text that is not Unicode.")]
Decimal = Annotated[
    str | None, typer.Option(metavar="MARK", help='The decimal mark, "." or ",", if unclear.')
]
AllowCut = Annotated[bool, typer.Option("--allow-cut", help="Read what there is of a cut file.")]


def inspect(
    file: File,
    as_json: AsJson = False,
    rate: Rate = None,
    unit: Unit = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    allow_cut: AllowCut = False,
) -> None:
    """Show the streams, channels and markers in a file."""
    from biosignals.files import open_file
    from biosignals.files.describe import describe

    with showing_progress(f"Reading {file.name}") as progress:
        opened = open_file(
            file,
            rate_hz=rate,
            unit=unit,
            encoding=encoding,
            decimal=decimal,
            allow_cut=allow_cut,
            progress=progress,
        )
    found = describe(opened)
    print_notes(opened.notes)
    if any(stream.is_signal and not any(c.unit for c in stream.channels) for stream in opened.streams):
        print_notes(["The file states no unit. Give it with --unit."])
    print_lines(
        [json.dumps(found)] if as_json else [f"{opened.path.name}: {opened.format}", *_contents(found)]
    )


def analyze(
    detector: Annotated[
        str, typer.Argument(metavar="DETECTOR", help="Such as beats, emg, blinks or band_power.")
    ],
    file: File,
    channel: Annotated[
        list[str] | None,
        typer.Option(
            metavar="LABEL_OR_NUMBER", help="Counted from 1; repeat for several. Default: the first."
        ),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A setting of the detector; repeatable."),
    ] = None,
    stream: Annotated[
        str | None,
        typer.Option(metavar="NAME_OR_NUMBER", help="Default: the first signal with the channels."),
    ] = None,
    events: Annotated[
        Path | None,
        typer.Option(metavar="CSV", help="onset_s,duration_s,label; replaces the file's markers."),
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE.png", help="Draw the result.")] = None,
    as_json: AsJson = False,
    rate: Rate = None,
    unit: Unit = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    allow_cut: AllowCut = False,
) -> None:
    """Run a live detector over a file."""
    from biosignals.analysis import analyze_stream, parse_settings
    from biosignals.files import open_file
    from biosignals.files.choosing import choose_stream
    from biosignals.files.events import read_events

    stated = parse_settings(detector, settings or ())
    if plot:
        _check_picture(plot)
    listed, notes = read_events(events, encoding=encoding, decimal=decimal) if events else (None, ())
    with showing_progress(f"Reading {file.name}") as progress:
        opened = open_file(
            file,
            rate_hz=rate,
            unit=unit,
            encoding=encoding,
            decimal=decimal,
            allow_cut=allow_cut,
            progress=progress,
        )
    print_notes([*opened.notes, *notes])
    chosen = choose_stream(opened, stream, channel or ())
    if stream is None and sum(other.is_signal for other in opened.streams) > 1:
        print_notes([f"Used the stream {chosen.name}; --stream chooses another."])
    markers = opened.markers if listed is None else listed
    with showing_progress(f"Running {detector}") as progress:
        result = analyze_stream(
            detector, chosen, channels=channel or (), settings=stated, markers=markers, progress=progress
        )
    print_notes(result.notes)
    title = f"{detector} on {', '.join(c.label for c in result.channels)} of {opened.path.name}"
    if plot:
        from biosignals.analysis_plot import draw

        draw(result, plot, title)
    if as_json and sys.stdout.isatty():
        sys.stdout.writelines(result.json_pieces())
    elif as_json:
        with showing_progress("Writing the result") as progress:
            sys.stdout.writelines(result.json_pieces(progress))
    else:
        print_lines([title, *_findings(result), *([f"\nDrew {plot}"] if plot else [])])


def _check_picture(path: Path) -> None:
    """Before a long run, and not after it."""
    from schemas.errors import invalid

    if path.suffix.lower() not in _PICTURES:
        raise invalid("--plot", str(path), f"must end in {', '.join(_PICTURES)}")
    if not path.parent.is_dir():
        raise invalid("--plot", str(path), f"the folder {path.parent} does not exist")


def _contents(found: dict[str, Any]) -> Iterator[str]:
    for number, stream in enumerate(found["streams"], 1):
        rate = stream["rate_hz"]
        pace = f"at {rate:g} Hz ({_duration(stream['samples'] / rate)})" if rate else "at no regular rate"
        yield f"\nStream {number}, {stream['name']}: {stream['samples']:,} samples {pace}"
        rows = [
            (str(place), channel["label"], channel["unit"] or "-", _short(channel["first"]))
            for place, channel in enumerate(stream["channels"], 1)
        ]
        yield from _columns([("#", "Channel", "Unit", "First value"), *rows])
    labels = found["markers"]["labels"]
    yield f"\n{found['markers']['count'] or 'No'} marker(s)"
    yield from _columns(
        [(_short(label), str(count)) for label, count in islice(labels.items(), _SHOWN_LABELS)]
    )
    if len(labels) > _SHOWN_LABELS:
        yield "  and other labels"


def _findings(result: "Analysis") -> Iterator[str]:
    rate = f" at {result.stream.rate_hz:g} Hz" if result.stream.rate_hz else ""
    length_s = result.span_s[1] - result.span_s[0] + (1 / result.stream.rate_hz if rate else 0)
    yield f"{_duration(length_s)}{rate}, {len(result.markers)} marker(s)"
    if result.summary:
        yield "\nSummary"
        yield from _columns(list(_flatten(result.summary)))
    total = result.event_counts.total()
    counts = ", ".join(f"{count:,} {label}" for label, count in result.event_counts.most_common())
    yield f"\nEvents: {counts or 'none'}"
    yield from _columns(
        [
            (f"{e.pop('time_s'):.3f} s", e.pop("label"), ", ".join(f"{k} {_short(v)}" for k, v in e.items()))
            for e in islice(result.events(), _SHOWN_EVENTS)
        ]
    )
    if total > _SHOWN_EVENTS:
        yield f"  and {total - _SHOWN_EVENTS:,} more"
    if spread := result.value_range():
        low, mean, high = map(_short, spread)
        yield f"\nValues: {result.values.rows:,}, from {low} to {high}, mean {mean} {result.unit}".rstrip()
    yield "--json gives every event and value."


def _flatten(table: dict[str, Any], indent: str = "") -> Iterator[tuple[str, str]]:
    for key, value in table.items():
        if isinstance(value, dict) and value:
            yield indent + key, ""
            yield from _flatten(value, indent + "  ")
        elif isinstance(value, list) and 0 < len(value) <= 4 and all(isinstance(v, dict) for v in value):
            yield from _flatten({f"{key} {number}": item for number, item in enumerate(value, 1)}, indent)
        else:
            yield indent + key, _short(value)


def _short(value: Any) -> str:
    if value is None or value == {}:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return ", ".join(map(_short, value)) or "-" if len(value) <= 4 else f"({len(value)} entries)"
    text = f"{value:.6g}" if isinstance(value, float) else " ".join(str(value).split())
    return text if len(text) <= 60 else text[:57] + "..."


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.4g} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes < 120 else f"{minutes // 60} h {minutes % 60} min"


def _columns(rows: list[tuple[str, ...]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield ("  " + "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True))).rstrip()


PANEL = "Files"
COMMANDS = (inspect, analyze)
