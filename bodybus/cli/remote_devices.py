"""Verbs for devices, subjects and presets."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from bodybus.cli.remote import Name, Pairs, Remote, Sets, as_pairs, group, parse_pairs, print_table, say, verb

if TYPE_CHECKING:
    from bodybus.client.shapes import Device

Json = dict[str, Any]


@verb
def devices(remote: Remote) -> None:
    """List the devices, with their streams and their loss."""
    remote.show(remote.client.devices(), _print_devices)


@verb
def config(remote: Remote, device: Name, settings: Pairs = None) -> None:
    """Show a device's settings, or change them: sample_rate_hz=500 channels.1.gain=12."""
    client, patch = remote.client, parse_pairs(settings)
    applied = client.configure(device, patch) if patch else client.config(device)
    asked = tuple(f"{pair.partition('=')[0]}{end}" for pair in settings or () for end in "=.")
    lines = [pair for pair in as_pairs(applied) if not asked or pair.startswith(asked)]
    remote.show(applied, lambda _: say(*lines or [f"{device} has no {'such ' * bool(asked)}settings"]))


@verb
def command(
    remote: Remote,
    device: Annotated[str, Argument(help="A device, or all.", show_default=False)],
    word: Annotated[str, Argument(metavar="RST|STD|WKP", show_default=False)],
) -> None:
    """Reset a device, put it on standby, or wake it."""
    from bodybus.client.connection import route

    client, body = remote.client, {"command": word.upper()}
    to_all = device == "all" and not any(each["name"] == device for each in client.devices())
    answer = client.request("POST", "/commands" if to_all else route("devices", device, "commands"), body)
    acks = answer if to_all else [answer]
    told = "was reset; it was" if body["command"] == "RST" else "is"
    lines = [
        f"{ack['device']} {told} {ack['state']}"
        if ack["ack"]
        else f"{ack['device']}: {ack['problem']['detail']}"
        for ack in acks
    ]
    remote.show(answer, lambda _: say(*lines or ["There are no devices."]))
    raise Exit(not all(ack["ack"] for ack in acks))


@verb
def impedance(remote: Remote, device: Name, arguments: Pairs = None) -> None:
    """Measure each electrode's impedance."""
    answer = remote.client.act(device, "impedance", **parse_pairs(arguments))
    rows = [
        (each["channel"], each["label"], each["ohms"] and round(each["ohms"] / 1000, 1), each["verdict"])
        for each in answer["channels"]
    ]
    remote.show(answer, lambda _: print_table(("Channel", "Label", "kΩ", "Verdict"), rows))


@verb
def action(remote: Remote, device: Name, name: Name, arguments: Pairs = None) -> None:
    """Run one of a device's own actions."""
    answer = remote.client.act(device, name, **parse_pairs(arguments))
    remote.show(answer, lambda _: say(*as_pairs(answer) or ["Done."]))


@verb
def scan(
    remote: Remote,
    seconds: Annotated[float, Option(min=0.1, max=60, help="How long to look.")] = 3.0,
    kind: Annotated[list[str] | None, Option(help="Only this kind. May be repeated.")] = None,
) -> None:
    """Look for devices: through the gateway's agents, or with no gateway from this machine."""
    from bodybus.client import Unreachable

    try:
        answer = remote.client.scan(seconds, kind or ())
    except Unreachable:
        if remote.named:
            raise
        answer = _scan_here(seconds, kind or ())
        if not remote.as_json:
            say(f"No gateway answers at {remote.client.url}, so this machine looked by itself.")
    remote.show(answer, _print_found)


@verb
def adopt(
    remote: Remote,
    name: Annotated[str, Argument(help="What to call it.", show_default=False)],
    kind: Name,
    address: Annotated[str | None, Argument(help="As a scan gives it.", show_default=False)] = None,
    subject: Annotated[str | None, Option(help="Who wears it.")] = None,
    emulate: Annotated[bool, Option("--emulate", help="Emulate it, in place of an address.")] = False,
    settings: Sets = None,
    limit: Annotated[list[str] | None, Option(metavar="KEY=VALUE", help="One of an output's limits.")] = None,
    station: Annotated[str | None, Option(help="The agent process that is to serve it.")] = None,
) -> None:
    """Add a device to the running gateway."""
    tables = {"config": parse_pairs(settings) or None, "limits": parse_pairs(limit) or None}
    device = remote.client.add_device(
        name, kind, address, subject=subject, emulate=emulate or None, station=station, **tables
    )
    remote.show(device, lambda _: _print_devices([device]))


@verb
def assign(
    remote: Remote, device: Name, subject: Annotated[str | None, Argument(help="With none, nobody.")] = None
) -> None:
    """Pass a device to another subject."""
    remote.show(remote.client.assign(device, subject), f"{device} is now worn by {subject or 'nobody'}.")


@verb
def remove(remote: Remote, device: Name) -> None:
    """Take a device off the gateway. What was recorded of it stays."""
    remote.client.remove_device(device)
    remote.show({"removed": device}, f"Removed {device}.")


@verb
def subjects(remote: Remote) -> None:
    """List the subjects, with what they wear."""
    found = remote.client.subjects()
    rows = [
        (
            each["name"],
            each.get("label"),
            ", ".join(each["devices"]),
            each["phase"] and each["phase"]["label"],
        )
        for each in found
    ]
    headings = ("Subject", "Label", "Devices", "Phase")
    remote.show(found, lambda _: print_table(headings, rows, "There are no subjects. See `bodybus assign`."))


@verb
def list_presets(remote: Remote) -> None:
    """List the presets."""
    found = remote.client.request("GET", "/presets")
    rows = [(each["name"], " ".join(as_pairs(each["config"]))) for each in found]
    remote.show(found, lambda _: print_table(("Preset", "Settings"), rows, "There are no presets."))


@verb
def add_preset(remote: Remote, name: Name, settings: Pairs = None) -> None:
    """Save settings under a name."""
    saved = remote.client.request("POST", "/presets", {"name": name, "config": parse_pairs(settings)})
    remote.show(saved, f"Saved {name}.")


@verb
def apply_preset(
    remote: Remote, name: Name, device: Annotated[list[str], Argument(show_default=False)]
) -> None:
    """Apply a preset to devices."""
    from bodybus.client.connection import route

    results = remote.client.request("POST", route("presets", name, "apply"), {"devices": device})
    rows = [(each["device"], "applied" if each["applied"] else each["problem"]["detail"]) for each in results]
    remote.show(results, lambda _: print_table(("Device", "Result"), rows))
    raise Exit(not all(each["applied"] for each in results))


def _scan_here(seconds: float, kinds: Sequence[str]) -> Json:
    import asyncio

    from node_agents import scanning
    from node_agents.kinds import load_kind

    for name in kinds:
        load_kind(name)
    return asyncio.run(scanning.scan(seconds, kinds))


def _print_found(answer: Json) -> None:
    keys = ("kind", "address", "label", "transport", "station")
    rows = ([each.get(key) for key in keys] for each in answer["found"])
    print_table([key.title() for key in keys], rows, "No new device was found.")
    for problem in answer["problems"]:
        say(f"Could not look for {', '.join(problem.get('kinds', ())) or 'devices'}: {problem['detail']}")
    if answer["found"]:
        say("Add one with: bodybus adopt NAME KIND ADDRESS")


def _print_devices(found: "Sequence[Device]") -> None:
    headings = ("Device", "Kind", "Subject", "State", "Battery", "Stream", "Rate", "Received", "Lost")
    rows = (row for device in found for row in _device_rows(device))
    print_table(headings, rows, "There are no devices. Find some with `bodybus scan`.")
    for device in found:
        if device["error"]:
            say(f"{device['name']}: {device['error']}")


def _device_rows(device: "Device") -> Iterator[Sequence[object]]:
    battery = None if device["battery_percent"] is None else f"{device['battery_percent']:.0f}%"
    state = device["state"] if device["online"] else "OFFLINE"
    head = [device["name"], device["kind"], device["subject"], state, battery]
    for name, stream in device["streams"].items():
        rate = f"{stream['rate_hz']:g} Hz" if stream["rate_hz"] else "varies"
        yield [*head, f"{name} ×{len(stream['channels'])}", rate, stream["received"], stream["lost"]]
        head = [None] * len(head)
    if not device["streams"]:
        yield [*head, None, None, None, None]


preset = group(
    "preset", "Named settings, for many devices.", list=list_presets, add=add_preset, apply=apply_preset
)

PANEL = "Devices, on a running gateway"
COMMANDS = (devices, scan, adopt, assign, remove, subjects, config, preset, command, impedance, action)
