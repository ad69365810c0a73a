"""A rule played over a past recording, through the same engine and the same gate. It runs as a job."""

import heapq
import math
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from biosignals.loops.engine import Engine
from biosignals.loops.gate import Envelope, Gate
from biosignals.loops.limits import blank_s
from biosignals.loops.rules import Firing
from biosignals.recording.reader import Recording, Track
from schemas.base import Json
from schemas.errors import Problem, invalid
from schemas.messages import FireRequest
from schemas.rules import FeatureSpec, RuleSpec
from schemas.stimulation import Limits, Output
from schemas.streams import Block

_LISTED = 10_000
#: Recorded blocks are batched. Live, a rule sees pieces of about this length.
_PIECE_S = 0.01


def dry_run(path: str, rule: Json, features: list[Json], gate: Json | None) -> Json:
    """`gate` has the output's `output`, `limits`, `subject` and `impedances`. It is taken to be armed."""
    recording, spec = Recording(Path(path)), RuleSpec.model_validate(rule)
    specs = [FeatureSpec.model_validate(feature) for feature in features]
    sources = {feature.source for feature in specs}
    tracks = [track for track in recording.tracks if track.name in sources]
    if missing := sources - {track.name for track in tracks}:
        raise invalid("recording", recording.id, f"holds no samples of {', '.join(sorted(missing))}")
    engine, judge = Engine(), gate and _Judge(gate)
    engine.configure(specs, [spec], {})
    phases = [event for event in recording.events if event["type"] == "phase"]
    firings: list[Json] = []
    counts: Counter[str] = Counter()
    for now_ns, _, track, block in heapq.merge(
        *(_pieces(recording, each, n) for n, each in enumerate(tracks))
    ):
        begun = (
            each
            for each in phases
            if each["time_s"] * 1e9 <= now_ns and each["subject"] in (None, track.subject)
        )
        engine.phases = {track.device: [None, *(each["label"] for each in begun)][-1]}
        for firing in engine.feed(track.device, block, now_ns)[1]:
            verdict = judge.decide(firing, now_ns, engine, tracks) if judge else {"outcome": "done"}
            counts.update(["fired", verdict["outcome"]])
            if len(firings) < _LISTED:
                cause = firing.cause.plain()
                firings.append({"time_s": cause.pop("time_ns") / 1e9, "cause": cause, **verdict})
    errors = [f"{name}: {feature.error}" for name, feature in engine.features.items() if feature.error]
    return {"recording": recording.id, "counts": {"fired": 0, **counts}, "firings": firings, "errors": errors}


class _Judge:
    def __init__(self, facts: Json) -> None:
        self._gate = Gate(Output.model_validate(facts["output"]), Limits.model_validate(facts["limits"]))
        self._subject = facts["subject"]
        # With no measurement yet, compliance is judged against the lowest impedance that is allowed.
        assumed = dict.fromkeys(range(1, self._gate.output.channels + 1), self._gate.limits.min_impedance_ohm)
        self._gate.renew(math.inf, 0)
        try:
            measured = {int(channel): ohms for channel, ohms in facts["impedances"].items()}
            self._gate.arm(self._gate.limits.max_arm_s, 1, 0, assumed | measured)
        except Problem as problem:
            self._gate.disarm(problem.detail)
        self._ids = 0

    def decide(self, firing: Firing, now_ns: int, engine: Engine, tracks: list[Track]) -> Json:
        assert firing.train is not None
        gate, now_s = self._gate, now_ns / 1e9
        self._ids += 1
        envelope = Envelope(self._ids, "", 1, now_s + 1, firing.cause.time_ns / 1e9)
        try:
            train = gate.admit(FireRequest(train=firing.train, cause=firing.cause), envelope, now_s)
        except Problem as problem:
            engine.rules[firing.rule.name].restart_ramp()
            return {"outcome": "refused", "reason": problem.detail}
        if (tail_s := blank_s(gate.limits, gate.output)) or gate.output.type == "current":
            for device in {track.device for track in tracks if self._subject in (None, track.subject)}:
                engine.blank(device, now_ns, now_ns + round((train.duration_s + tail_s) * 1e9))
        return {"outcome": "delivered", "reason": None, "train": train.plain()}


def _pieces(recording: Recording, track: Track, order: int) -> Iterator[tuple[int, int, Track, Block]]:
    for samples in recording.read(track):
        segment = samples.segment
        step = max(1, round(segment.stream.rate_hz * _PIECE_S))
        for at in range(0, len(samples.counts), step):
            block = Block(track.stream, segment.stream, samples.index + at, samples.counts[at : at + step])
            block.time_ns, block.true_rate_hz = round(samples.times_s[at] * 1e9), segment.true_rate_hz
            block.segment = segment.first_index if segment.stream.rate_hz else 0
            block.offsets_s = None if segment.stream.rate_hz else [0.0]
            yield block.last_ns, order, track, block
