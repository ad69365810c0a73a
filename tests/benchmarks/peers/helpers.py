"""Helper processes that answer one line of JSON with another, and what a tree of processes costs."""

import contextlib
import json
import subprocess
import sys
import time
from pathlib import Path

import psutil

ROOT = Path(__file__).resolve().parents[3]


class Helper:
    """One of this package's modules, in a process of its own. It ends when its input closes."""

    def __init__(self, folder, module, *arguments):
        self._log = folder / f"{module}.log"
        command = [sys.executable, "-m", f"{__package__}.{module}", *map(str, arguments)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        # Linux may share the processor out by session, and each of bodybus's processes has its own.
        with self._log.open("ab") as log:
            self.popen = subprocess.Popen(command, stderr=log, cwd=ROOT, start_new_session=True, **pipes)

    def hear(self):
        if not (line := self.popen.stdout.readline()):
            raise RuntimeError(f"{self.popen.args[2]} ended:\n{self._log.read_text()[-2000:]}")
        return json.loads(line)

    def ask(self, question):
        print(json.dumps(question), file=self.popen.stdin, flush=True)
        return self.hear()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.popen.kill()
        self.popen.communicate()


def say(answer):
    print(json.dumps(answer), flush=True)


def family(popens):
    parents = [psutil.Process(popen.pid) for popen in popens]
    return [process for parent in parents for process in (parent, *parent.children(recursive=True))]


def role(process):
    command = " ".join(process.cmdline())
    words = {"nats-server": "broker", "runtime.agents": "agents", "bodybus agent": "agents"}
    words |= {"bodybus broker": "broker", "peers.boards": "emulators", "peers.straps": "straps"}
    words |= {"baseline bridge": "bridge", "baseline record": "recorder"}
    return next((name for word, name in words.items() if word in command), "gateway")


def cores(popens, seconds):
    """Wait, and give the user and system time that each role took for each second."""

    def used():
        by_role = {}
        for process in family(popens):
            with contextlib.suppress(psutil.NoSuchProcess):
                by_role[role(process)] = by_role.get(role(process), 0) + sum(process.cpu_times()[:4])
        return by_role, time.monotonic()

    before, began_s = used()
    time.sleep(seconds)
    after, ended_s = used()
    return {name: (after[name] - before.get(name, 0)) / (ended_s - began_s) for name in after}


def megabytes(popens):
    """Resident memory by role. A page that two processes share counts twice."""
    by_role = {}
    for process in family(popens):
        by_role[role(process)] = by_role.get(role(process), 0) + process.memory_info().rss / 1e6
    return by_role


def until(condition, seconds, every_s=0.05):
    """The condition's first true value; its last one where time runs out."""
    end_s = time.monotonic() + seconds
    while not (value := condition()) and time.monotonic() < end_s:
        time.sleep(every_s)
    return value
