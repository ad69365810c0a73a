"""The live table of subjects, devices, rates and loss."""

import asyncio
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.live import Live
from rich.table import Table
from rich.text import Text

from bodybus.runtime.process import first_of

if TYPE_CHECKING:
    from bodybus.runtime.hosting import Hosted
    from gateway.core import Gateway
    from gateway.devices.device import Device

_REFRESH_S = 1.0
_SETTLE_S = 5.0
_ROWS = 40


def announce(console: Console, hosted: "Hosted") -> None:
    brokers = ", ".join(map(str, hosted.brokers))
    for line in (
        f"bodybus is at {hosted.url} (the API is described at /docs)",
        f"The broker is at {brokers}",
    ):
        console.print(line, soft_wrap=True, markup=False)


def device_table(gateway: "Gateway", most: int | None = None) -> Table:
    table = Table("Subject", "Device", "State", "Stream", box=box.SIMPLE_HEAD, pad_edge=False)
    for heading in ("Rate", "Received", "Lost"):
        table.add_column(heading, justify="right")
    table.add_column("Now")
    # Trouble first, so that it is never among the rows left out.
    devices = sorted(
        gateway.registry.devices.values(), key=lambda each: (each.online, each.subject or "", each.name)
    )
    for device in devices[:most]:
        head: list[str | Text] = [device.subject or "-", device.name, _state(device)]
        streams = device.view()["streams"]
        for name, stream in streams.items():
            rate = f"{stream['rate_hz']:g} Hz" if stream["rate_hz"] else "varies"
            lost = Text(str(stream["lost"]), "bold red" if stream["lost"] else "")
            label = f"{name} ×{len(stream['channels'])}"
            table.add_row(
                *head, label, rate, str(stream["received"]), lost, _values(gateway, f"{device.name}/{name}")
            )
            head = ["", "", ""]
        if not streams:
            table.add_row(*head, "", "", "", "", _gate(device))
    if most and len(devices) > most:
        table.caption = f"and {len(devices) - most} more"
    return table


async def show_until(
    gateway: "Gateway", console: Console, stop: asyncio.Event, seconds: float | None = None
) -> None:
    """On a terminal the table is redrawn each second. In a log it is printed once."""
    loop = asyncio.get_running_loop()
    until_s = loop.time() + (float("inf") if seconds is None else seconds)

    async def pause(for_s: float) -> bool:
        await first_of(stop, timeout_s=max(0.0, min(for_s, until_s - loop.time(), 86_400)))
        return not stop.is_set() and loop.time() < until_s - 0.002

    if console.is_terminal:
        with Live(console=console, auto_refresh=False) as live:
            while await pause(_REFRESH_S):
                await asyncio.to_thread(live.update, device_table(gateway, _ROWS), refresh=True)
        return
    await pause(_SETTLE_S)
    console.print(device_table(gateway, _ROWS))
    while await pause(float("inf")):
        pass


def _state(device: "Device") -> Text:
    return Text(device.state.value, "green") if device.online else Text("offline", "bold red")


def _gate(device: "Device") -> Text:
    if not device.is_output:
        return Text("")
    return Text("ARMED", "bold yellow") if device.served and device.gate.get("armed") else Text("disarmed")


def _values(gateway: "Gateway", source: str) -> Text:
    states = (
        gateway.routing.feature_state(name)
        for name, each in gateway.routing.engine.features.items()
        if each.spec.source == source
    )
    return Text(
        ", ".join(f"{each['value']:.4g} {each['unit']}" for each in states if each["value"] is not None)
    )
