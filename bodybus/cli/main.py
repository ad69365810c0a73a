"""The `bodybus` command. Each module beside this one lists its `COMMANDS`, which import lazily."""

import importlib
import os
import pkgutil
import sys
from typing import Annotated

import typer

from bodybus import cli


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"bodybus {version('bodybus')}")
        raise typer.Exit


def build() -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

    @app.callback()
    def root(
        version: Annotated[
            bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
        ] = False,
    ) -> None:
        """Biosignal sensors and stimulators on one bus and one clock."""

    names = sorted(
        (found.name for found in pkgutil.iter_modules(cli.__path__)), key=lambda name: name != "serve"
    )
    for module in (importlib.import_module(f"{cli.__name__}.{name}") for name in names):
        for command in getattr(module, "COMMANDS", ()):
            panel = getattr(module, "PANEL", None)
            if isinstance(command, typer.Typer):
                app.add_typer(command, rich_help_panel=panel)
            else:
                app.command(rich_help_panel=panel)(command)
    return app


def main() -> None:
    # Blocks are small, and idle BLAS threads spin on the cores that rules need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from schemas.errors import Problem

    try:
        build()()
    except Problem as problem:
        print(f"error: {problem.detail}", file=sys.stderr)
        sys.exit(1)
