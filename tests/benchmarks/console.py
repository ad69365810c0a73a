"""How smoothly the Room scrolls four boards of 16 channels at 2 kHz, and whether the page's memory is flat.

    python -m tests.benchmarks.console [--minutes 10]

It speaks to Chromium's debugging port itself. Playwright would copy every WebSocket frame out of the page and
keep every response, which costs more time and memory than the page does.
"""

import argparse
import contextlib
import json
import os
import subprocess
import tempfile
import time
from pathlib import Path

import httpx
import numpy as np
import psutil
from websockets.sync.client import connect

from tests.support import needs
from tests.support.processes import up
from tests.support.waiting import wait_for

BOARDS, CHANNELS, RATE_HZ = 4, 16, 2000
WARM_UP_S = 20
STUDY = "".join(
    f'[[device]]\nname = "board-{n}"\nkind = "wedaq"\nemulate = {{ seed = {n} }}\nsubject = "s0{n}"\n'
    f"config = {{ sample_rate_hz = {RATE_HZ} }}\n"
    for n in range(1, BOARDS + 1)
)
FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--disable-features=MediaRouter"),
    *("--remote-debugging-port=0", "--window-size=1920,1200"),
    *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
]
# Counts in fixed memory: the times between scrolls of one board, and the samples that reach the page.
PROBE = """
localStorage.setItem("bodybus.room.every-channel", "true");
window.probe = { intervals: new Uint32Array(2001), samples: 0, errors: 0, lastMs: 0 };
addEventListener("error", () => probe.errors++);
const draw = CanvasRenderingContext2D.prototype.drawImage;
CanvasRenderingContext2D.prototype.drawImage = function (...all) {
  if (!probe.canvas?.isConnected) probe.canvas = this.canvas;
  if (probe.canvas === this.canvas) {
    const nowMs = performance.now();
    if (probe.lastMs) probe.intervals[Math.min(2000, Math.round(nowMs - probe.lastMs))]++;
    probe.lastMs = nowMs;
  }
  return draw.apply(this, all);
};
const parse = JSON.parse;
JSON.parse = (text) => {
  const message = parse(text);
  if (message?.type === "samples") probe.samples += message.count;
  return message;
};
"""


class Page:
    def __init__(self, socket, browser):
        self._socket, self._browser, self._count = socket, psutil.Process(browser.pid), 0

    def call(self, method, **params):
        self._count += 1
        self._socket.send(json.dumps({"id": self._count, "method": method, "params": params}))
        while (answer := json.loads(self._socket.recv(120))).get("id") != self._count:
            pass
        return answer["result"]

    def evaluate(self, expression):
        return self.call("Runtime.evaluate", expression=expression, returnByValue=True)["result"].get("value")

    def reading(self):
        """After a full garbage collection, whose pause is left out of the frame times."""
        self.call("HeapProfiler.collectGarbage")
        self.evaluate("probe.lastMs = 0")
        metrics = {each["name"]: each["value"] for each in self.call("Performance.getMetrics")["metrics"]}
        children = self._browser.children(recursive=True)
        renderers = [each for each in children if "--type=renderer" in " ".join(each.cmdline())]
        renderer = max(renderers, key=lambda each: each.cpu_times().user)
        return {
            "time_s": time.monotonic(),
            "heap_mb": metrics["JSHeapUsedSize"] / 1e6,
            "private_mb": renderer.memory_full_info().uss / 1e6,
            "nodes": metrics["Nodes"],
            "listeners": metrics["JSEventListeners"],
            "cpu_s": metrics["ThreadTime"],
            "samples": self.evaluate("probe.samples"),
            "load": os.getloadavg()[0],
        }


@contextlib.contextmanager
def chromium(profile):
    command = [needs.program("chromium"), *FLAGS, f"--user-data-dir={profile}", "about:blank"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as browser:
        try:
            noted = profile / "DevToolsActivePort"
            port = wait_for(lambda: noted.exists() and noted.read_text().split("\n")[0], 120)

            def tabs():
                listed = httpx.get(f"http://127.0.0.1:{port}/json", trust_env=False, timeout=60).json()
                return [each for each in listed if each["type"] == "page"]

            with connect(wait_for(tabs)[0]["webSocketDebuggerUrl"], proxy=None, ping_interval=None) as socket:
                yield Page(socket, browser)
        finally:
            browser.terminate()


def measure(page, url, minutes):
    page.call("Page.enable")
    page.call("Performance.enable")
    page.call("Page.addScriptToEvaluateOnNewDocument", source=PROBE)
    page.call("Page.navigate", url=url)
    wait_for(lambda: page.evaluate("document.querySelectorAll('.lane').length") == BOARDS * CHANNELS, 120)
    lowest = "[...document.querySelectorAll('.lane')].at(-1).getBoundingClientRect().bottom"
    assert page.evaluate(f"{lowest} < innerHeight"), "a board is off the screen, where it would not be drawn"
    time.sleep(WARM_UP_S)
    readings = [page.reading()]
    page.evaluate("probe.intervals.fill(0).length")
    print("minute  heap MB  process MB  nodes  listeners  frames/s  load")
    frames = 0
    for step in range(1, 11):
        time.sleep(max(0, readings[0]["time_s"] + step * minutes * 6 - time.monotonic()))
        readings.append(now := page.reading())
        before, frames = frames, page.evaluate("probe.intervals.reduce((sum, each) => sum + each)")
        rate = (frames - before) / (now["time_s"] - readings[-2]["time_s"])
        print(
            f"{step * minutes / 10:6.1f} {now['heap_mb']:8.2f} {now['private_mb']:11.1f} {now['nodes']:6.0f}"
            f" {now['listeners']:10.0f} {rate:9.1f} {now['load']:5.1f}",
            flush=True,
        )
    return readings, np.repeat(np.arange(2001), page.evaluate("[...probe.intervals]"))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--minutes", type=float, default=10)
    minutes = parser.parse_args().minutes
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        up(Path(folder), STUDY) as (_, api),
        chromium(Path(folder) / "profile") as page,
    ):
        readings, intervals_ms = measure(page, str(api.base_url.join("/")), minutes)
        errors = page.evaluate("probe.errors")
    grown = {key: readings[-1][key] - readings[0][key] for key in readings[0]}
    p50, p95, p99 = np.percentile(intervals_ms, [50, 95, 99])
    print(f"frames: {len(intervals_ms) / grown['time_s']:.1f} a second, of the 30 that it aims for")
    print(f"between frames: p50 {p50:.0f} ms, p95 {p95:.0f} ms, p99 {p99:.0f} ms")
    print(f"main thread: {1000 * grown['cpu_s'] / len(intervals_ms):.1f} ms of CPU a frame")
    print(f"samples that reached the page: {grown['samples'] / (BOARDS * RATE_HZ * grown['time_s']):.1%}")
    print(f"script errors: {errors}")


if __name__ == "__main__":
    main()
