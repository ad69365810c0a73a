"""Starting each side: the baseline's processes, and bodybus by the commands that its users run."""

import contextlib
import itertools
import json
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import httpx

from tests.benchmarks.peers import plan
from tests.benchmarks.peers.helpers import Helper, until
from tests.support.processes import Process, answer, api_at

# BrainFlow cannot listen on a port again soon after it was used.
_PORTS = itertools.cycle(range(2000, 16_000, 500))
_START_S = 75
#: One process with 96 boards and their outlets fails to open its sessions.
_PER_BRIDGE = 48


@contextlib.contextmanager
def scratch():
    """A folder, and a stack whose processes end before it is deleted."""
    with tempfile.TemporaryDirectory(prefix="bodybus-bench-") as folder, contextlib.ExitStack() as stack:
        yield Path(folder), stack


def start_boards(folder, stack, first, count, kind="wedaq", rate_hz=plan.RATE_HZ):
    boards = stack.enter_context(Helper(folder, "boards", kind, first, count, rate_hz))
    boards.trigger = boards.hear()["trigger"]
    return boards


def _start_baseline(folder, stack, *commands):
    helpers = [stack.enter_context(Helper(folder, "baseline", *command)) for command in commands]
    for helper in helpers:
        helper.hear()
    return helpers


def baseline_recording(folder, stack, count):
    """The bridges, and the recorders."""
    port, shares = (
        next(_PORTS),
        [(at + 1, min(_PER_BRIDGE, count - at)) for at in range(0, count, _PER_BRIDGE)],
    )
    bridges = [("bridge", *share, port, plan.RECORDING_LATENCY_US, 40) for share in shares]
    helpers = _start_baseline(folder, stack, *bridges, *(("record", *share, folder) for share in shares))
    return helpers[: len(shares)], helpers[len(shares) :]


def baseline_loop(folder, stack, trigger):
    bridge = ("bridge", plan.LOOP_BOARD, 1, next(_PORTS), plan.LOOP_LATENCY_US, 1)
    return _start_baseline(folder, stack, bridge, ("trigger", plan.LOOP_BOARD, trigger))


def bare_relay(folder, stack, trigger):
    return _start_baseline(folder, stack, ("relay", plan.LOOP_BOARD, trigger, plan.LOOP_LATENCY_US))


def board(number, kind="wedaq", rate_hz=plan.RATE_HZ, latency_us=plan.RECORDING_LATENCY_US, **config):
    return {
        "name": f"board-{number}",
        "kind": kind,
        "address": plan.address(number),
        "subject": f"s{number}",
        "config": {"sample_rate_hz": rate_hz, "latency_us": latency_us, **config},
    }


def recording_study(count):
    return {"device": [board(number) for number in range(1, count + 1)]}


def loop_study(trigger, placement, recorded=0):
    sensor = board(plan.LOOP_BOARD, latency_us=plan.LOOP_LATENCY_US)
    box = {"name": "ttl", "kind": "serial-trigger", "address": trigger, "subject": sensor["subject"]}
    rule = {"when": {"feature": "level", "above": float(plan.THRESHOLD_UV)}, "then": {"stimulate": "ttl"}}
    return {
        "device": [sensor, box | {"limits": {"max_per_s": 1000}}, *recording_study(recorded)["device"]],
        "feature": [{"name": "level", "detector": "level", "source": f"{sensor['name']}/exg"}],
        "rule": [{"name": "pulse", "placement": placement, **rule}],
    }


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(each)}" for key, each in value.items()) + "}"
    return json.dumps(value)


def _write_study(folder, study):
    lines = []
    for table, entries in study.items():
        for entry in entries:
            lines += [f"[[{table}]]", *(f"{key} = {_toml(value)}" for key, value in entry.items())]
    (path := folder / "study.toml").write_text("\n".join(lines))
    return path


@dataclass
class Bodybus:
    api: httpx.Client
    popens: list
    #: From the first command until the API showed samples of every sensor.
    start_s: float

    def get(self, path):
        return self.api.get(path).raise_for_status().json()

    def post(self, path, body=None):
        return self.api.post(path, json=body).raise_for_status().json()

    def record(self):
        return self.post("/recordings", {"name": "bench"})["id"]

    def received(self):
        """Each board's samples so far, in the order of their numbers."""
        boards = (device for device in self.get("/devices") if device["name"].startswith("board-"))
        by_number = {int(each["name"][6:]): each["streams"]["exg"]["received"] for each in boards}
        return [by_number[number] for number in sorted(by_number)]


def start_bodybus(folder, stack, study, apart=False):
    """`up`; or, `apart`, the broker, the gateway and each device's agent as commands of their own."""
    path, processes = _write_study(folder, study), []

    def command(*arguments):
        log = folder / f"{arguments[0]}-{len(processes)}.log"
        processes.append(stack.enter_context(Process(log, *arguments, "--data-dir", folder / "data")))
        return processes[-1]

    began_s = time.monotonic()
    if apart:
        broker = command("broker", "--port", 0).says(r"mqtt://[\d.]+:\d+")[0]
        front = command("gateway", path, "--port", 0, "--broker", broker)
        for device in study["device"]:
            command("agent", path, "--device", device["name"], "--broker", broker)
    else:
        front = command("up", path, "--port", 0, "--broker-port", 0)
    api = stack.enter_context(api_at(front.says(r"http://[\d.]+:\d+")[0]))

    def streaming():
        devices = answer(api, "/devices") or []
        return len(devices) == len(study["device"]) and all(map(_is_streaming, devices))

    if not until(streaming, _START_S, every_s=0.02 + len(study["device"]) / 200):
        raise RuntimeError(f"bodybus did not start:\n{front.output[-2000:]}")
    return Bodybus(api, [process.popen for process in processes], time.monotonic() - began_s)


def _is_streaming(device):
    sends = device["output"] or any(stream["received"] for stream in device["streams"].values())
    return device["online"] and device["state"] == "active" and sends
