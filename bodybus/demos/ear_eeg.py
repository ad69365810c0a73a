"""The ear EEG demo: it runs the four experiments, and says what each live detector found."""

import asyncio
import importlib.util
from collections.abc import Callable
from typing import TYPE_CHECKING

from schemas.base import Json
from schemas.devices import DeviceSpec
from schemas.errors import Unavailable
from schemas.protocols import RunSpec
from schemas.recordings import PhaseSpec
from schemas.study import Study

if TYPE_CHECKING:
    from bodybus.runtime.demo import Show

_NEEDS = {"wandmini": ("usb",), "earbud": ("bleak", "bumble")}
_INSTALL = 'run pip install ".[ble,usb]" in the source folder'
_ANSWER_S = 20.0
_CLICK_S, _JITTER_S, _MOST_CLICKS = 0.35, 0.1, 1000
# The least data on which finding nothing would mean something.
_BLINK_S, _ALPHA_WINDOWS, _ASSR_EPOCHS, _EVOKED_EPOCHS = 15, 3, 3, 30
_ENOUGH_S = 36


def adapt(study: Study, seconds: float | None) -> Study:
    devices = [spec for spec in study.device if all(map(importlib.util.find_spec, _NEEDS[spec.kind]))]
    if not devices:
        raise Unavailable(f"the ear devices need pyusb, bleak and bumble: {_INSTALL}")
    features = [spec for spec in study.feature if any(spec.device == device.name for device in devices)]
    (protocol,) = study.protocol
    if seconds is not None:
        for_s = min(seconds / len(protocol.phases), 86_400)
        phases = tuple(phase.model_copy(update={"for_s": for_s}) for phase in protocol.phases)
        protocol = protocol.model_copy(update={"phases": phases})
        devices = [_with_stages_of(spec, for_s) for spec in devices]
    return study.model_copy(
        update={"device": tuple(devices), "feature": tuple(features), "protocol": (protocol,)}
    )


async def play(show: "Show") -> None:
    gateway, devices = show.gateway, show.gateway.registry.devices
    total_s = sum(phase.for_s or 0 for phase in gateway.protocols["ear-eeg"].unrolled())
    show.app.state.earlier_blinks = _summary_of(show, "blinks").get("blinks", 0)
    if "wand-1" in devices:
        # The script has run since its agent started, which was a few seconds ago.
        for station in list(gateway.stations.live.values()):
            await gateway.stations.ask(station, {"restart_scripts": True}, _ANSWER_S)
        await show.app.state.runs.start(show.session, RunSpec(name="ear-eeg", subject="s01"))
        show.console.print(
            f"s01 keeps their eyes open, closes them, then hears a 40 Hz tone: {total_s:g} s in all."
        )
    if "earbud-1" in devices:
        count = min(max(round(total_s / (_CLICK_S + _JITTER_S / 2)), 1), _MOST_CLICKS)
        await gateway.recordings.phase(show.session, PhaseSpec(label="clicks", subject="s02"))
        clicks = {"label": "click", "count": count, "interval_s": _CLICK_S, "jitter_s": _JITTER_S}
        await gateway.commander.act(devices["earbud-1"], "trigger", clicks)
        show.console.print(f"s02 hears {count} click{'s' * (count != 1)}.")
    if show.seconds is None:
        await asyncio.sleep(total_s)
        show.console.print("The experiments are over. Ctrl-C shows what they found.")


async def summarize(show: "Show") -> None:
    summaries = {name: _summary_of(show, name) for name in _FINDINGS if name in show.gateway.wiring.features}
    if "blinks" in summaries:
        count = summaries["blinks"].get("blinks", 0) - getattr(show.app.state, "earlier_blinks", 0)
        summaries["blinks"] = {
            "blinks": count,
            "seconds": (show.session.stop_ns - show.session.start_ns) / 1e9,
        }
    show.console.print("\nWhat the live detectors found, in emulated signals:")
    for line in findings(summaries):
        show.console.print(line, markup=False, soft_wrap=True)


def findings(summaries: dict[str, Json]) -> list[str]:
    """A line for each experiment, from its detector's summary."""
    lines = [
        f"{title}: {word(summaries[name]) if name in summaries else f'not run. For its device, {_INSTALL}'}."
        for name, (title, word) in _FINDINGS.items()
    ]
    if any("too short" in line for line in lines):
        lines.append(f"Every experiment has enough data with --seconds {_ENOUGH_S} or more.")
    return lines


def _blinks(summary: Json) -> str:
    if not summary["blinks"] and summary["seconds"] < _BLINK_S:
        return f"too short to tell, with none in {summary['seconds']:.0f} s"
    return f"{summary['blinks']} in {summary['seconds']:.0f} s"


def _alpha(summary: Json) -> str:
    phases = [summary.get("phases", {}).get(label, {}) for label in ("eyes_closed", "eyes_open")]
    windows = min(phase.get("windows", 0) for phase in phases)
    if windows < _ALPHA_WINDOWS or summary["ratio"] is None:
        return f"too short to tell, with {windows} of the {_ALPHA_WINDOWS} windows that each phase needs"
    return (
        f"{summary['ratio']:.1f} times the power with eyes closed, peaking at {phases[0]['peak_hz']:.1f} Hz"
    )


def _assr(summary: Json) -> str:
    tone = summary.get("conditions", {}).get("am-40hz", {"epochs": 0})
    if tone["epochs"] < _ASSR_EPOCHS or tone["snr_db"] is None:
        return f"too short to tell, with {tone['epochs']} of the {_ASSR_EPOCHS} epochs of tone that it needs"
    control = tone["control"]
    return (
        f"{'found' if tone['detected'] else 'not found'} at 40 Hz, {tone['snr_db']:.1f} dB over the noise "
        f"(p = {tone['p_value']:.1g}); {'also found' if control['detected'] else 'none'} at the control of "
        f"{control['frequency_hz']:g} Hz"
    )


def _evoked(summary: Json) -> str:
    clicks = summary.get("conditions", {}).get("click", {"epochs": 0})
    if clicks["epochs"] < _EVOKED_EPOCHS:
        return f"too short to tell, with {clicks['epochs']} of the {_EVOKED_EPOCHS} clicks that it needs"
    evidence = f"in {clicks['epochs']} clicks (p = {clicks['p_value']:.1g})"
    if not clicks["detected"]:
        return f"not found {evidence}"
    return f"found {evidence}, with a trough of {clicks['trough']:.1f} µV at {clicks['trough_ms']:.0f} ms"


_FINDINGS: dict[str, tuple[str, Callable[[Json], str]]] = {
    "blinks": ("Blinks", _blinks),
    "alpha": ("Alpha", _alpha),
    "assr": ("Auditory steady-state response", _assr),
    "evoked": ("Evoked response", _evoked),
}


def _summary_of(show: "Show", name: str) -> Json:
    feature = show.gateway.routing.engine.features.get(name)
    return feature.detector.summary() if feature and feature.detector else {}


def _with_stages_of(spec: DeviceSpec, for_s: float) -> DeviceSpec:
    if spec.emulation is None or not spec.emulation.script:
        return spec
    script = tuple(stage.model_copy(update={"for_s": for_s}) for stage in spec.emulation.script)
    return spec.model_copy(update={"emulate": spec.emulation.model_copy(update={"script": script})})
