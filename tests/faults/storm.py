"""Seeded faults, all within one recording."""

import contextlib
import random
import time
from dataclasses import dataclass

import httpx

from tests.faults import oracle
from tests.faults.numbered import Board
from tests.faults.site import MQTT_PORT, Site
from tests.support.processes import answer

BOARDS = (
    Board("chest", "wedaq", "agent-1", 8081, 500, faults={"drift_ppm": 150}),
    Board("arm", "cyton", "agent-1", 8082, 250, "udp", {"drift_ppm": -150, "loss": 0.003}),
    Board("head", "wedaq", "agent-2", 8083, 1000),
)
AGENTS = ("agent-1", "agent-2")
KINDS = ("kill broker", "kill gateway", "kill agent", "cut agent", "cut gateway", "cut boards")


@dataclass(frozen=True)
class Pace:
    """The longest of each random time, and the share of kills that may hit a part as it starts."""

    between_s: float
    dead_s: float
    cut_s: float
    hasty: float


SHORT, LONG = Pace(2.0, 1.0, 4.0, 0.0), Pace(5.0, 3.0, 10.0, 0.25)


@dataclass(frozen=True)
class Fault:
    kind: str
    #: The part that is killed, or the two that are cut apart.
    targets: tuple
    after_s: float
    for_s: float
    hasty: bool


def plan(seed, count, pace):
    """Each round has every kind once. A fault does not wait for the last one to end."""
    chance, kinds, faults = random.Random(seed), [], []
    for _ in range(count):
        kinds = kinds or chance.sample(KINDS, len(KINDS))
        kind, agent = kinds.pop(), chance.choice(AGENTS)
        verb, part = kind.replace("agent", agent).split()
        if verb == "kill":
            targets, for_s = (part,), chance.uniform(0, pace.dead_s)
        else:
            targets, for_s = (part, agent if part == "boards" else "broker"), chance.uniform(0.3, pace.cut_s)
        after_s, hasty = chance.uniform(0, pace.between_s), chance.random() < pace.hasty
        faults.append(Fault(kind, targets, after_s, for_s, hasty))
    return faults


@dataclass
class Outcome:
    duration_s: float
    streams: dict
    #: By agent: the `time.monotonic()` of each of its deaths.
    deaths_s: dict
    #: By agent: from when and until when it was cut off from its boards.
    cuts_s: dict
    markers: int

    def was_cut_off(self, agent, from_s, to_s):
        return any(began_s < to_s and from_s < ended_s for began_s, ended_s in self.cuts_s[agent])


class Storm:
    def __init__(self, site, tell):
        self._site, self._tell = site, tell
        self._repairs = []
        self._dead = set()
        self._spooled_at_death = dict.fromkeys(AGENTS, 0)
        self.deaths_s = {agent: [] for agent in AGENTS}
        self.cuts_s = {agent: [] for agent in AGENTS}
        self.markers = []

    def blow(self, faults):
        for number, fault in enumerate(faults, 1):
            is_kill = len(fault.targets) == 1
            if is_kill:
                self._until(lambda fault=fault: self._can_die(fault), f"{fault.targets[0]} is back")
            self._mark(f"fault {number}")
            due_s = time.monotonic() + fault.after_s
            self._until(lambda due_s=due_s: time.monotonic() >= due_s, "the next fault is due")
            at_s, where = time.monotonic() - self._site.start_s, " from ".join(fault.targets)
            self._tell(
                f"{number:3} at {at_s:6.2f} s: {fault.kind.split()[0]} {where} for {fault.for_s:.1f} s"
            )
            repair = self._kill(*fault.targets) if is_kill else self._site.network.cut(*fault.targets)
            self._repairs.append((time.monotonic() + fault.for_s, repair))
            if fault.kind == "cut boards":
                self.cuts_s[fault.targets[1]].append((self._site.start_s + at_s, self._repairs[-1][0]))
        self._until(lambda: not self._repairs, "every fault is over")

    def _until(self, condition, what):
        def holds():
            for repair in [repair for repair in self._repairs if repair[0] <= time.monotonic()]:
                self._repairs.remove(repair)
                repair[1]()
            return condition()

        self._site.wait(holds, what, pause_s=0)

    def _can_die(self, fault):
        """Unless it is hasty, a kill waits until its part is at work again."""
        (name,), site = fault.targets, self._site
        if name in self._dead:
            return False
        assert site.parts[name].popen.poll() is None, f"{name} ended by itself"
        if fault.hasty:
            return True
        if name == "broker":
            return site.accepts(name, MQTT_PORT)
        if name == "gateway":
            return answer(site.api, "/status")
        return self._spooled(name) > self._spooled_at_death[name] + 10_000

    def _spooled(self, agent):
        return sum(self._site.keeper.size(board.name) for board in BOARDS if board.station == agent)

    def _kill(self, name):
        at_s = self._site.kill(name)
        self._dead.add(name)
        if name in AGENTS:
            self.deaths_s[name].append(at_s)
            self._spooled_at_death[name] = self._spooled(name)

        def revive():
            self._site.parts[name].start()
            self._dead.remove(name)

        return revive

    def _mark(self, label):
        with contextlib.suppress(httpx.TransportError):
            self._site.post(f"{self._site.recording}/markers", {"label": label})
            self.markers.append(label)


def run(folder, broker, faults, tell=print):
    """Raises `AssertionError` where a promise is broken."""
    with Site(folder, BOARDS) as site:
        site.start_broker(broker)
        study, url = site.write_study(), site.url("broker")
        site.start_gateway(study, url)
        for agent in AGENTS:
            site.start_agent(agent, study, url)
        site.record()
        storm = Storm(site, tell)
        storm.blow(faults)
        streams = site.finish()
        assert oracle.check_file(site.file) == storm.markers, "the markers are not those that were answered"
        for name, stream in streams.items():
            assert set(stream.report["lost_by_place"]) <= {"agent", "radio"}, f"{name}: {stream.report}"
        site.check_logs()
        return Outcome(site.duration_s, streams, storm.deaths_s, storm.cuts_s, len(storm.markers))
