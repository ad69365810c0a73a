"""The check before recording."""

import asyncio
import contextlib
import shutil
from collections.abc import Iterator, Sequence

import numpy as np

from biosignals.loops.features import columns_of
from biosignals.summary.contact import DETECTOR_TYPES, judge_blocks
from gateway.core import Gateway
from gateway.devices.device import Device
from schemas.base import Json
from schemas.errors import Invalid
from schemas.rules import FeatureSpec
from schemas.states import State

CLOCK_ERROR_MS = 10.0
BATTERY_PERCENT = 20
#: The disk must hold this long, or the longest protocol.
DISK_S = 3600.0
_SPARE_BYTES = 200_000_000
_FRESH_NS = 3_000_000_000
_LISTED = 8

Result = tuple[bool, str]


async def check_all(gateway: Gateway, subjects: Sequence[str] | None) -> Json:
    """Of these subjects' devices, or of all devices."""
    devices = [
        device
        for device in gateway.registry.devices.values()
        if subjects is None or device.subject in subjects
    ]
    await gateway.workers.look_at(devices)
    worn = {device.subject for device in devices}
    checks = [
        _row("online", (False, "wears no device"), None, name) for name in subjects or () if name not in worn
    ]
    if not devices and not subjects:
        checks.append(_row("online", (False, "there is no device")))
    features: dict[str, list[FeatureSpec]] = {}
    for feature in gateway.wiring.features.values():
        features.setdefault(feature.source, []).append(feature)
    for device in devices:
        results = _check_device(device, features.get(f"{device.name}/exg", []), gateway.clock.now_ns())
        checks += [_row(check, result, device.name, device.subject) for check, result in results]
        await asyncio.sleep(0)  # Rules get their turn between two devices.
    checks.append(_row("disk", await _disk(gateway, devices)))
    return {"ready": all(check["ok"] for check in checks), "checks": checks}


def _row(check: str, result: Result, device: str | None = None, subject: str | None = None) -> Json:
    return {"check": check, "device": device, "subject": subject, "ok": result[0], "detail": result[1]}


def _check_device(device: Device, features: list[FeatureSpec], now_ns: int) -> Iterator[tuple[str, Result]]:
    """Nothing more is known of a device that is not streaming."""
    view = device.view()
    if not device.online:
        yield "online", (False, f"offline: {view['error'] or 'it is not connected'}")
        return
    if device.state is not State.ACTIVE:
        yield "online", (False, f"online, but {device.state.value}: send WKP")
        return
    yield "online", (True, "online")
    if contact := _contact(device, view, features, now_ns):
        yield "contact", contact
    if view["streams"]:
        yield "clock", _clock(view)
    yield "battery", _battery(view["battery_percent"])


def _contact(device: Device, view: Json, features: list[FeatureSpec], now_ns: int) -> Result | None:
    if view["contact"] is False:
        return False, "it reports no contact with the skin"
    if "exg" not in view["streams"]:
        return (True, "it reports contact with the skin") if view["contact"] else None
    if not device.recent or now_ns - device.recent[-1].last_ns > _FRESH_NS:
        return False, "no samples are arriving"
    stream = device.recent[-1].stream
    used = {at: channel.type for at, channel in enumerate(stream.channels) if channel.type != "misc"}
    for feature in features:
        with contextlib.suppress(Invalid):
            for at in columns_of(feature, stream):
                used[at] = DETECTOR_TYPES.get(feature.detector, stream.channels[at].type)
    probes = sorted(used.items()) or [(at, "misc") for at in range(len(stream.channels))]
    verdicts = zip(probes, judge_blocks(device.recent, probes), strict=True)
    bad = [
        f"channel {at + 1} ({stream.labels[at]}): {verdict}"
        for (at, _), verdict in verdicts
        if verdict != "good"
    ]
    if bad:
        return False, "; ".join(bad[:_LISTED]) + (f"; and {len(bad) - _LISTED} more" if bad[_LISTED:] else "")
    return True, f"{len(probes)} of {len(probes)} channels in use are good"


def _clock(view: Json) -> Result:
    """A stream with no rate has no clock of its own: it is timed by its agent's."""
    errors_ms = {
        name: each.get("clock_error_ms") for name, each in view["streams"].items() if each["rate_hz"]
    }
    if waiting := [name for name, error in errors_ms.items() if not isinstance(error, float | int)]:
        return False, f"no sample of {', '.join(waiting)} has been timed yet"
    if not errors_ms:
        heard = any(each["received"] for each in view["streams"].values())
        return (True, "timed on arrival") if heard else (False, "no sample has arrived yet")
    if (worst_ms := max(errors_ms.values())) > CLOCK_ERROR_MS:
        return False, f"not settled: within {worst_ms:.1f} ms, and the limit is {CLOCK_ERROR_MS:g} ms"
    return True, f"within {worst_ms:.1f} ms"


def _battery(percent: object) -> Result:
    if not isinstance(percent, float | int):
        return True, "not reported"
    if percent < BATTERY_PERCENT:
        return False, f"{percent:.0f}%, and the least is {BATTERY_PERCENT}%"
    return True, f"{percent:.0f}%"


async def _disk(gateway: Gateway, devices: list[Device]) -> Result:
    if error := next(iter(gateway.recordings.recorder.errors.values()), None):
        return False, f"a recording cannot be written: {error}"
    streams = (
        each for device in devices if device.description for each in device.description.streams.values()
    )
    per_s = sum(each.rate_hz * len(each.channels) * np.dtype(each.dtype).itemsize for each in streams)
    lengths_s = (sum(phase.for_s for phase in each.unrolled()) for each in gateway.protocols.values())
    for_s = max([DISK_S, *lengths_s])
    try:
        free = (await asyncio.to_thread(shutil.disk_usage, gateway.recordings.folder)).free
    except OSError as failure:
        return False, f"{gateway.recordings.folder} cannot be used: {failure.strerror}"
    needed = per_s * for_s + _SPARE_BYTES
    return free >= needed, f"{free / 1e9:.1f} GB free; {for_s / 60:.0f} minutes need {needed / 1e9:.1f} GB"
