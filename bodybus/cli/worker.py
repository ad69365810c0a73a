"""`bodybus worker`."""

from typing import TYPE_CHECKING, Annotated

from typer import Argument

from bodybus.cli.options import DEFAULT_DATA_DIR, Broker, Ca, DataDir, LogJson

if TYPE_CHECKING:
    import asyncio


def worker(
    name: Annotated[str, Argument(help="This worker's name.")],
    data_dir: DataDir = DEFAULT_DATA_DIR,
    broker: Broker = None,
    ca: Ca = None,
    log_json: LogJson = False,
) -> None:
    """Take a share of the subjects' recording and features off the gateway."""
    from bodybus.runtime.process import run, set_up_logging, settle_memory
    from broker.access.locating import gateway_endpoints
    from gateway.workers.worker import Worker
    from schemas.base import NAME_PATTERN, is_name
    from schemas.errors import invalid

    async def serve(stop: "asyncio.Event") -> None:
        async with Worker(name, gateway_endpoints(broker, data_dir, ca), data_dir).running():
            settle_memory()
            print(f"Worker {name} is running", flush=True)
            await stop.wait()

    if not is_name(name):
        raise invalid("NAME", name, f"must match {NAME_PATTERN}")
    set_up_logging(log_json)
    run(serve)


PANEL = "Run"
COMMANDS = (worker,)
