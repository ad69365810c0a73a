"""`bodybus init`."""

import shlex
from pathlib import Path
from typing import Annotated

from typer import Argument

_TEMPLATE = Path(__file__).with_name("init.toml")
_DEFAULT = Path("study.toml")


def init(path: Annotated[Path, Argument(help="The file to write, or a folder for it.")] = _DEFAULT) -> None:
    """Write a commented study file, which runs as it is."""
    from schemas.errors import Conflict, invalid

    path = path / _DEFAULT if path.is_dir() else path
    text = _TEMPLATE.read_bytes()
    try:
        if not path.parent.exists():
            path.parent.mkdir(parents=True)
        with path.open("xb") as file:
            file.write(text)
    except FileExistsError:
        raise Conflict(f"{path} exists, and was left as it is: give another name") from None
    except OSError as error:
        raise invalid("path", str(path), f"cannot be written: {error.strerror}") from None
    print(f"Wrote {path}. Its devices are emulated; run it with: bodybus up {shlex.quote(str(path))}")


PANEL = "Run"
COMMANDS = (init,)
