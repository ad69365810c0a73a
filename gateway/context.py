"""What every service of the gateway works with."""

import secrets
from dataclasses import dataclass, field
from pathlib import Path

from broker.bus import Bus
from broker.requests import Requests
from broker.tasks import Tasks
from gateway.clock import GatewayClock
from gateway.hub import Hub
from gateway.store import Store
from schemas.base import Json
from schemas.frames import GATEWAY, Command, Frame, new_id


@dataclass(frozen=True)
class Context:
    data_dir: Path
    store: Store
    clock: GatewayClock
    bus: Bus
    requests: Requests
    hub: Hub
    tasks: Tasks = field(default_factory=Tasks)
    run: str = field(default_factory=lambda: secrets.token_hex(6))

    def frame(self, command: Command, client: str, argument: Json, life_s: float) -> Frame:
        now_ns = self.clock.now_ns()
        deadline_ns = now_ns + round(life_s * 1e9)
        return Frame(command, GATEWAY, client, new_id(), argument, issued_ns=now_ns, deadline_ns=deadline_ns)
