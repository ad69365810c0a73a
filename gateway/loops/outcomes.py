"""What came of each firing: the outputs' logs, and each rule's counts and delays."""

from collections import Counter, defaultdict, deque
from dataclasses import dataclass, field

import numpy as np

from gateway.context import Context
from schemas.base import Json

_OUTCOMES = ("delivered", "refused", "unconfirmed")
_DELAYS_KEPT = 1000
#: A request with no word from its gate for this long is shown as unconfirmed.
_CONFIRM_NS = 2_000_000_000
_ENTRY_KEYS = ("id", "time_ns", "outcome", "reason", "rule", "cause", "train", "delay_ms", "subject")


@dataclass
class Score:
    """Of one form of a rule: changing the rule starts a new one."""

    digest: str = ""
    counts: Counter[str] = field(default_factory=Counter)
    delays_ms: deque[float] = field(default_factory=lambda: deque(maxlen=_DELAYS_KEPT))


class Outcomes:
    def __init__(self, context: Context) -> None:
        self._context = context
        stored = context.store.documents("score").items()
        self.scores = defaultdict(
            Score, {name: Score(body["digest"], Counter(body["counts"])) for name, body in stored}
        )
        self._unsaved: set[str] = set()
        context.hub.events.connect(self._on_event)

    def track(self, digests: dict[str, str]) -> None:
        for name in self.scores.keys() | digests.keys():
            if self.scores[name].digest != digests.get(name):
                self.scores[name] = Score(digests.get(name, ""))
                self._unsaved.add(name)

    def restart_counts(self) -> None:
        for name, score in self.scores.items():
            self.scores[name] = Score(score.digest)
            self._unsaved.add(name)

    def save(self) -> None:
        store = self._context.store
        with store.if_possible():
            for name in self._unsaved:
                if digest := self.scores[name].digest:
                    store.put("score", name, {"digest": digest, "counts": self.scores[name].counts})
                else:
                    store.delete("score", name)
                    del self.scores[name]
            self._unsaved.clear()

    def view(self, rule: str) -> Json:
        score = self.scores[rule]
        counts = {key: score.counts[key] for key in ("fired", *_OUTCOMES, "stale")}
        delays = None
        if score.delays_ms:
            figures = np.percentile(score.delays_ms, [50, 95, 99, 100]).round(3).tolist()
            delays = dict(zip(("p50", "p95", "p99", "max"), figures, strict=True))
        return {"counts": counts, "delay_ms": delays}

    def log(self, output: str, limit: int) -> list[Json]:
        recent_ns = self._context.clock.now_ns() - _CONFIRM_NS
        entries = self._context.store.log_tail(f"stimulation/{output}", limit)
        return [
            entry for entry in entries if not (entry.pop("awaited", False) and entry["time_ns"] > recent_ns)
        ]

    def put(self, output: str, entry: Json) -> Json | None:
        """Log an entry. The gate's own word is final. Returns what stood under its id before."""
        store, name, key = self._context.store, f"stimulation/{output}", str(entry.get("id"))
        old = None
        with store.if_possible():
            old = store.log_get(name, key)
            if old is None or (old.get("awaited") and not entry.get("awaited")):
                body = {key: entry.get(key) for key in _ENTRY_KEYS}
                store.log_put(name, key, body | ({"awaited": True} if entry.get("awaited") else {}))
        return old

    def _on_event(self, event: Json) -> None:
        """A firing and its outcome come from two agents, in either order, and may come twice."""
        kind, output = event["type"], event.get("output")
        if kind == "stimulation" and event.get("outcome") in _OUTCOMES:
            old = self.put(event["device"], event)
            if old is None:
                self._count(event, "fired")
            elif old.get("awaited"):
                self._count(event, "unconfirmed", -1)
            if old is None or old.get("awaited"):
                self._count(event, event["outcome"], timed=event["outcome"] == "delivered")
        elif kind == "firing" and not output:
            self._count(event, "fired", timed=True)
        elif kind == "firing" and output:
            awaited = {
                "outcome": "unconfirmed",
                "reason": "the output's gate has not answered",
                "awaited": True,
            }
            if self.put(output, event | awaited) is None:
                self._count(event, "fired")
                self._count(event, "unconfirmed")
        elif kind == "stale":
            reason = f"stale: the sample was {event.get('delay_ms', 0):.0f} ms old"
            if not output or self.put(output, event | {"outcome": "refused", "reason": reason}) is None:
                self._count(event, "stale")

    def _count(self, event: Json, key: str, step: int = 1, timed: bool = False) -> None:
        score = self.scores.get(event.get("rule") or "")
        if score and score.digest == event.get("digest"):
            score.counts[key] += step
            self._unsaved.add(event["rule"])
            if timed and isinstance(event.get("delay_ms"), float):
                score.delays_ms.append(event["delay_ms"])
