"""`bodybus token`: it works on the gateway's data folder, whether or not the gateway is running."""

import json
import sys
from typing import Annotated

from typer import Argument, Option, Typer

from bodybus.cli.options import DEFAULT_DATA_DIR, AsJson, DataDir

token = Typer(name="token", help="Make, list and revoke the gateway's tokens.", no_args_is_help=True)

TokenName = Annotated[str, Argument(help="Who or what holds it; the audit log shows this.")]


@token.command()
def add(
    name: TokenName,
    role: Annotated[str | None, Option(help="viewer (the default) or operator.")] = None,
    arm: Annotated[bool, Option("--arm", help="An operator who may also arm, and manage tokens.")] = False,
    data_dir: DataDir = DEFAULT_DATA_DIR,
) -> None:
    """Make a token and print it, this once. From then on the gateway asks everyone for one."""
    from gateway.access.tokens import Holder, Tokens
    from schemas.errors import validate

    holder = validate(
        Holder, {"name": name, "role": role or ("operator" if arm else "viewer"), "may_arm": arm}
    )
    print(Tokens(data_dir).add(holder), flush=True)
    print(f"This is for the gateway of {data_dir}, and cannot be shown again.", file=sys.stderr)


@token.command("list")
def list_tokens(data_dir: DataDir = DEFAULT_DATA_DIR, as_json: AsJson = False) -> None:
    """Names and rights. The tokens themselves are not kept."""
    from gateway.access.tokens import Tokens

    listed = Tokens(data_dir).listed()
    lines = [
        f"{each['name']:<24} {each['role'] + (', may arm' if each['may_arm'] else ''):<18} {each['created']}"
        for each in listed
    ]
    print(json.dumps(listed) if as_json else "\n".join(lines) or f"There is no token in {data_dir}.")


@token.command()
def revoke(name: TokenName, data_dir: DataDir = DEFAULT_DATA_DIR) -> None:
    """A running gateway refuses it at once, and closes its WebSockets."""
    from gateway.access.tokens import Tokens

    Tokens(data_dir).revoke(name)
    print(f"The token {name} is revoked.")


PANEL = "Access"
COMMANDS = (token,)
