"""Looking for devices on every transport of this machine."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence

from broker.tasks import within
from node_agents.driver import Kind
from node_agents.kinds import kind_names, load_kind
from schemas.base import Json
from schemas.devices import Discovered
from schemas.errors import Problem

_GRACE_S = 8.0

Scan = Callable[[float], Awaitable[list[Discovered]]]


def loadable_kinds() -> dict[str, Kind]:
    """Blocks while it imports. One broken driver does not hide the others."""
    kinds = {}
    for name in kind_names():
        try:
            kinds[name] = load_kind(name)
        except Problem:
            continue
    return kinds


def catalogue() -> list[Json]:
    return [
        {
            "kind": name,
            "summary": kind.summary,
            "emulated": kind.emulator is not None,
            "output": kind.output is not None,
            "config_schema": kind.settings.model_json_schema(),
        }
        for name, kind in loadable_kinds().items()
    ]


async def scan(seconds: float, only: Sequence[str] = ()) -> Json:
    """What was `found`, and the `problems` of the transports that could not look."""
    scans: dict[Scan, list[str]] = {}
    for name, kind in (await asyncio.to_thread(loadable_kinds)).items():
        if kind.scan and (not only or name in only):
            scans.setdefault(kind.scan, []).append(name)
    looks = (within(look(seconds), seconds + _GRACE_S) for look in scans)
    found, problems = [], []
    for names, result in zip(
        scans.values(), await asyncio.gather(*looks, return_exceptions=True), strict=True
    ):
        if isinstance(result, BaseException):
            problems.append({"kinds": names, "detail": str(result) or type(result).__name__})
        else:
            found += [each.plain() for each in result if not only or each.kind in only]
    return {"found": found, "problems": problems}
