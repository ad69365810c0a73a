"""A real broker, with the gateway, its HTTP server and stations in the test's own process.

async with running(tmp_path, 'TOML of a study') as bench:
    await bench.online("chest-1")
    device = await bench.get("/devices/chest-1")
    bench.emulator("chest-1").link.faults = ...
"""

import contextlib
import io

import httpx
import numpy as np

from broker.embedded import listening_socket
from gateway.app import create_app
from gateway.core import Gateway
from gateway.server import serving
from node_agents.station import Station
from schemas.study import Study, parse_study
from tests.support.brokers import running_broker
from tests.support.waiting import until


class Bench:
    def __init__(self, folder, study, endpoint, broker):
        self.folder, self.study, self.endpoint, self.broker = folder, study, endpoint, broker
        self.data_dir = folder / "data"
        self.data_dir.mkdir(exist_ok=True)
        self.gateway = self.http = self.url = None
        self.stations = {}
        self._stacks = {}
        self._port = 0

    async def start_gateway(self):
        """After `stop_gateway`, it comes back on the same port."""
        stack = self._stacks["gateway"] = contextlib.AsyncExitStack()
        listener = stack.enter_context(listening_socket("127.0.0.1", self._port))
        self._port = listener.getsockname()[1]
        self.url = f"http://127.0.0.1:{self._port}"
        self.gateway = await stack.enter_async_context(
            Gateway(self.data_dir, [self.endpoint], self.study).running()
        )
        await stack.enter_async_context(serving(create_app(self.gateway), listener))
        client = httpx.AsyncClient(base_url=f"{self.url}/api/v1", timeout=60, verify=False, trust_env=False)
        self.http = await stack.enter_async_context(client)
        await self.gateway.bus.connected.wait()

    async def stop_gateway(self):
        await self._stacks.pop("gateway").aclose()

    async def start_station(self, name="local", devices=None, folder=None, **options):
        """`devices` are names in the study, or specs; by default all of the study's."""
        by_name = {spec.name: spec for spec in self.study.device}
        own = [
            by_name[each] if isinstance(each, str) else each
            for each in (by_name if devices is None else devices)
        ]
        stack = self._stacks[f"station {name}"] = contextlib.AsyncExitStack()
        station = Station(name, [self.endpoint], folder or self.folder / name, own, **options)
        self.stations[name] = await stack.enter_async_context(station.running())
        return station

    async def stop_station(self, name="local"):
        del self.stations[name]
        await self._stacks.pop(f"station {name}").aclose()

    async def close(self):
        for name in list(self.stations):
            await self.stop_station(name)
        if "gateway" in self._stacks:
            await self.stop_gateway()

    def agent(self, device):
        return next(station.agents[device] for station in self.stations.values() if device in station.agents)

    def emulator(self, device):
        return self.agent(device).emulator

    async def call(self, method, path, body=None, status=None):
        """The answer's JSON. The status must be the one given, or a success."""
        response = await self.http.request(method, path, json=body)
        assert response.status_code == status if status else response.is_success, (
            response.status_code,
            response.text,
        )
        return response.json() if response.content else None

    async def get(self, path, status=None):
        return await self.call("GET", path, None, status)

    async def post(self, path, body=None, status=None):
        return await self.call("POST", path, body, status)

    async def patch(self, path, body, status=None):
        return await self.call("PATCH", path, body, status)

    async def online(self, *names):
        """Wait until these devices, or all, are online and follow their plans."""
        devices, names = self.gateway.registry.devices, names or [spec.name for spec in self.study.device]
        await until(
            lambda: all(name in devices and devices[name].online for name in names), what=f"online: {names}"
        )
        await self.gateway.routing.settle()

    def tally(self, device, stream="exg"):
        return self.gateway.registry.devices[device].tallies[stream]

    async def more_samples(self, device, count, stream="exg"):
        target = self.tally(device, stream).received + count
        await until(
            lambda: self.tally(device, stream).received >= target, 60, f"{count} samples of {device}/{stream}"
        )

    async def record(self, name="test", **body):
        """The new recording's path in the API."""
        return f"/recordings/{(await self.post('/recordings', {'name': name, **body}))['id']}"

    def file_of(self, recording):
        return self.gateway.recordings.find(recording.rsplit("/", 1)[-1]).file.path

    async def csv(self, recording, device, stream="exg"):
        """The header's cells, and the rows as numbers."""
        response = await self.http.get(f"{recording}/streams/{device}/{stream}.csv")
        assert response.is_success, response.text
        return parse_csv(response.text)


def parse_csv(text):
    header, _, rows = text.partition("\n")
    return header.split(","), np.loadtxt(io.StringIO(rows), delimiter=",", ndmin=2)


@contextlib.asynccontextmanager
async def running(folder, study="", *, broker="embedded", station=True, broker_settings=""):
    async with running_broker(folder / "broker", broker, broker_settings) as (endpoint, child):
        bench = Bench(folder, study if isinstance(study, Study) else parse_study(study), endpoint, child)
        try:
            await bench.start_gateway()
            if station:
                await bench.start_station()
            yield bench
        finally:
            await bench.close()
