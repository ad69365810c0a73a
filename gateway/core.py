"""The gateway's services, put together. It knows nothing of HTTP."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Sequence
from pathlib import Path

from broker.bus import Bus, Locator
from broker.endpoint import Endpoint
from broker.requests import Requests
from gateway.clock import GatewayClock
from gateway.collection import Collection
from gateway.context import Context
from gateway.devices.adoption import Adoption
from gateway.devices.commander import Commander
from gateway.devices.registry import Registry
from gateway.devices.stations import Stations
from gateway.folder import STATE_FILE
from gateway.hub import Hub
from gateway.ingest import Ingest
from gateway.jobs import Jobs
from gateway.loops.outputs import Outputs
from gateway.loops.routing import Routing
from gateway.loops.wiring import Wiring
from gateway.recordings.closing import Closing
from gateway.recordings.service import Recordings
from gateway.store import Store
from gateway.study import apply_study
from gateway.workers.pool import Pool
from schemas.bounds import MAX_RULES
from schemas.devices import DeviceSpec
from schemas.errors import Problem
from schemas.outlets import MAX_OUTLETS, OutletSpec
from schemas.protocols import ProtocolSpec
from schemas.study import PresetSpec, Study

_TICK_S = 1.0


class Gateway:
    """Build it on the event loop, while holding `locked_data_dir`."""

    def __init__(
        self, data_dir: Path, brokers: Sequence[Endpoint] | Locator, study: Study | None = None
    ) -> None:
        self.store = store = Store(data_dir / STATE_FILE)
        self.clock, self.bus, self.study = GatewayClock(store), Bus(brokers, "gateway"), study
        self.hub = Hub(self.clock.now_ns)
        self.context = context = Context(data_dir, store, self.clock, self.bus, Requests(self.bus), self.hub)
        self.jobs = Jobs()
        self.registry = registry = Registry(context)
        self.stations = stations = Stations(context, registry)
        self.commander = commander = Commander(context, registry, stations)
        self.adoption = Adoption(context, registry, stations, commander)
        self.recordings = recordings = Recordings(context, registry, self.jobs)
        self.closing = Closing(context, registry, stations, recordings)
        self.routing = routing = Routing(context, registry, stations, commander, recordings)
        self.wiring = Wiring(context, registry, routing, recordings)
        self.outputs = Outputs(context, registry, commander, routing)
        self.protocols = Collection(store, "protocol", ProtocolSpec, MAX_RULES)
        self.presets = Collection(store, "preset", PresetSpec, MAX_RULES)
        self.outlets = Collection(store, "outlet", OutletSpec, MAX_OUTLETS)
        #: How late the event loop last woke.
        self.lag_s = 0.0
        ingest = Ingest(self.bus, self.hub, registry.devices, routing.feed, recordings.offer)
        self.workers = Pool(context, registry, stations, routing, recordings, ingest)

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator["Gateway"]:
        """Leaving it does not end recordings: the next gateway carries them on. See `wind_down`."""
        tasks = self.context.tasks
        try:
            if self.study:
                wiring = self.wiring
                tables = (wiring.features, wiring.rules, self.protocols, self.presets, self.outlets)
                apply_study(self.study, self.store, self.registry, tables)
            await self.wiring.load_detectors()
            self.stations.wants_resends = lambda: self.recordings.recorder.keeps_up
            self.routing.listen(self.wiring.features, self.wiring.rules)
            for service in (self.stations, self.commander, self.workers):
                service.listen()
            tasks.spawn(self.recordings.recorder.run())
            tasks.spawn(self._tick())
            async with self.bus.running():
                yield self
        finally:
            await self.recordings.recorder.flush()
            await tasks.cancel()
            self.routing.close()
            await self.recordings.close()
            await tasks.cancel()
            self.clock.save()
            self.store.close()

    async def wind_down(self, end_recordings: bool) -> None:
        """Stop every output, and perhaps finish every recording, while the agents can still answer."""
        if any(device.served for device in self.outputs.all):
            await self.outputs.stop_all()
        if end_recordings:
            await asyncio.gather(*(self.closing.stop(session, 3.0) for session in self.recordings.running))

    async def replace_device(self, spec: DeviceSpec) -> None:
        device = self.registry.find(spec.name)
        if device.is_output and spec.subject != device.subject:
            # An arming is for one person. An agent that cannot be reached has lost its lease anyway.
            with contextlib.suppress(*([] if device.served else [Problem])):
                await self.outputs.disarm(device, "it passed to another subject")
        await self.adoption.replace(device, spec)
        await self.routing.settle()

    async def _tick(self) -> None:
        while True:
            due_s = time.monotonic() + _TICK_S
            await asyncio.sleep(_TICK_S)
            self.lag_s = max(0.0, time.monotonic() - due_s)
            self.routing.outcomes.save()
            if self.recordings.running:
                self.clock.save()
