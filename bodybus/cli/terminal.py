"""Printing for people: lines, notes and progress."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import typer

_QUIET_S = 1.0
_LOG_EVERY_S = 5.0


def print_lines(lines: Iterable[str], *, err: bool = False) -> None:
    """Labels come from the file: none may steer the terminal, or fail in its encoding."""
    encoding = getattr(sys.stderr if err else sys.stdout, "encoding", None) or "utf-8"
    for line in lines:
        safe = "".join(character if character >= " " or character == "\n" else "?" for character in line)
        typer.echo(safe.encode(encoding, "replace").decode(encoding), err=err)


def print_notes(notes: Iterable[str]) -> None:
    print_lines((f"Note: {note}" for note in notes), err=True)


@contextmanager
def showing_progress(title: str) -> Iterator[Callable[[float], None]]:
    """Nothing for quick work; then a bar on a terminal, and a line now and then in a log."""
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    console = Console(stderr=True)
    bar = Progress(console=console, transient=True, redirect_stdout=False, redirect_stderr=False)
    task = bar.add_task(escape(title), total=1.0)
    due = time.monotonic() + _QUIET_S

    def show(fraction: float) -> None:
        nonlocal due
        if time.monotonic() < due:
            return
        if console.is_terminal:
            bar.start()
            bar.update(task, completed=fraction)
        else:
            print_lines([f"{title}: {fraction:.0%}"], err=True)
            due = time.monotonic() + _LOG_EVERY_S

    try:
        yield show
    finally:
        if bar.live.is_started:
            bar.stop()
