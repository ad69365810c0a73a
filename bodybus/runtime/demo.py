"""`bodybus demo`: a built-in study, armed and recorded."""

import asyncio
import importlib
import importlib.util
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table

from bodybus import demos
from bodybus.runtime.hosting import Hosted, Options, hosting
from bodybus.runtime.process import run, set_up_logging
from bodybus.runtime.study_file import check_study
from bodybus.runtime.table import announce, show_until
from schemas.devices import DeviceSpec
from schemas.errors import Unavailable, invalid, one_of
from schemas.recordings import RecordingSpec
from schemas.study import Study, parse_study

if TYPE_CHECKING:
    from fastapi import FastAPI

    from gateway.core import Gateway
    from gateway.recordings.session import Session

_FOLDER = Path(demos.__file__).parent
_REAL_ECG = "sleepecg:"
_START_S = 60.0
_ARMED_S = 3600.0


@dataclass(frozen=True)
class Show:
    """What a demo's own module is given. See `bodybus.demos`."""

    gateway: "Gateway"
    app: "FastAPI"
    session: "Session"
    console: Console
    url: str
    seconds: float | None


def run_demo(name: str | None, seconds: float | None, options: Options) -> None:
    name, names = name or demos.DEFAULT, sorted(path.stem for path in _FOLDER.glob("*.toml"))
    if name not in names:
        raise invalid("demo", name, one_of(names))
    set_up_logging(options.log_json)
    console, module_name = Console(highlight=False), f"{demos.__name__}.{name.replace('-', '_')}"
    script = importlib.import_module(module_name) if importlib.util.find_spec(module_name) else None
    study = parse_study((_FOLDER / f"{name}.toml").read_text(encoding="utf-8"))
    study = _with_what_is_installed(
        getattr(script, "adapt", lambda study, seconds: study)(study, seconds), console
    )
    check_study(study)

    async def serve(stop: asyncio.Event) -> None:
        async with hosting(study, options, with_agents=True) as hosted:
            announce(console, hosted)
            show = await _begin(hosted, study, name, console, seconds)
            if play := getattr(script, "play", None):
                hosted.gateway.context.tasks.spawn(play(show))
            await show_until(hosted.gateway, console, stop, seconds)
            await hosted.gateway.wind_down(end_recordings=True)
            await _summarize(show)
            if summarize := getattr(script, "summarize", None):
                await summarize(show)

    run(serve)


def _with_what_is_installed(study: Study, console: Console) -> Study:
    def synthetic(spec: DeviceSpec) -> DeviceSpec:
        if spec.emulation is None or spec.emulation.replay != _REAL_ECG:
            return spec
        if importlib.util.find_spec("sleepecg"):
            console.print(f"{spec.name} replays the real ECG that the sleepecg package ships.")
            return spec
        advice = 'For a real one, run pip install ".[demo]" in the source folder.'
        console.print(f"The ECG of {spec.name} is synthetic. {advice}", markup=False)
        return spec.model_copy(update={"emulate": spec.emulation.model_copy(update={"replay": None})})

    console.print("Every device in this demo is emulated.")
    return study.model_copy(update={"device": tuple(map(synthetic, study.device))})


async def _begin(hosted: Hosted, study: Study, name: str, console: Console, seconds: float | None) -> Show:
    gateway = hosted.gateway
    devices = [gateway.registry.find(spec.name) for spec in study.device]

    def settled() -> bool:
        return all(device.online or device.status.get("failed") for device in devices)

    await gateway.stations.until(settled, _START_S)
    if absent := [f"{device.name}: {device.view()['error']}" for device in devices if not device.online]:
        raise Unavailable(f"the demo's devices did not start. {'; '.join(absent)}")
    await gateway.wind_down(end_recordings=True)  # What a demo that was killed left running.
    await gateway.routing.settle()
    session = await gateway.recordings.start(RecordingSpec(name=name))
    for device in devices:
        if device.is_output:
            await gateway.outputs.arm(device, _ARMED_S)
    gateway.routing.outcomes.restart_counts()
    return Show(gateway, hosted.app, session, console, hosted.url, seconds)


async def _summarize(show: Show) -> None:
    gateway, console = show.gateway, show.console
    details = await gateway.recordings.details(show.session)
    console.print(
        f"Recorded {details['duration_s']:.1f} s to {show.session.file.path}", soft_wrap=True, markup=False
    )
    streams = Table("Stream", "Subject", "Samples", "Lost", box=box.SIMPLE_HEAD, pad_edge=False)
    for name, stream in details["integrity"]["streams"].items():
        streams.add_row(name, ", ".join(stream["subjects"]), str(stream["received"]), str(stream["lost"]))
    console.print(streams)
    for name in gateway.wiring.features:
        if (feature := gateway.wiring.feature_view(name))["value"] is not None:
            console.print(f"Feature {name}: {feature['value']:.4g} {feature['unit']}", markup=False)
    for name in gateway.wiring.rules:
        rule = gateway.wiring.rule_view(name)
        counts = ", ".join(
            f"{count} {key}" for key, count in rule["counts"].items() if count or key == "fired"
        )
        delay = f"; median delay {rule['delay_ms']['p50']:.1f} ms" if rule["delay_ms"] else ""
        console.print(f"Rule {name}: {counts}{delay}")
