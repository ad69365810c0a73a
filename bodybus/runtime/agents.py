"""A process of agents. `up` runs this module as a child, so that its rules share nothing with the gateway."""

import asyncio
import hashlib
import json
import os
import re
import socket
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from bodybus.runtime.process import first_of, run, set_up_logging, settle_memory
from broker.access.locating import local_endpoints
from broker.bus import Locator
from broker.endpoint import Endpoint
from node_agents.station import Station
from schemas.devices import DeviceSpec
from schemas.errors import Conflict

_SETTLED_S = 5.0


def default_station_name(data_dir: Path, devices: Sequence[DeviceSpec]) -> str:
    """The same each time that the same command is run, so that devices added over REST come back to it."""
    host = re.sub("[^a-z0-9]+", "-", socket.gethostname().lower()).strip("-")[:40] or "station"
    identity = json.dumps([str(data_dir.absolute()), sorted(device.name for device in devices)])
    return f"{host}-{hashlib.sha256(identity.encode()).hexdigest()[:6]}"


async def serve_agents(
    name: str,
    brokers: Sequence[Endpoint] | Locator,
    data_dir: Path,
    devices: Sequence[DeviceSpec],
    stop: asyncio.Event,
    *,
    persist: bool = False,
) -> None:
    """Unless it must `persist`, it fails once none of its devices can be served."""
    async with Station(name, brokers, data_dir, devices).running() as station:
        asyncio.get_running_loop().call_later(_SETTLED_S, settle_memory)
        await first_of(stop, *([] if persist else [station.emptied]))
    if not stop.is_set():
        raise Conflict("; ".join(f"{device}: {why.detail}" for device, why in station.failures.items()))


def main(name: str, data_dir: Path, devices_file: Path) -> None:
    set_up_logging(bool(os.environ.get("BODYBUS_LOG_JSON")))
    devices = [DeviceSpec.model_validate(table) for table in json.loads(devices_file.read_bytes())]
    brokers = local_endpoints(os.environ["BODYBUS_BROKER"], data_dir)
    run(partial(serve_agents, name, brokers, data_dir, devices, persist=True))


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3]))
