"""A three-member cluster with two workers. One of each is killed in mid-recording, while rules fire."""

import time
from collections import Counter
from dataclasses import dataclass, field
from urllib.parse import urlsplit

import numpy as np

from tests.faults import oracle
from tests.faults.numbered import MICROVOLTS_PER_COUNT, PULSE_CHANNEL, PULSE_COUNTS, Board, times_in
from tests.faults.site import MQTT_PORT, Site
from tests.support.processes import answer

#: The first feeds the rules. The names of the others put one on each worker.
BOARDS = (
    Board("chest", "cyton", "agent-1", 8081, 250, latency_us=50_000),
    Board("arm", "cyton", "agent-1", 8082, 250, latency_us=50_000),
    Board("neck", "wedaq", "agent-2", 8083, 250, latency_us=50_000),
)
MEMBERS, WORKERS = ("member-1", "member-2", "member-3"), ("worker-1", "worker-2")
#: By the code that each sends: its name, the edge that it fires on, and where it runs.
RULES = {1: ("rising", "above", "auto"), 2: ("falling", "below", "gateway")}
_LATEST_S = 0.75


@dataclass
class Outcome:
    #: Seconds from each kill until every board's samples are arriving again.
    member_s: list = field(default_factory=list)
    worker_s: list = field(default_factory=list)
    disarmed: int = 0
    triggers: int = 0
    streams: dict = field(default_factory=dict)


def _loops():
    features = (
        f"""
        [[feature]]
        name = "{board.name}"
        detector = "level"
        source = "{board.name}/exg"
        channel = {PULSE_CHANNEL}
        """
        for board in BOARDS
    )
    rules = (
        f"""
        [[rule]]
        name = "{name}"
        when = {{ feature = "chest", {edge} = {PULSE_COUNTS * MICROVOLTS_PER_COUNT / 2} }}
        then = {{ stimulate = "box", code = {code} }}
        placement = "{placement}"
        """
        for code, (name, edge, placement) in RULES.items()
    )
    return "".join([*features, *rules])


class Cluster:
    def __init__(self, site, tell):
        self._site, self._tell = site, tell
        self.outcome = Outcome()

    def start(self):
        site = self._site
        routes = ",".join(site.host(name).address for name in MEMBERS)
        for name in MEMBERS:
            where = ("--host", site.host(name).address, "--port", MQTT_PORT, "--data-dir", site.data)
            site.start(name, "broker", *where, "--member", name, "--routes", routes)
        study, urls = site.write_study(site.box_table("agent-2") + _loops()), ",".join(map(site.url, MEMBERS))
        site.start_gateway(study, urls)
        for name in ("agent-1", "agent-2"):
            site.start_agent(name, study, urls)
        for name in WORKERS:
            site.start(name, "worker", name, "--broker", urls, "--data-dir", site.data)
        self._wait_for_workers(WORKERS)
        site.record()
        self._fire()

    def kill_worker(self):
        site, shares = self._site, self._wait_for_workers(WORKERS)
        victim = max(shares, key=lambda name: len(shares[name]))
        part = site.file.with_suffix(f".{victim}.mcap")
        size = part.stat().st_size if part.exists() else 0
        site.wait(lambda: part.exists() and part.stat().st_size > size, f"{victim} is recording")
        killed_s = site.kill(victim)
        self._wait_for_workers(set(WORKERS) - {victim})
        site.wait_until_streaming()
        self.outcome.worker_s.append(time.monotonic() - killed_s)
        self._tell(f"{victim} was replaced in {self.outcome.worker_s[-1]:.1f} s")
        self._fire()
        return victim

    def kill_member(self):
        """The one that the gateway is on, so that every path has to move."""
        site, victim = self._site, self._gateways_member()
        killed_s = site.kill(victim)
        site.wait(lambda: self._gateways_member() != victim, "the gateway has moved")
        site.wait_until_streaming()
        self.outcome.member_s.append(time.monotonic() - killed_s)
        self._tell(f"{victim} was replaced in {self.outcome.member_s[-1]:.1f} s")
        box = answer(site.api, "/stimulators/box")
        if not box["armed"]:
            assert "heartbeat" in box["reason"] or "lapses" in box["reason"], box
            self.outcome.disarmed += 1
        self._fire()
        return victim

    def revive(self, worker, member):
        site = self._site
        site.parts[member].start()
        site.parts[worker].start()
        site.wait(lambda: site.accepts(member, MQTT_PORT), f"{member} is back")
        self._wait_for_workers(WORKERS)

    def finish(self):
        site, outcome = self._site, self.outcome
        site.wait(lambda: site.post("/stop")["stopped"] == ["box"], "the box is stopped")
        outcome.streams = site.finish()
        for name, stream in outcome.streams.items():
            assert not stream.holes and not stream.report["lost"], f"{name} lost samples: {stream.report}"
        counts = outcome.streams["chest"].rows.counts
        steps, taken_s = np.diff(counts[:, PULSE_CHANNEL - 1]), times_in(counts)[1:]
        log = answer(site.api, "/stimulators/box/log?limit=10000")
        for code, (name, edge, _) in RULES.items():
            triggers_s = site.triggers_s(code)
            oracle.check_triggers(triggers_s, taken_s[steps > 0 if edge == "above" else steps < 0], _LATEST_S)
            delivered = [each for each in log if (each["rule"], each["outcome"]) == (name, "delivered")]
            causes = Counter(each["cause"]["index"] for each in delivered)
            assert len(triggers_s) == len(causes) == len(delivered), f"{name}: {triggers_s} against {causes}"
            outcome.triggers += len(triggers_s)
        site.check_logs()
        return outcome

    def _gateways_member(self):
        address = urlsplit(answer(self._site.api, "/status")["broker"]).hostname
        return next(name for name in MEMBERS if self._site.host(name).address == address)

    def _wait_for_workers(self, names):
        """Until just these are at work, and have every board but the one that feeds the rules."""

        def shares():
            found = {each["name"]: each["devices"] for each in answer(self._site.api, "/workers") or ()}
            shared = sorted(device for devices in found.values() for device in devices)
            return found.keys() == set(names) and shared == ["arm", "neck"] and found

        return self._site.wait(shares, f"the workers are {names}")

    def _fire(self):
        """Until both rules have reached the box again. On a loaded machine the lease may lapse meanwhile."""
        site = self._site
        before = {code: len(site.triggers_s(code)) for code in RULES}

        def fired():
            if not (answer(site.api, "/stimulators/box") or {}).get("armed"):
                site.api.post("/stimulators/box/arm", json={"for_s": 600})
            return all(len(site.triggers_s(code)) > count for code, count in before.items())

        site.wait(fired, "both rules fire")


def run(folder, rounds, tell=print):
    """Raises `AssertionError` where a promise is broken."""
    with Site(folder, BOARDS) as site:
        cluster = Cluster(site, tell)
        cluster.start()
        for left in reversed(range(rounds)):
            dead = cluster.kill_worker(), cluster.kill_member()
            if left:
                cluster.revive(*dead)
        return cluster.finish()
