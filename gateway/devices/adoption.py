"""Finding devices, and having stations start and stop agents for them."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Sequence

from biosignals.loops.limits import tighten
from gateway.collection import check_room
from gateway.context import Context
from gateway.devices.commander import Commander
from gateway.devices.device import Device
from gateway.devices.registry import Registry
from gateway.devices.stations import Station, Stations
from schemas.base import Json
from schemas.bounds import MAX_DEVICES
from schemas.devices import DeviceSpec, Discovered, check_derived
from schemas.errors import Conflict, NoAnswer, Problem, invalid, one_of, validate
from schemas.messages import LOCAL_STATION

_START_S = 20.0
_STATION_S = 5.0
_RETRY_S = 5.0
#: A change of any of these needs a new agent.
_WIRING = ("kind", "address", "emulate", "station", "spool_mb")


class Adoption:
    def __init__(
        self, context: Context, registry: Registry, stations: Stations, commander: Commander
    ) -> None:
        self._context, self._registry, self._stations, self._commander = (
            context,
            registry,
            stations,
            commander,
        )
        self._seen: dict[tuple[str, str, str], Discovered] = {}
        self._busy: set[str] = set()
        self._retrying: set[str] = set()
        stations.heard.connect(self._restart_missing)

    def discovered(self) -> list[Json]:
        used = {device.spec.address for device in self._registry.devices.values()}
        return [each.plain() for each in self._seen.values() if each.address not in used]

    async def scan(self, seconds: float, kinds: Sequence[str]) -> Json:
        await self._stations.until(lambda: self._stations.live, _STATION_S)
        stations = [station for station in self._stations.live.values() if station.beat.adopts]
        if not stations:
            raise Conflict("no agent is on the bus to scan with: start bodybus agent")
        results = await asyncio.gather(*(self._scan(station, seconds, kinds) for station in stations))
        return {"found": self.discovered(), "problems": [problem for result in results for problem in result]}

    async def catalogue(self) -> list[Json]:
        station = await self._station_for(None)
        return list((await self._stations.ask(station, {"catalogue": True}, _START_S))["catalogue"])

    async def add(self, spec: DeviceSpec) -> Device:
        check_room("device", spec.name, self._registry.devices, MAX_DEVICES)
        station = await self._station_for(spec)
        new_subject = spec.subject not in self._registry.subjects
        async with self._changing(spec.name):
            device = self._registry.add(spec, managed=True, station=station.name)
            try:
                await self._start(device, station, resume=False)
            except Problem:
                self._registry.remove(device)
                if spec.subject and new_subject and not self._registry.worn_by(spec.subject):
                    self._registry.remove_subject(spec.subject)
                raise
        return device

    async def replace(self, device: Device, spec: DeviceSpec) -> None:
        old = device.spec
        await self._commander.appeared(device)
        if spec.limits and device.description and not device.is_output and spec.kind == old.kind:
            raise invalid("limits", None, f"only outputs have limits, and {spec.kind} is not one")
        tighten(device.ceiling, spec.limits)
        if spec.derived != old.derived and (streams := device.facts.streams) is not None:
            check_derived(spec.derived, streams)
        async with self._changing(spec.name):
            rewired = [key for key in _WIRING if getattr(spec, key) != getattr(old, key)]
            if rewired and not device.managed:
                raise Conflict(
                    f"the {rewired[0]} of {device.name} is set in its agent's study file: change it there"
                )
            if rewired or (device.managed and spec.config != old.config and not device.online):
                await self._rewire(device, spec)
            elif spec.config != old.config:
                await self._commander.configure(device, spec.config, replace=True)
            self._registry.respecify(device, spec)

    async def remove(self, device: Device) -> None:
        async with self._changing(device.name):
            await self._stop(device)
            self._registry.remove(device)

    @contextlib.asynccontextmanager
    async def _changing(self, name: str) -> AsyncIterator[None]:
        if name in self._busy:
            raise Conflict(f"{name} is being changed: try again")
        self._busy.add(name)
        try:
            yield
        finally:
            self._busy.discard(name)

    async def _rewire(self, device: Device, spec: DeviceSpec) -> None:
        """If the new table fails, the next heartbeat starts the old one again."""
        station = await self._station_for(spec, device.station)
        await self._stop(device)
        old = (device.spec, device.station, device.config)
        device.spec, device.station, device.config = spec, station.name, None
        try:
            await self._start(device, station, resume=False)
        except Problem:
            device.station, device.config = old[1:]
            raise
        finally:
            device.spec = old[0]

    async def _start(self, device: Device, station: Station, resume: bool) -> None:
        device.description = device.description if resume else None
        await self._stations.ask(station, {"start": device.spec.given(), "resume": resume}, _START_S)
        await self._stations.until(lambda: device.served and device.tried, 1)

    async def _stop(self, device: Device) -> None:
        if station := self._stations.holder(device):
            if not (station.beat.adopts or (device.description and device.description.follows_plans)):
                raise Conflict(f"{device.name} is run by a node of its own: stop that first")
            await self._stations.ask(station, {"stop": device.name}, _START_S)
            await self._stations.until(lambda: not device.served, 1)

    async def _station_for(self, spec: DeviceSpec | None, present: str | None = None) -> Station:
        def adopters() -> dict[str, Station]:
            willing = (each for each in self._stations.live.values() if each.beat.adopts)
            return {
                each.name: each
                for each in willing
                if not (spec and self._stations.objection(each.name, spec.name))
            }

        if not await self._stations.until(adopters, _STATION_S):
            raise Conflict(
                "no agent on the bus may serve this device: start bodybus agent, or enrol one for it"
            )
        able = adopters()
        if spec and spec.station:
            if spec.station not in able:
                raise invalid("station", spec.station, one_of(able))
            return able[spec.station]
        saw = [each.station for each in self._seen.values() if spec and each.address == spec.address]
        return next(able[name] for name in (*saw, present, LOCAL_STATION, *sorted(able)) if name in able)

    async def _scan(self, station: Station, seconds: float, kinds: Sequence[str]) -> list[Json]:
        try:
            answer = await self._stations.ask(
                station, {"scan": seconds, "kinds": list(kinds)}, seconds + _START_S
            )
            found = [validate(Discovered, {**each, "station": station.name}) for each in answer["found"]]
        except Problem as problem:
            return [{"station": station.name, "kinds": list(kinds), "detail": problem.detail}]
        self._seen = {
            key: each
            for key, each in self._seen.items()
            if key[0] != station.name or (kinds and key[1] not in kinds)
        }
        self._seen |= {(station.name, each.kind, each.address): each for each in found[:MAX_DEVICES]}
        return [{**problem, "station": station.name} for problem in answer["problems"]]

    def _restart_missing(self, station: Station) -> None:
        for name, device in self._registry.devices.items() if station.beat.adopts else ():
            wanted = device.managed and device.station == station.name and not self._stations.is_held(name)
            if wanted and name not in self._busy and name not in self._retrying:
                self._retrying.add(name)
                self._context.tasks.spawn(self._restart(device, station))

    async def _restart(self, device: Device, station: Station) -> None:
        try:
            await self._start(device, station, resume=True)
        except Problem as problem:
            device.error = problem.detail
            await asyncio.sleep(0 if isinstance(problem, NoAnswer) else _RETRY_S)
        finally:
            self._retrying.discard(device.name)
