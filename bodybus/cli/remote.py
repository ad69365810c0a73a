"""What the verbs that talk to a gateway share: their options, their input and their output."""

import functools
import inspect
import json
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

from typer import Argument, Exit, Option, Typer

from bodybus.cli.options import AsJson

if TYPE_CHECKING:
    from bodybus.client import Client

T = TypeVar("T")
_WHERE = "The gateway"
_OPTIONS = {
    "url": Annotated[
        str | None, Option(help="Default: BODYBUS_URL, else http://127.0.0.1:8000.", rich_help_panel=_WHERE)
    ],
    "host": Annotated[str | None, Option(help="In place of --url.", rich_help_panel=_WHERE)],
    "port": Annotated[
        int | None, Option(min=1, max=65535, help="In place of --url.", rich_help_panel=_WHERE)
    ],
    "token": Annotated[str | None, Option(help="Default: BODYBUS_TOKEN.", rich_help_panel=_WHERE)],
    "ca": Annotated[
        Path | None, Option(help="The CA's file, for https. Default: BODYBUS_CA.", rich_help_panel=_WHERE)
    ],
    "as_json": AsJson,
}

Name = Annotated[str, Argument(show_default=False)]
Pairs = Annotated[list[str] | None, Argument(metavar="[KEY=VALUE]...", show_default=False)]
Sets = Annotated[list[str] | None, Option("--set", metavar="KEY=VALUE", help="A setting. May be repeated.")]


@dataclass(frozen=True)
class Remote:
    client: "Client"
    as_json: bool
    #: Whether the user named a gateway, by an option or by BODYBUS_URL.
    named: bool

    def show(self, answer: T, for_people: Callable[[T], object] | str) -> None:
        if self.as_json:
            print(json.dumps(answer), flush=True)
        elif isinstance(for_people, str):
            say(for_people)
        else:
            for_people(answer)


def verb(work: Callable[..., None]) -> Callable[..., None]:
    """A command from a function whose first parameter is a `Remote`."""

    @functools.wraps(work)
    def command(**arguments: Any) -> None:
        import os

        from bodybus.client import Client, Problem
        from bodybus.client.connection import find_url

        url, host, port, token, ca, as_json = (arguments.pop(name) for name in _OPTIONS)
        try:
            with Client(find_url(url, host, port), token, ca) as client:
                named = bool(url or host or port or os.environ.get("BODYBUS_URL"))
                work(Remote(client, as_json, named), **arguments)
        except Problem as problem:
            print(f"error: {_printable(problem.detail)}", file=sys.stderr)
            raise Exit(1) from None

    shared = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=False if name == "as_json" else None,
            annotation=kind,
        )
        for name, kind in _OPTIONS.items()
    ]
    parameters = [*list(inspect.signature(work).parameters.values())[1:], *shared]
    vars(command)["__signature__"] = inspect.Signature(parameters)
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command


def group(name: str, summary: str, **commands: Callable[..., None]) -> Typer:
    app = Typer(name=name, help=summary, no_args_is_help=True)
    for word, command in commands.items():
        app.command(word)(command)
    return app


def parse_pairs(pairs: Iterable[str] | None) -> dict[str, Any]:
    """`a.b=1` is {"a": {"b": 1}}. A value is JSON where it can be, else text."""
    from bodybus.client.errors import invalid

    table: dict[str, Any] = {}
    for pair in pairs or ():
        key, equals, text = pair.partition("=")
        *outer, last = parts = key.split(".")
        if not (equals and all(parts)):
            raise invalid("setting", pair, "must be KEY=VALUE, such as channels.1.gain=12")
        inner = table
        for part in outer:
            if not isinstance(inner := inner.setdefault(part, {}), dict):
                raise invalid("setting", pair, f"{part} was already given a value")
        try:
            inner[last] = json.loads(text)
        except ValueError:
            inner[last] = text
    return table


def channel_names(channels: Sequence[str] | None) -> list[int | str] | None:
    return [int(each) if each.isdecimal() else each for each in channels] if channels else None


def as_pairs(table: dict[str, Any], prefix: str = "") -> list[str]:
    """As `parse_pairs` reads them."""
    pairs = []
    for key, value in table.items():
        if isinstance(value, dict) and value:
            pairs += as_pairs(value, f"{prefix}{key}.")
        else:
            pairs.append(f"{prefix}{key}={value if isinstance(value, str) else json.dumps(value)}")
    return pairs


def say(*lines: str) -> None:
    print("\n".join(map(_printable, lines)), flush=True)


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]], empty: str = "") -> None:
    """Plain columns that are never cut short, so that a name can be copied. Empty ones are left out."""
    from rich.cells import cell_len

    cells = [[_cell(value) for value in row] for row in rows]
    if not cells:
        say(empty)
        return
    columns = [column for column in zip(headings, *cells, strict=True) if any(column[1:])]
    widths = [max(map(cell_len, column)) for column in columns]
    for row in zip(*columns, strict=True):
        padded = (cell + " " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True))
        say("  ".join(padded).rstrip())


def _cell(value: object) -> str:
    return "" if value is None else f"{value:.6g}" if isinstance(value, float) else _printable(str(value))


def _printable(text: str) -> str:
    """A label from a device or a user must not steer the terminal."""
    return "".join(each if each.isprintable() else "\N{REPLACEMENT CHARACTER}" for each in text)
