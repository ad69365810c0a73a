"""One device: what is stored of it, and what is known of it now."""

from collections import defaultdict, deque
from dataclasses import dataclass, field

from biosignals.loops.checks import Facts
from biosignals.loops.limits import tighten
from biosignals.recording.entries import Owner
from gateway.devices.delivery import Delivery, Tally
from schemas.base import Json
from schemas.devices import Description, DeviceSpec
from schemas.errors import Invalid
from schemas.messages import CONNECTING, DeviceBeat, Heartbeat
from schemas.states import State
from schemas.stimulation import Limits
from schemas.streams import Block

_RECENT_NS = 1_000_000_000
_RECENT_BLOCKS = 4096


@dataclass
class Presence:
    """An agent's hold on a device's name."""

    station: str
    heartbeat: Heartbeat
    beat: DeviceBeat
    delivery: Delivery
    heard_ns: int
    alive: bool = True

    @property
    def run(self) -> str:
        return self.heartbeat.run


@dataclass
class Device:
    spec: DeviceSpec
    #: Whether the gateway has a station start it, as opposed to the station's own study file.
    managed: bool = False
    station: str | None = None
    #: Its table in its agent's study file, when last seen: an edit there overrides changes made here.
    own_spec: Json | None = None
    #: Settings changed over REST, which are applied again when its agent comes back without them.
    config: Json | None = None
    description: Description | None = None
    owners: list[Owner] = field(default_factory=list)

    presence: Presence | None = None
    #: The worker that takes its frames; None for the gateway itself.
    worker: str | None = None
    error: str | None = None
    config_due: bool = False
    #: An output's gate, as last reported.
    gate: Json = field(default_factory=dict)
    stopped_ns: int = 0
    tallies: defaultdict[str, Tally] = field(default_factory=lambda: defaultdict(Tally))
    #: The last second or so of `exg`.
    recent: deque[Block] = field(default_factory=lambda: deque(maxlen=_RECENT_BLOCKS))

    @classmethod
    def restored(cls, body: Json) -> "Device":
        spec = DeviceSpec.model_validate(body["spec"])
        description = body["description"] and Description.model_validate(body["description"])
        owners = [Owner(spec.name, subject, since_ns) for subject, since_ns in body["owners"]]
        return cls(
            spec, body["managed"], body["station"], body["own_spec"], body["config"], description, owners
        )

    def stored(self) -> Json:
        # An agent goes on naming the subject that it started with, long after a handover.
        described = self.description and self.description.model_dump(
            mode="json", exclude_unset=True, exclude={"subject", "spec"}
        )
        return {
            "spec": self.spec.given(),
            "managed": self.managed,
            "station": self.station,
            "own_spec": self.own_spec,
            "config": self.config,
            "description": described,
            "owners": [[owner.subject, owner.since_ns] for owner in self.owners],
        }

    @property
    def name(self) -> str:
        return self.spec.name

    @property
    def subject(self) -> str | None:
        return self.spec.subject

    @property
    def served(self) -> bool:
        """Whether its agent is on the bus."""
        return self.presence is not None and self.presence.alive

    @property
    def online(self) -> bool:
        """Whether its agent is on the bus, and connected to it."""
        presence, description = self.presence, self.description
        if not (presence and presence.alive and presence.beat.connected and description):
            return False
        return description.run == presence.run and description.revision >= presence.beat.revision

    @property
    def tried(self) -> bool:
        """Whether it is online, or is known to have failed since the gateway started."""
        if self.presence is None or self.description is None:
            return False
        return self.online or not self.served or self.status.get("error") not in (None, CONNECTING)

    @property
    def state(self) -> State:
        return self.description.state if self.description else State.IDLE

    @property
    def status(self) -> Json:
        return self.presence.beat.status if self.presence else {}

    @property
    def is_output(self) -> bool:
        return self.description is not None and self.description.output is not None

    @property
    def ceiling(self) -> Limits | None:
        return self.description.ceiling if self.description else None

    @property
    def limits(self) -> Limits:
        try:
            return tighten(self.ceiling, self.spec.limits)
        except Invalid:
            return tighten(self.ceiling, None)

    @property
    def facts(self) -> Facts:
        if (described := self.description) is None:
            return Facts(self.subject)
        # A device that has not connected yet describes no stream.
        streams = described.streams or ({} if described.output else None)
        return Facts(self.subject, streams, True, described.output, self.limits if described.output else None)

    def owner_at(self, time_ns: int) -> Owner:
        for owner in reversed(self.owners):
            if owner.since_ns <= time_ns:
                return owner
        return self.owners[0]

    def keep_recent(self, block: Block) -> None:
        recent = self.recent
        if recent and recent[-1].stream is not block.stream:
            recent.clear()
        recent.append(block)
        while len(recent) > 1 and recent[1].time_ns < block.time_ns - _RECENT_NS:
            recent.popleft()

    def view(self) -> Json:
        described, status = self.description, dict(self.status)
        clocks, reported = status.pop("clocks", None), status.pop("error", None)
        status.pop("gate", None)
        streams = {}
        for name, stream in (described.streams if described else {}).items():
            clock = clocks.get(name) if isinstance(clocks, dict) else None
            layout = {"rate_hz": stream.rate_hz, "channels": [channel.plain() for channel in stream.channels]}
            streams[name] = {
                **(clock if isinstance(clock, dict) else {}),
                **layout,
                **self.tallies[name].plain(),
            }
        return {
            "name": self.name,
            "kind": self.spec.kind,
            "subject": self.subject,
            "online": self.online,
            "state": self.state.value,
            "config": described.config if described else self.spec.config,
            "streams": streams,
            "address": self.spec.address,
            "emulated": bool(self.spec.emulate),
            "station": self.presence.station if self.presence else self.station,
            "worker": self.worker,
            "error": self.error or (reported if self.served else "its agent is not on the bus"),
            "output": self.is_output,
            "battery_percent": status.pop("battery_percent", None),
            "estimated_run_time_h": described and described.estimated_run_time_h,
            "contact": status.pop("contact", None),
            "status": status,
            "spec": self.spec.given(),
        }
