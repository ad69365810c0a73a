"""The commands that run the service, whole or in parts."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from bodybus.cli.options import (
    DEFAULT_DATA_DIR,
    DEFAULT_HOST,
    DEFAULT_PORT,
    Aliases,
    Broker,
    BrokerPort,
    Ca,
    DataDir,
    Host,
    LogJson,
    Port,
    TlsCert,
    TlsKey,
    Token,
    UseTls,
)

if TYPE_CHECKING:
    import asyncio

    from bodybus.runtime.hosting import Options
    from broker.access.tls import Tls

_CLUSTER = "Cluster"
StudyFile = Annotated[Path | None, Argument(help="A study file (TOML).", show_default=False)]


def up(
    study: StudyFile = None,
    host: Host = DEFAULT_HOST,
    port: Port = DEFAULT_PORT,
    data_dir: DataDir = DEFAULT_DATA_DIR,
    broker: Broker = None,
    broker_port: BrokerPort = None,
    token: Token = None,
    tls: UseTls = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
    ca: Ca = None,
    alias: Aliases = None,
    log_json: LogJson = False,
) -> None:
    """Run the broker, the gateway and the study's agents."""
    from bodybus.runtime.hosting import Options

    secured = _tls(tls, tls_cert, tls_key, ca, alias)
    _host(
        study, Options(host, port, data_dir, broker, broker_port, log_json, token, secured), with_agents=True
    )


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
    tls: UseTls = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
    ca: Ca = None,
    alias: Aliases = None,
    log_json: LogJson = False,
) -> None:
    """Run and record a built-in study, with emulated devices."""
    from bodybus.runtime.demo import run_demo
    from bodybus.runtime.hosting import Options

    secured = _tls(tls, tls_cert, tls_key, ca, alias)
    run_demo(name, seconds, Options(host, port, data_dir, broker, broker_port, log_json, token, secured))


def gateway(
    study: StudyFile = None,
    host: Host = DEFAULT_HOST,
    port: Port = DEFAULT_PORT,
    data_dir: DataDir = DEFAULT_DATA_DIR,
    broker: Broker = None,
    broker_port: BrokerPort = None,
    token: Token = None,
    tls: UseTls = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
    ca: Ca = None,
    alias: Aliases = None,
    log_json: LogJson = False,
) -> None:
    """Run the gateway alone, with the embedded broker unless --broker is given."""
    from bodybus.runtime.hosting import Options

    secured = _tls(tls, tls_cert, tls_key, ca, alias)
    _host(
        study, Options(host, port, data_dir, broker, broker_port, log_json, token, secured), with_agents=False
    )


def agent(
    study: StudyFile = None,
    device: Annotated[list[str] | None, Option(help="Serve only this device; may be repeated.")] = None,
    name: Annotated[str | None, Option(envvar="BODYBUS_STATION", help="This station's name.")] = None,
    data_dir: DataDir = DEFAULT_DATA_DIR,
    broker: Broker = None,
    ca: Ca = None,
    log_json: LogJson = False,
) -> None:
    """Run agents alone. Without --broker, the broker is looked up by zeroconf."""
    from functools import partial

    from bodybus.runtime.agents import default_station_name, serve_agents
    from bodybus.runtime.process import run, set_up_logging
    from bodybus.runtime.study_file import load_study
    from broker.access.locating import agent_endpoints
    from broker.access.passes import kept_pass
    from schemas.base import NAME_PATTERN, is_name
    from schemas.errors import invalid, one_of

    set_up_logging(log_json)
    if name is not None and not is_name(name):
        raise invalid("--name", name, f"must match {NAME_PATTERN}")
    specs = {each.name: each for each in load_study(study, serves_devices=False).device} if study else {}
    if enrolment := kept_pass(data_dir):
        if name not in (None, enrolment.name):
            raise invalid("--name", name, f"must be {enrolment.name}, as which {data_dir} is enrolled")
        name, specs = enrolment.name, {key: specs[key] for key in specs if key in enrolment.devices}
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
    run(partial(serve_agents, name, agent_endpoints(broker, data_dir, ca), data_dir, devices))


def broker(
    host: Host = DEFAULT_HOST,
    port: Annotated[
        int | None, Option(envvar="BODYBUS_BROKER_PORT", min=0, max=65535, help="1883, else a free one.")
    ] = None,
    data_dir: DataDir = DEFAULT_DATA_DIR,
    mosquitto: Annotated[
        Path | None,
        Option(envvar="BODYBUS_MOSQUITTO", help="Run nothing: write Mosquitto's settings into this folder."),
    ] = None,
    member: Annotated[
        str | None, Option(envvar="BODYBUS_MEMBER", help="This member's name.", rich_help_panel=_CLUSTER)
    ] = None,
    cluster_port: Annotated[
        int | None,
        Option(
            envvar="BODYBUS_CLUSTER_PORT",
            min=1,
            max=65535,
            help="For routes: 6222.",
            rich_help_panel=_CLUSTER,
        ),
    ] = None,
    routes: Annotated[
        str | None,
        Option(
            envvar="BODYBUS_ROUTES", help="Each member's HOST:PORT, with commas.", rich_help_panel=_CLUSTER
        ),
    ] = None,
    tls: UseTls = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
    ca: Ca = None,
    alias: Aliases = None,
    log_json: LogJson = False,
) -> None:
    """Run the embedded broker alone. Beyond loopback it uses TLS, and announces itself by zeroconf."""
    from bodybus.runtime.process import run, set_up_logging
    from broker.access.cluster import parse_cluster
    from broker.access.guarded import guarded_broker
    from broker.access.mosquitto import write_settings
    from broker.endpoint import DEFAULT_PORT as MQTT_PORT
    from schemas.errors import Invalid

    async def serve(stop: "asyncio.Event") -> None:
        async with guarded_broker(data_dir, host, port, secured, cluster) as endpoint:
            print(f"The broker is at {endpoint}", flush=True)
            await stop.wait()

    set_up_logging(log_json)
    secured, cluster = _tls(tls, tls_cert, tls_key, ca, alias), parse_cluster(member, cluster_port, routes)
    if mosquitto is None:
        run(serve)
    elif cluster or port == 0:
        raise Invalid("--mosquitto needs a fixed --port, and takes none of the cluster's options")
    else:
        print(f"Run: mosquitto -c {write_settings(data_dir, mosquitto, host, port or MQTT_PORT, secured)}")


def _tls(
    wanted: bool | None, cert: Path | None, key: Path | None, ca: Path | None, aliases: list[str] | None
) -> "Tls":
    from broker.access.tls import Tls

    return Tls(wanted, cert, key, ca, tuple(aliases or ()))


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
