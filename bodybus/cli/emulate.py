"""An emulated device alone, for other clients."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from bodybus.cli.options import DEFAULT_HOST, Host

if TYPE_CHECKING:
    import asyncio


def emulate(
    kind: Annotated[str, Argument(help="A kind of device whose transport another process can reach.")],
    host: Host = DEFAULT_HOST,
    port: Annotated[int, Option(envvar="BODYBUS_PORT", min=0, max=65535, help="0 takes a free one.")] = 8081,
    replay: Annotated[Path | None, Option(help="A signal file to play.")] = None,
    settings: Annotated[
        list[str] | None,
        Option("--set", metavar="KEY=VALUE", help="A key of the `emulate` table, such as faults.loss=0.01."),
    ] = None,
) -> None:
    """Run an emulated device alone, and print its address."""
    import tomllib

    from bodybus.runtime.process import run, set_up_logging
    from node_agents.emulation.base import Setup
    from node_agents.kinds import load_kind
    from schemas.emulation import Emulation
    from schemas.errors import Conflict, invalid, validate

    try:
        table = tomllib.loads("\n".join(settings or ()))
    except tomllib.TOMLDecodeError as error:
        raise invalid(
            "--set", settings, f"must be KEY=VALUE as in a study file, with text in quotes: {error}"
        ) from None
    emulation = validate(Emulation, table | ({"replay": str(replay)} if replay else {}), "emulate")
    make = load_kind(kind).emulator
    emulator = make(Setup(kind, emulation, kind, host=host, port=port)) if make else None
    if emulator is None or not emulator.standalone:
        reason = (
            "has no emulator" if emulator is None else "is emulated only inside its agent: use emulate = true"
        )
        raise invalid("kind", kind, reason)

    async def serve(stop: "asyncio.Event") -> None:
        try:
            async with emulator.serving():
                print(f"An emulated {kind} is at {emulator.address}", flush=True)
                await stop.wait()
        except OSError as error:
            raise Conflict(
                f"cannot listen on {host} port {port}: {error.strerror}. Choose another --port"
            ) from None

    set_up_logging(as_json=False)
    run(serve)


PANEL = "Run"
COMMANDS = (emulate,)
