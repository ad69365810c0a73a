"""All outlets. LSL announces itself to the network, so pylsl is not even loaded until there is one."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from biosignals.loops.features import Reading
from broker.tasks import Tasks, within
from gateway.core import Gateway
from gateway.live.sources import devices_of
from gateway.outlets.chunks import marker_of
from gateway.outlets.lsl import load_pylsl
from gateway.outlets.outlet import Outlet
from schemas.base import Json
from schemas.errors import Problem, invalid, one_of
from schemas.outlets import OutletSpec
from schemas.streams import Block

_REST_S = 0.01
#: How often an outlet with nothing to send looks at its source again.
_LOOK_S = 1.0


class Outlets:
    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway
        self._outlets = {name: Outlet(spec, gateway) for name, spec in gateway.outlets.items()}
        self._by_source: dict[str, list[Outlet]] = {}
        self._thread = ThreadPoolExecutor(1, "outlets")
        self._waiting = asyncio.Event()
        self._tasks = Tasks()

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator["Outlets"]:
        gateway = self._gateway
        gateway.workers.interests.append(lambda: devices_of(self._by_source, gateway.wiring.features))
        self._rewire()
        self._tasks.spawn(self._pump())
        try:
            yield self
        finally:
            await self._tasks.cancel()
            outlets, self._outlets = self._outlets, {}
            self._rewire()
            for outlet in outlets.values():
                await self._in_thread(outlet.port.close)
            self._thread.shutdown()

    def views(self) -> list[Json]:
        return [outlet.view() for outlet in self._outlets.values()]

    def view(self, name: str) -> Json:
        self._gateway.outlets.find(name)
        return self._outlets[name].view()

    async def add(self, spec: OutletSpec) -> Json:
        """It is open on return, unless its source has yet to say what it gives."""
        stored, subjects = self._gateway.outlets, self._gateway.registry.subjects
        stored.check_new(spec.name)
        if spec.subject and spec.subject not in subjects:
            raise invalid("subject", spec.subject, one_of(subjects))
        outlet = Outlet(spec, self._gateway)
        try:
            layout = outlet.layout()
        except Problem as problem:
            key = "stream" if spec.stream else "feature"
            raise problem if problem.errors else invalid(key, outlet.source, problem.detail) from None
        await self._in_thread(load_pylsl)
        try:
            await self._in_thread(outlet.send, layout, [])
            stored.check_new(spec.name)
            stored.put(spec.name, spec)
        except BaseException:
            self._thread.submit(outlet.port.close)
            raise
        self._outlets[spec.name] = outlet
        self._rewire()
        return outlet.view()

    async def remove(self, name: str) -> None:
        await self._in_thread(self._forget(name).port.close)

    def _forget(self, name: str) -> Outlet:
        self._gateway.outlets.remove(name)
        outlet = self._outlets.pop(name)
        self._rewire()
        return outlet

    def _rewire(self) -> None:
        hub, self._by_source = self._gateway.hub, {}
        hub.blocks.disconnect(self._on_block)
        hub.readings.disconnect(self._on_reading)
        hub.events.disconnect(self._on_event)
        for outlet in self._outlets.values():
            self._by_source.setdefault(outlet.source, []).append(outlet)
        if self._outlets:
            hub.blocks.connect(self._on_block)
            hub.readings.connect(self._on_reading)
            hub.events.connect(self._on_event)
            self._waiting.set()

    def _on_block(self, device: str, block: Block) -> None:
        for outlet in self._by_source.get(f"{device}/{block.name}", ()):
            self._offer(outlet, block, len(block))

    def _on_reading(self, reading: Reading) -> None:
        for outlet in self._by_source.get(reading.spec.name, ()):
            if not outlet.spec.markers:
                self._offer(outlet, reading, len(reading.output.values))
            for event in reading.output.events if outlet.spec.markers else ():
                self._offer(outlet, (event.label, reading.time_ns(event.position)), 1)

    def _on_event(self, event: Json) -> None:
        for outlet in self._by_source.get("", ()):
            if event["type"] == "withdrawal" and outlet.spec.subject == event["subject"]:
                self._thread.submit(self._forget(outlet.spec.name).port.close)
            elif marker := marker_of(event, outlet.spec.subject):
                self._offer(outlet, marker, 1)

    def _offer(self, outlet: Outlet, item: object, count: int) -> None:
        outlet.backlog.add(item, count)
        self._waiting.set()

    async def _pump(self) -> None:
        clock, look_s = asyncio.get_running_loop().time, 0.0
        while True:
            with contextlib.suppress(TimeoutError):
                await (within(self._waiting.wait(), _LOOK_S) if self._outlets else self._waiting.wait())
            self._waiting.clear()
            if looking := clock() >= look_s:
                look_s = clock() + _LOOK_S
            for outlet in list(self._outlets.values()):
                if (looking or len(outlet.backlog)) and self._outlets.get(outlet.spec.name) is outlet:
                    await self._send(outlet)
            await asyncio.sleep(_REST_S)

    async def _send(self, outlet: Outlet) -> None:
        outlet.dropped += outlet.backlog.take_dropped()
        items, name = outlet.backlog.take(), outlet.spec.name
        try:
            await self._in_thread(outlet.send, outlet.layout(), items)
            outlet.error = None
        except (Problem, RuntimeError) as problem:
            if outlet.error != str(problem):
                self._gateway.hub.alert(f"outlet/{name}", f"outlet {name} is not sending: {problem}")
            outlet.error = str(problem)

    async def _in_thread(self, work: Callable[..., object], *arguments: Any) -> None:
        await asyncio.get_running_loop().run_in_executor(self._thread, work, *arguments)
