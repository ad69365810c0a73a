"""What else a loaded gateway serves: an export after another, and a client of the live view."""

import contextlib
import itertools
import json
import threading
from concurrent.futures import ThreadPoolExecutor

from websockets.sync.client import connect

from tests.benchmarks.peers.report import note


def _export(bodybus, recording, done):
    count, size, formats = 0, 0, itertools.cycle(("xdf", "edf", "csv"))
    while not done.is_set():
        count += 1
        with bodybus.api.stream("GET", f"/recordings/{recording}/export?format={next(formats)}") as reply:
            for piece in reply.raise_for_status().iter_raw():
                size += len(piece)
                if done.is_set():
                    break
    return f"{count} exports gave {size / 1e6:.0f} MB"


def _watch(bodybus, devices, drawing, done):
    """As the console's page of a device draws it, for the first; and as its cards do, for all."""
    cards = [{"stream": f"{name}/exg", "channels": [1, 2, 3], "points_per_s": 160} for name in devices]
    plots = [{"stream": f"{devices[0]}/exg", "points_per_s": 480}, *cards]
    requests = [*(plot | {"high_pass_hz": 0.5} for plot in plots), {"feature": "level", "points_per_s": 40}]
    url, blocks, dropped = str(bodybus.api.base_url.copy_with(scheme="ws").join("live")), 0, 0
    with connect(url, proxy=None, compression=None) as socket:
        for number, request in enumerate([*requests, {"events": True}]):
            socket.send(json.dumps({"type": "subscribe", "id": str(number), **request}))
        while not done.is_set():
            if isinstance(message := socket.recv(), bytes):
                blocks += 1
                drawing.set()
            else:
                kind = json.loads(message)["type"]
                assert kind != "error", message
                dropped += kind == "dropped"
    return f"the live view sent {blocks} blocks, and dropped some {dropped} times"


@contextlib.contextmanager
def onlookers(bodybus, recording, devices):
    """Both are under way when it yields."""
    drawing, done = threading.Event(), threading.Event()
    with ThreadPoolExecutor() as threads:
        work = [threads.submit(_watch, bodybus, devices, drawing, done)]
        try:
            assert drawing.wait(30), "the live view sent no samples"
            work.append(threads.submit(_export, bodybus, recording, done))
            yield
        finally:
            done.set()
            note("; ".join(each.result() for each in work))
