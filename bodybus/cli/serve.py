"""The commands that run the service, whole or in parts."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from bodybus.cli.options import (
    DEFAULT_DATA_DIR,
    DEFAULT_HOST,
    DEFAULT_PORT,
    Broker,
    BrokerPort,
    DataDir,
    Host,
    LogJson,
    Port,
    Token,
)

if TYPE_CHECKING:
    import asyncio

    from bodybus.runtime.hosting import Options

StudyFile = Annotated[Path | None, Argument(help="A study file (TOML).", show_default=False)]


def up(
    study: StudyFile = None,
    host: Host = DEFAULT_HOST,
    port: Port = DEFAULT_PORT,
    data_dir: DataDir = DEFAULT_DATA_DIR,
    broker: Broker = None,
    broker_port: BrokerPort = None,
    token: Token = None,
    log_json: LogJson = False,
) -> None:
    """Run the broker, the gateway and the study's agents."""
    from bodybus.runtime.hosting import Options

    _host(study, Options(host, port, data_dir, broker, broker_port, log_json, token), with_agents=True)


def demo(
    name: Annotated[str | None, Argument(help="A built-in study; a wrong name lists them.")] = None,
    seconds: Annotated[
        float | None, Option(min=0.1, help="Stop after this long, and print a summary.")
    ] = None,
    host: Host = DEFAULT_HOST,
    port: Port = DEFAULT_PORT,
    data_dir: DataDir = DEFAULT_DATA_DIR / "demo",
    broker: Broker = None,
    broker_port: BrokerPort = None,
    token: Token = None,
    log_json: LogJson = False,
) -> None:
    """Run and record a built-in study, with emulated devices."""
    from bodybus.runtime.demo import run_demo
    from bodybus.runtime.hosting import Options

    run_demo(name, seconds, Options(host, port, data_dir, broker, broker_port, log_json, token))


def gateway(
    study: StudyFile = None,
    host: Host = DEFAULT_HOST,
    port: Port = DEFAULT_PORT,
    data_dir: DataDir = DEFAULT_DATA_DIR,
    broker: Broker = None,
    broker_port: BrokerPort = None,
    token: Token = None,
    log_json: LogJson = False,
) -> None:
    """Run the gateway alone, with the embedded broker unless --broker is given."""
    from bodybus.runtime.hosting import Options

    _host(study, Options(host, port, data_dir, broker, broker_port, log_json, token), with_agents=False)


def agent(
    study: StudyFile = None,
    device: Annotated[list[str] | None, Option(help="Serve only this device; may be repeated.")] = None,
    name: Annotated[str | None, Option(envvar="BODYBUS_STATION", help="This station's name.")] = None,
    data_dir: DataDir = DEFAULT_DATA_DIR,
    broker: Broker = None,
    log_json: LogJson = False,
) -> None:
    """Run agents alone. Without --broker, the broker is looked up by zeroconf."""
    from functools import partial

    from bodybus.runtime.agents import default_station_name, serve_agents
    from bodybus.runtime.process import run, set_up_logging
    from bodybus.runtime.study_file import load_study
    from broker.endpoint import parse_endpoints
    from broker.mdns import look_up
    from schemas.base import NAME_PATTERN, is_name
    from schemas.errors import invalid, one_of

    set_up_logging(log_json)
    if name is not None and not is_name(name):
        raise invalid("--name", name, f"must match {NAME_PATTERN}")
    specs = {each.name: each for each in load_study(study, serves_devices=False).device} if study else {}
    for wanted in device or ():
        if wanted not in specs:
            raise invalid("--device", wanted, one_of(specs))
    ours = [key for key, spec in specs.items() if name is None or spec.station in (None, name)]
    devices = [specs[key] for key in dict.fromkeys(device or ours)]
    name = name or default_station_name(data_dir, devices)
    print(
        f"Station {name} serves {', '.join(each.name for each in devices) or 'what the gateway gives it'}",
        flush=True,
    )
    run(partial(serve_agents, name, parse_endpoints(broker) if broker else look_up, data_dir, devices))


def broker(
    host: Host = DEFAULT_HOST,
    port: Annotated[
        int | None, Option(envvar="BODYBUS_BROKER_PORT", min=0, max=65535, help="1883, else a free one.")
    ] = None,
    data_dir: DataDir = DEFAULT_DATA_DIR,
    log_json: LogJson = False,
) -> None:
    """Run the embedded broker alone. Beyond loopback it announces itself by zeroconf."""
    from bodybus.runtime.hosting import embedded_broker
    from bodybus.runtime.process import run, set_up_logging

    async def serve(stop: "asyncio.Event") -> None:
        async with embedded_broker(host, port, data_dir) as endpoint:
            print(f"The broker is at {endpoint}", flush=True)
            await stop.wait()

    set_up_logging(log_json)
    run(serve)


def _host(path: Path | None, options: "Options", with_agents: bool) -> None:
    from rich.console import Console

    from bodybus.runtime.hosting import hosting
    from bodybus.runtime.process import run, set_up_logging
    from bodybus.runtime.study_file import load_study
    from bodybus.runtime.table import announce, show_until

    async def serve(stop: "asyncio.Event") -> None:
        async with hosting(study, options, with_agents=with_agents) as hosted:
            announce(console, hosted)
            await show_until(hosted.gateway, console, stop)

    set_up_logging(options.log_json)
    study, console = load_study(path, serves_devices=with_agents) if path else None, Console(highlight=False)
    run(serve)


PANEL = "Run"
COMMANDS = (up, demo, gateway, agent, broker)
