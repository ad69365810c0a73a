"""The broker, the gateway and a station, started in order and stopped in the reverse."""

import asyncio
import contextlib
import json
import logging
import os
import sys
import threading
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from bodybus.runtime.process import settle_memory
from broker.access.guarded import guarded_broker
from broker.access.locating import gateway_endpoints
from broker.access.tls import Identity, Tls
from broker.children import Child, python
from broker.embedded import listening_socket
from broker.endpoint import Endpoint, is_loopback, parse_endpoints, reachable_host, url_host
from gateway.access.tokens import Tokens
from gateway.folder import locked_data_dir
from schemas.errors import Problem
from schemas.messages import LOCAL_STATION
from schemas.study import Study

if TYPE_CHECKING:
    from fastapi import FastAPI

    from gateway.core import Gateway

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Options:
    host: str
    port: int
    data_dir: Path
    #: One or more URLs. None: the embedded broker.
    broker: str | None = None
    broker_port: int | None = None
    log_json: bool = False
    token: str | None = field(default=None, repr=False)
    tls: Tls = field(default_factory=Tls)


@dataclass(frozen=True)
class Hosted:
    gateway: "Gateway"
    app: "FastAPI"
    url: str
    brokers: list[Endpoint]


@contextlib.asynccontextmanager
async def hosting(study: Study | None, options: Options, *, with_agents: bool) -> AsyncIterator[Hosted]:
    """`with_agents`, the study's devices are served too; and stopping ends outputs and recordings first."""
    async with contextlib.AsyncExitStack() as stack:
        listener = stack.enter_context(listening_socket(options.host, options.port))
        stack.enter_context(locked_data_dir(options.data_dir))
        tokens = Tokens(options.data_dir, options.token, exposed=not is_loopback(options.host))
        identity = options.tls.for_http(options.data_dir, options.host)
        if options.broker:
            brokers, urls = parse_endpoints(options.broker), options.broker
        else:
            embedded = guarded_broker(options.data_dir, options.host, options.broker_port, options.tls)
            brokers = [await stack.enter_async_context(embedded)]
            urls = str(brokers[0])
        locator = gateway_endpoints(urls, options.data_dir, options.tls.ca)
        agents = await stack.enter_async_context(contextlib.AsyncExitStack())
        if with_agents:
            await agents.enter_async_context(_station(study, options, urls))
        # Imported only now, so that the station starts on another core meanwhile.
        from gateway.access.stations import Enrolments
        from gateway.app import create_app
        from gateway.core import Gateway
        from gateway.server import serving

        gateway = Gateway(options.data_dir, locator, study)
        Enrolments(gateway).enforce()
        await stack.enter_async_context(gateway.running())
        # The agents go before the gateway, which takes their last frames.
        stack.push_async_callback(agents.aclose)
        stack.push_async_callback(_wind_down, gateway, with_agents)
        files = {"ssl_certfile": identity.certificate, "ssl_keyfile": identity.key} if identity else {}
        await stack.enter_async_context(serving(app := create_app(gateway, tokens), listener, **files))
        # Outputs stop first, without waiting for the requests that are under way.
        stack.push_async_callback(_wind_down, gateway, False)
        settle_memory()
        _say_how_to_sign_in(tokens, options)
        _say_how_to_verify(identity, options)
        place = f"{url_host(reachable_host(options.host))}:{listener.getsockname()[1]}"
        yield Hosted(gateway, app, f"{'https' if identity else 'http'}://{place}", brokers)


def _say_how_to_sign_in(tokens: Tokens, options: Options) -> None:
    """On stdout, and never through the log."""
    if token := tokens.make_first():
        print(f"Token: {token}\nKeep it: it is stored only as a hash, and is not shown again.", flush=True)
    elif tokens.required and not options.token:
        advice = f"bodybus token add NAME --arm --data-dir {options.data_dir}"
        print(f"Sign in with a token made earlier. For another, run: {advice}", flush=True)


def _say_how_to_verify(identity: Identity | None, options: Options) -> None:
    if identity and not options.tls.certificate:
        print(f"Clients verify this gateway with {identity.ca} (--ca, or BODYBUS_CA).", flush=True)
    elif not (identity or is_loopback(options.host)):
        log.warning("HTTP has no TLS, so tokens and data cross the network in the clear: add --tls")


async def _wind_down(gateway: "Gateway", with_agents: bool) -> None:
    with contextlib.suppress(Problem):
        await gateway.wind_down(end_recordings=with_agents)


@contextlib.asynccontextmanager
async def _station(study: Study | None, options: Options, urls: str) -> AsyncIterator[None]:
    devices = [
        each.given() for each in (study.device if study else ()) if each.station in (None, LOCAL_STATION)
    ]
    devices_file = options.data_dir / "station.json"
    await asyncio.to_thread(devices_file.write_text, json.dumps(devices))
    command = python("bodybus.runtime.agents", LOCAL_STATION, str(options.data_dir), str(devices_file))
    environment = {"BODYBUS_BROKER": urls, "BODYBUS_LOG_JSON": "1" if options.log_json else ""}
    if options.tls.ca:
        environment["BODYBUS_CA"] = str(options.tls.ca)
    with _relayed_stderr() as stderr:
        async with Child("agents' process", command, environment, stdout=stderr, stderr=stderr).supervised():
            yield


@contextlib.contextmanager
def _relayed_stderr() -> Iterator[int]:
    """A pipe to our own `sys.stderr`, so that a child's lines appear above the live table."""
    reading, writing = os.pipe()

    def relay() -> None:
        with os.fdopen(reading, errors="replace") as lines:
            for line in lines:
                with contextlib.suppress(OSError):
                    print(line, end="", file=sys.stderr, flush=True)

    thread = threading.Thread(target=relay, daemon=True)
    thread.start()
    try:
        yield writing
    finally:
        os.close(writing)
        thread.join(1)
