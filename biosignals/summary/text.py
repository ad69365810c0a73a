"""A summary, for people at a terminal."""

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from biosignals.summary.figures import FIGURES
from biosignals.summary.layout import Sheet, printable, sheets
from schemas.base import Json


def print_summary(console: Console, summary: Json) -> None:
    count = sum(subject["subject"] is not None for subject in summary["subjects"])
    head = f"Summary of {summary['id']}: {summary['duration_s']:.1f} s, {count} subject{'s' * (count != 1)}"
    console.print(Text(printable(head), "bold"))
    found = sheets(summary)
    for sheet in found:
        console.print(_table(sheet))
    if any(row.is_group for sheet in found for row in sheet.rows):
        console.print("A row with n is the mean ± the standard deviation across subjects.")
    for note in summary["notes"]:
        console.print(Text(printable(note)))


def _table(sheet: Sheet) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    table.add_column(f"{sheet.title}\nby phase", overflow="fold")
    table.add_column("Subject", overflow="fold")
    for name in sheet.figures:
        table.add_column(f"{FIGURES[name].title}\n{FIGURES[name].unit}", justify="right", overflow="fold")
    before = None
    for row in sheet.rows:
        cells = (row.phase if row.phase != before else "", row.who, *row.cells)
        table.add_row(*map(Text, cells), style="bold" if row.is_group else None)
        before = row.phase
    return table
