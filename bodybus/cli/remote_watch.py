"""Verbs for live data: watching it, and sending it out over LSL."""

import contextlib
from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from bodybus.cli.remote import Name, Remote, as_pairs, channel_names, group, print_table, say, verb
from bodybus.cli.remote_loops import local_time

if TYPE_CHECKING:
    from bodybus.client import Block, Event, Values

Channels = Annotated[
    list[str] | None, Option("--channel", help="Of a stream: a number from 1, or a label. May be repeated.")
]
_NOT_SHOWN = ("type", "time_ns", "time_s", "began_ns", "id", "digest", "resent", "cause")


@verb
def watch(
    remote: Remote,
    source: Annotated[
        str | None,
        Argument(help="DEVICE/STREAM, or a feature. Default: the gateway's events.", show_default=False),
    ] = None,
    channels: Channels = None,
    seconds: Annotated[float | None, Option(min=0, help="Stop after this long.")] = None,
) -> None:
    """Follow events, a feature, or a stream's range each second. With --json: all of it, an object a line."""
    client = remote.client
    with contextlib.suppress(KeyboardInterrupt):
        if source is None:
            with client.events(seconds=seconds) as events:
                _show_events(remote, events)
        elif "/" in source:
            thinned = None if remote.as_json else 2
            with client.blocks(
                source, channel_names(channels), seconds=seconds, points_per_s=thinned
            ) as blocks:
                _show_blocks(remote, blocks)
        else:
            with client.values(source, seconds=seconds, points_per_s=None if remote.as_json else 4) as values:
                _show_values(remote, values)


def _show_events(remote: Remote, events: "Iterable[Event]") -> None:
    for event in events:
        told = {
            key: value for key, value in event.fields.items() if key not in _NOT_SHOWN and value is not None
        }
        remote.show(
            event.fields, f"{local_time(event.fields['time_ns'])}  {event.type}  {' '.join(as_pairs(told))}"
        )


def _show_blocks(remote: Remote, blocks: "Iterable[Block]") -> None:
    for number, block in enumerate(blocks):
        ranges = zip(
            block.labels, block.values.min(axis=0), block.values.max(axis=0), block.units, strict=True
        )
        cells = "  |  ".join(
            f"{label} {low:.5g} to {high:.5g} {unit}".rstrip() for label, low, high, unit in ranges
        )
        if block.gap and number and not remote.as_json:
            say("(a gap)")
        remote.show(_plain(block), f"{local_time(int(block.times_s[0] * 1e9))}  {cells}")


def _show_values(remote: Remote, readings: "Iterable[Values]") -> None:
    for reading in readings:
        pairs = zip(reading.times_s, reading.values, strict=True)
        lines = [(int(time_s * 1e9), f"{value:.5g} {reading.unit}") for time_s, value in pairs]
        lines += [(event["time_ns"], event["label"]) for event in reading.events]
        if remote.as_json:
            remote.show(_plain(reading), "")
        else:
            say(*(f"{local_time(time_ns)}  {text}" for time_ns, text in sorted(lines)))


def _plain(item: "Block | Values") -> dict[str, object]:
    import numpy as np

    values = np.where(np.isfinite(item.values), item.values, np.array(None))
    return {**vars(item), "values": values.tolist(), "times_s": item.times_s.tolist()}


@verb
def list_outlets(remote: Remote) -> None:
    """List the LSL outlets."""
    found = remote.client.request("GET", "/outlets")
    rows = [
        (each["name"], each.get("stream") or each.get("feature") or "markers", each["sent"], each["error"])
        for each in found
    ]
    empty = "There are no outlets. Add one with `bodybus outlet add`."
    remote.show(found, lambda _: print_table(("Outlet", "Sends", "Sent", "Problem"), rows, empty))


@verb
def add_outlet(
    remote: Remote,
    name: Name,
    source: Annotated[str | None, Argument(help="DEVICE/STREAM, or a feature.", show_default=False)] = None,
    channels: Channels = None,
    markers: Annotated[bool, Option("--markers", help="Send markers; with a feature, its events.")] = False,
    subject: Annotated[str | None, Option(help="Only the markers that apply to this subject.")] = None,
) -> None:
    """Send a stream, a feature or the markers out over LSL, to anyone on the network."""
    table = {"stream" if "/" in (source or "") else "feature": source}
    added = remote.client.add_outlet(
        name, channels=channel_names(channels), markers=markers or None, subject=subject, **table
    )
    remote.show(added, f"Added the LSL outlet {name}.")


@verb
def remove_outlet(remote: Remote, name: Name) -> None:
    """Close an outlet."""
    from bodybus.client.connection import route

    remote.client.request("DELETE", route("outlets", name))
    remote.show({"removed": name}, f"Removed {name}.")


outlet = group(
    "outlet", "Lab Streaming Layer outlets.", list=list_outlets, add=add_outlet, remove=remove_outlet
)

PANEL = "Recording, on a running gateway"
COMMANDS = (watch, outlet)
