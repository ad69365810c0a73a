"""What a rule that runs in the gateway does when it fires."""

import asyncio
import json
from functools import partial

from biosignals.loops.firings import LOG_AFTER_S, deadline_for, firing_event, request_for
from biosignals.loops.rules import Firing
from biosignals.loops.unchecked import plain
from gateway.context import Context
from gateway.devices.commander import Commander
from gateway.devices.device import Device
from gateway.devices.registry import Registry
from gateway.recordings.service import Recordings
from schemas import topics
from schemas.base import Json
from schemas.errors import Problem
from schemas.frames import GATEWAY, Command, Frame, new_id
from schemas.rules import RuleSpec


class Actions:
    def __init__(
        self, context: Context, registry: Registry, commander: Commander, recordings: Recordings
    ) -> None:
        self._context, self._registry = context, registry
        self._commander, self._recordings = commander, recordings
        self._commanding: set[str] = set()

    def take(self, source: Device, firing: Firing, digest: str, now_ns: int) -> None:
        firing_id, output = new_id(), firing.rule.then.stimulate
        loop, follow_up = (
            asyncio.get_running_loop(),
            partial(self._follow_up, source, firing, firing_id, digest, now_ns),
        )
        if output and (request := request_for(firing, digest)):
            frame = Frame(Command.DTX, GATEWAY, output, firing_id, plain(request))
            frame.issued_ns, frame.deadline_ns = now_ns, deadline_for(firing, now_ns)
            self._context.bus.publish(topics.fire(output, GATEWAY), frame.encode())
            loop.call_later(LOG_AFTER_S, follow_up)
        else:
            loop.call_soon(follow_up)

    def _follow_up(self, source: Device, firing: Firing, firing_id: int, digest: str, now_ns: int) -> None:
        then, event = firing.rule.then, firing_event(firing, firing_id, digest, now_ns)
        self._tell(source, event)
        if firing.stale:
            return
        if then.marker:
            marker = {"type": "marker", "label": then.marker, "rule": firing.rule.name, "duration_s": 0.0}
            self._tell(source, {**marker, "time_ns": firing.cause.time_ns})
        elif then.publish:
            payload = event if then.payload is None else then.payload
            self._context.bus.publish(
                then.publish, (payload if isinstance(payload, str) else json.dumps(payload)).encode()
            )
        elif then.device and firing.rule.name not in self._commanding:
            self._commanding.add(firing.rule.name)
            self._context.tasks.spawn(self._command(firing.rule, then.device))

    def _tell(self, source: Device, event: Json) -> None:
        self._recordings.note(event, source.owners[-1])
        self._context.hub.events.emit({**event, "device": source.name, "subject": source.subject})

    async def _command(self, rule: RuleSpec, name: str) -> None:
        """One at a time for each rule: firings in the meantime ask for the same thing."""
        try:
            if rule.then.command:
                await self._commander.command(self._registry.find(name), Command(rule.then.command))
            else:
                await self._commander.configure(self._registry.find(name), rule.then.config or {})
        except Problem as problem:
            self._context.hub.alert("rule", f"rule {rule.name} failed: {problem.detail}", name)
        finally:
            self._commanding.discard(rule.name)
