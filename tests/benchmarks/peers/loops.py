"""Loop delay: from a board's bytes leaving to the trigger's byte arriving, both stamped on the far side."""

from dataclasses import dataclass

import numpy as np

from tests.benchmarks.peers import plan, sides
from tests.benchmarks.peers.onlookers import onlookers
from tests.benchmarks.peers.report import Row, compared, note, spread

_WARM_S = 0.7
_RECORDED = 8
#: Where the rule runs, and whether each agent has a process of its own.
_LAYOUTS = {"one process": ("auto", False), "two processes": ("auto", True), "gateway": ("gateway", True)}
_LOADED_LAYOUTS = {"one process": ("auto", False), "gateway": ("gateway", False)}


@dataclass
class Delays:
    median_ms: float
    p99_ms: float
    #: Pulses less triggers.
    missed: int


def delays_ms(pulses_ns, bytes_ns):
    """In order; or, where a trigger is missing or spare, each from the last pulse before it."""
    pulses, arrivals = np.array(pulses_ns), np.array(bytes_ns)
    if len(pulses) != len(arrivals):
        pulses = pulses[np.searchsorted(pulses, arrivals) - 1]
    return (arrivals - pulses) / 1e6


def _pulse(name, probe, seconds):
    probe.ask({"pulse_for_s": _WARM_S})
    stamps = probe.ask({"pulse_for_s": seconds})
    assert stamps["latency_us"] == plan.LOOP_LATENCY_US and stamps["bytes"], f"{name} fired nothing"
    delays = delays_ms(stamps["pulses"], stamps["bytes"])
    p10, median, p90, p99, most = np.percentile(delays, [10, 50, 90, 99, 100])
    counts = f"{len(stamps['bytes'])} triggers of {len(stamps['pulses'])}"
    tails = f"10% {p10:.3f}, 90% {p90:.3f}, 99% {p99:.3f}, worst {most:.3f}"
    note(f"{name}: median {median:.3f} ms, {tails}; {counts}")
    return Delays(median, p99, len(stamps["pulses"]) - len(stamps["bytes"]))


def _other(name, start, seconds, recorded=0):
    with sides.scratch() as (folder, stack):
        probe = sides.start_boards(folder, stack, plan.LOOP_BOARD, 1)
        if recorded:
            sides.start_boards(folder, stack, 1, recorded)
            sides.baseline_recording(folder, stack, recorded)
        start(folder, stack, probe.trigger)
        return _pulse(name, probe, seconds)


def _ours(name, placement, apart, seconds, recorded=0):
    with sides.scratch() as (folder, stack):
        probe = sides.start_boards(folder, stack, plan.LOOP_BOARD, 1)
        if recorded:
            sides.start_boards(folder, stack, 1, recorded)
        study = sides.loop_study(probe.trigger, placement, recorded)
        bodybus = sides.start_bodybus(folder, stack, study, apart)
        bodybus.post("/stimulators/ttl/arm", {"for_s": 600})
        host = bodybus.get("/rules/pulse")["runs_in"]
        assert ("gateway" in host) == (placement == "gateway"), f"the rule runs in {host}"
        if not recorded:
            return _pulse(name, probe, seconds)
        recording = bodybus.record()
        with onlookers(bodybus, recording, [f"board-{n}" for n in range(1, recorded + 1)]):
            delays = _pulse(name, probe, seconds)
        integrity = bodybus.post(f"/recordings/{recording}/stop")["integrity"]
        assert integrity["complete"] and not integrity["lost"], f"{integrity['lost']} samples were lost"
        return delays


def _row(measure, baseline, ours, figure, most):
    missed = sum(abs(each.missed) for each in ours)
    figures = ([getattr(each, figure) for each in side] for side in (baseline, ours))
    row = compared(measure, *figures, " ms", most, sound=not missed)
    row.bodybus += f"; {missed} triggers missed" if missed else ""
    return row


def loop(rounds, scale):
    seconds, runs = 5 * scale, {name: [] for name in ("baseline", *_LAYOUTS)}
    floor = _other("bare relay", sides.bare_relay, seconds)
    for _ in range(rounds):
        runs["baseline"].append(_other("baseline", sides.baseline_loop, seconds))
        for name, layout in _LAYOUTS.items():
            runs[name].append(_ours(name, *layout, seconds))
    measures = {
        "one process": ("Loop delay, median: agents in one process", 0.6),
        "two processes": ("The same, paired agents in two processes", 1.0),
        "gateway": ("The same, routed through the gateway", 1.5),
    }
    for name, (measure, most) in measures.items():
        yield _row(measure, runs["baseline"], runs[name], "median_ms", most)
    yield Row(f"A bare socket relay takes {spread([floor.median_ms], unit=' ms')}", "", "", "", "", None)


def loaded(rounds, scale):
    seconds, runs = 12 * scale, {name: [] for name in ("baseline", *_LOADED_LAYOUTS)}
    for _ in range(rounds):
        runs["baseline"].append(_other("baseline", sides.baseline_loop, seconds, _RECORDED))
        for name, layout in _LOADED_LAYOUTS.items():
            runs[name].append(_ours(name, *layout, seconds, _RECORDED))
    measure = f"Loop delay, 99th percentile: {_RECORDED} boards record, an export runs, a console is open"
    yield _row(measure, runs["baseline"], runs["one process"], "p99_ms", 1.0)
    yield _row("The same, routed through the gateway", runs["baseline"], runs["gateway"], "p99_ms", None)
