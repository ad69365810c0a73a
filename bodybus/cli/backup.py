"""`bodybus backup` and `bodybus restore`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from bodybus.cli.options import DEFAULT_DATA_DIR, DataDir


def backup(
    out: Annotated[Path, Option(help="The zip file to write; it must not exist.", show_default=False)],
    data_dir: DataDir = DEFAULT_DATA_DIR,
) -> None:
    """Copy the gateway's state, recordings and credentials to one file. The gateway may be running."""
    from gateway.backup import back_up

    contents = back_up(data_dir, out)
    print(f"Wrote {out}: {out.stat().st_size / 1e6:.1f} MB, with {contents.recordings} recording(s).")
    for recording in contents.running:
        print(f"{recording} is running: the backup holds it as far as it had been written.")
    print("It holds credentials and health data, and is not encrypted. Only its owner can read it.")


def restore(
    file: Annotated[Path, Argument(help="What `bodybus backup` wrote.", show_default=False)],
    data_dir: DataDir = DEFAULT_DATA_DIR,
) -> None:
    """Unpack a backup into a new or empty data folder."""
    from gateway.backup import restore

    contents = restore(file, data_dir)
    print(f"Restored {data_dir} as it was at {contents.made_at}, with {contents.recordings} recording(s).")
    for recording in contents.running:
        print(f"{recording} was running, and goes on when the gateway starts.")
    print("Any token, enrolment or consent that was withdrawn since then must be withdrawn again.")


PANEL = "Run"
COMMANDS = (backup, restore)
