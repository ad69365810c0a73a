"""The exercise demo: its emulated people follow the protocol, and it ends with their summary."""

import asyncio
import importlib.util
from typing import TYPE_CHECKING

from schemas.devices import DeviceSpec
from schemas.protocols import RunSpec
from schemas.study import Study

if TYPE_CHECKING:
    from bodybus.runtime.demo import Show

_STRAP = "heart-rate"
_ANSWER_S = 20.0


def adapt(study: Study, seconds: float | None) -> Study:
    devices = [spec for spec in study.device if spec.kind != _STRAP or _has_bluetooth()]
    protocol, *others = study.protocol
    if seconds is not None:
        for_s = min(seconds / len(protocol.phases), 86_400)
        phases = tuple(phase.model_copy(update={"for_s": for_s}) for phase in protocol.phases)
        protocol = protocol.model_copy(update={"phases": phases})
        devices = [_with_stages_of(spec, for_s) for spec in devices]
    return study.model_copy(update={"device": tuple(devices), "protocol": (protocol, *others)})


async def play(show: "Show") -> None:
    stations, runs = show.gateway.stations, show.app.state.runs
    if not _has_bluetooth():
        advice = 'For those, run pip install ".[ble]" in the source folder.'
        show.console.print(f"There are no chest straps. {advice}", markup=False)
    # Scripts have run since their agents started, which was a few seconds ago.
    for station in list(stations.live.values()):
        await stations.ask(station, {"restart_scripts": True}, _ANSWER_S)
    if not show.session.running:
        return
    await asyncio.gather(
        runs.start(show.session, RunSpec(name="bystander", subject="replay")),
        runs.start(show.session, RunSpec(name="exercise")),
    )
    phases = show.gateway.protocols["exercise"].unrolled()
    plan = ", ".join(f"{phase.label} {round(phase.for_s, 1):g} s" for phase in phases)
    show.console.print(f"s01 to s04 follow the protocol ({plan}). The subject replay does not.")


async def summarize(show: "Show") -> None:
    from biosignals.summary.jobs import summary
    from biosignals.summary.text import print_summary

    path = show.session.file.path
    result = await asyncio.to_thread(summary, path)
    show.console.print()
    print_summary(show.console, result)
    show.console.print(f"For plots: bodybus report {path} --out report.html", markup=False, soft_wrap=True)


def _has_bluetooth() -> bool:
    return all(importlib.util.find_spec(module) for module in ("bleak", "bumble"))


def _with_stages_of(spec: DeviceSpec, for_s: float) -> DeviceSpec:
    if spec.emulation is None or not spec.emulation.script:
        return spec
    script = tuple(stage.model_copy(update={"for_s": for_s}) for stage in spec.emulation.script)
    return spec.model_copy(update={"emulate": spec.emulation.model_copy(update={"script": script})})
