"""A firing as the bus carries it: the request to the gate, and the event for the log."""

from biosignals.loops.rules import Firing
from biosignals.loops.unchecked import build
from schemas.base import Json
from schemas.messages import FireRequest

#: However fresh the sample was, a request that takes longer than this to reach the gate is late.
REQUEST_LIFE_NS = 500_000_000
#: A firing is logged this long after its request was sent, so that the broker and the gate run first.
LOG_AFTER_S = 0.003


def request_for(firing: Firing, digest: str) -> FireRequest | None:
    if firing.stale or firing.train is None:
        return None
    return build(FireRequest, train=firing.train, rule=firing.rule.name, digest=digest, cause=firing.cause)


def deadline_for(firing: Firing, now_ns: int) -> int:
    return min(firing.deadline_ns, now_ns + REQUEST_LIFE_NS)


def firing_event(firing: Firing, firing_id: int, digest: str, now_ns: int) -> Json:
    return {
        "type": "stale" if firing.stale else "firing",
        "time_ns": now_ns,
        "id": firing_id,
        "rule": firing.rule.name,
        "digest": digest,
        "output": firing.rule.then.stimulate,
        "cause": firing.cause.plain(),
        "delay_ms": (now_ns - firing.cause.time_ns) / 1e6,
    }
