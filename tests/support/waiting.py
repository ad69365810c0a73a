"""Waiting on conditions."""

import asyncio
import inspect
import time


async def until(condition, timeout_s=20.0, what=None):
    """The first true value of `condition`, which may be async."""
    deadline = time.monotonic() + timeout_s
    while True:
        value = condition()
        value = await value if inspect.isawaitable(value) else value
        if value:
            return value
        if time.monotonic() > deadline:
            raise AssertionError(f"never true: {what or inspect.getsource(condition).strip()}")
        await asyncio.sleep(0.02)


def wait_for(condition, timeout_s=30.0, what=None):
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"never true: {what or inspect.getsource(condition).strip()}")
        time.sleep(0.05)
    return value
