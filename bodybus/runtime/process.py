"""The event loop, signals and logging of a long-running command."""

import asyncio
import contextlib
import ctypes
import gc
import json
import logging
import os
import platform
import signal
import struct
import sys
from collections.abc import Callable, Coroutine
from datetime import datetime
from typing import Any

#: A thread that holds the interpreter delays a rule by this long at most. Python's own is 5 ms.
_SWITCH_S = 0.0003
_TURN_NS = 300_000
_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274}
_RESET_ON_FORK = 1


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created).astimezone().isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        return json.dumps(
            line | ({"traceback": self.formatException(record.exc_info)} if record.exc_info else {})
        )


class _ToStderr(logging.Handler):
    """Looks `sys.stderr` up each time, so that lines appear above a live table."""

    def emit(self, record: logging.LogRecord) -> None:
        with contextlib.suppress(OSError):
            # In one write, so that a line relayed from a child cannot land inside it.
            print(f"{self.format(record)}\n", end="", file=sys.stderr, flush=True)


def set_up_logging(as_json: bool) -> None:
    handler = _ToStderr()
    plain = logging.Formatter("%(asctime)s %(levelname)-7s %(message)s", "%H:%M:%S")
    handler.setFormatter(_JsonLines() if as_json else plain)
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    for package in ("bodybus", "broker", "gateway", "node_agents"):
        logging.getLogger(package).setLevel(logging.INFO)


def settle_memory() -> None:
    """After start-up. A full collection of all that was imported would stall a rule for tens of ms."""
    gc.freeze()


def run(main: Callable[[asyncio.Event], Coroutine[Any, Any, None]]) -> None:
    """`main` gets an event that SIGINT and SIGTERM set, and then stops in good order."""

    async def guarded() -> None:
        loop, stop = asyncio.get_running_loop(), asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            if sys.platform == "win32":
                signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop.set))
            else:
                loop.add_signal_handler(number, stop.set)
        await main(stop)

    sys.setswitchinterval(_SWITCH_S)
    _raise_file_limit()
    _ask_for_short_turns()
    with asyncio.Runner(loop_factory=_new_loop) as runner:
        runner.run(guarded())


async def first_of(*events: asyncio.Event, timeout_s: float | None = None) -> None:
    waits = [asyncio.create_task(event.wait()) for event in events]
    try:
        await asyncio.wait(waits, timeout=timeout_s, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for wait in waits:
            wait.cancel()


def _new_loop() -> asyncio.AbstractEventLoop:
    try:
        import uvloop
    except ImportError:
        return asyncio.new_event_loop()
    return uvloop.new_event_loop()


def _raise_file_limit() -> None:
    """Each agent keeps a few files open, and the usual soft limit is 1024 or less."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 65_536)), hard))


def _ask_for_short_turns() -> None:
    """From Linux 6.12, a thread that asks for short turns on the processor gets them sooner when it wakes.

    Its share stays the same, so this needs no right. Threads and children that it starts do not inherit it.
    """
    if sys.platform == "linux" and sys.maxsize > 2**32 and os.sched_getscheduler(0) == os.SCHED_OTHER:
        nice = os.getpriority(os.PRIO_PROCESS, 0)
        if (call := _SCHED_SETATTR.get(platform.machine())) and nice >= 0:
            attributes = struct.pack("IIQiIQQQ", 48, os.SCHED_OTHER, _RESET_ON_FORK, nice, 0, _TURN_NS, 0, 0)
            ctypes.CDLL(None).syscall(call, 0, ctypes.create_string_buffer(attributes), 0)
