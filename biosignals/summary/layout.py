"""A summary as tables of text, for the terminal and for the report."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from biosignals.summary.figures import FIGURES
from schemas.base import Json

_TABLES = {"Heart": ("heart", ""), "Muscle": ("emg",), "Band power": ("eeg",), "Movement": ("accel",)}


class Row(NamedTuple):
    phase: str
    who: str
    cells: list[str]
    is_group: bool = False


class Sheet(NamedTuple):
    title: str
    #: Names in `FIGURES`.
    figures: list[str]
    rows: list[Row]


def printable(text: str) -> str:
    """A user's text, without the characters that would steer a terminal or break a picture's XML."""
    return "".join(character if character.isprintable() else " " for character in text)


def name_of(subject: Json) -> str:
    return str(subject["subject"] or f"({subject['device']})")


def sheets(summary: Json, with_subjects: bool = True) -> list[Sheet]:
    """Only the figures that somebody has. A group's row is left out where it would repeat one subject's."""
    rows = [(name_of(subject), phase) for subject in summary["subjects"] for phase in subject["phases"]]
    known = [name for name in FIGURES if any(phase[name] is not None for _, phase in rows)]
    found = []
    for title, kinds in _TABLES.items():
        if names := [name for name in known if FIGURES[name].kind in kinds]:
            lines = list(_rows(summary["group"], rows if with_subjects else None, names))
            found.append(Sheet("Data" if names == ["good_share"] else title, names, lines))
    return found


def _rows(groups: Sequence[Json], rows: list[tuple[str, Json]] | None, names: list[str]) -> Iterator[Row]:
    for group in groups:
        label = printable(group["phase"])
        for who, phase in rows or ():
            if phase["phase"] == group["phase"] and any(phase[name] is not None for name in names):
                yield Row(label, who, [FIGURES[name].text(phase[name]) for name in names])
        spreads = [group["figures"][name] for name in names]
        if (most := max(spread["n"] for spread in spreads)) > (0 if rows is None else 1):
            cells = [
                FIGURES[name].spread_text(spread) + (f" (n={spread['n']})" if 0 < spread["n"] < most else "")
                for name, spread in zip(names, spreads, strict=True)
            ]
            yield Row(label, f"n={most}", cells, is_group=True)
