"""Verbs for features, rules and outputs."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from bodybus.cli.remote import (
    Name,
    Pairs,
    Remote,
    Sets,
    as_pairs,
    channel_names,
    group,
    parse_pairs,
    print_table,
    verb,
)

if TYPE_CHECKING:
    from bodybus.client.shapes import Stimulator

Json = dict[str, Any]


@verb
def list_features(remote: Remote) -> None:
    """List the features, with their latest values."""
    remote.show(remote.client.features(), _print_features)


@verb
def add_feature(
    remote: Remote,
    name: Name,
    detector: Name,
    source: Annotated[str, Argument(metavar="DEVICE/STREAM", show_default=False)],
    channel: Annotated[list[str] | None, Option(help="A number from 1, or a label. May be repeated.")] = None,
    settings: Sets = None,
) -> None:
    """Run a detector on a stream."""
    chosen = channel_names(channel) or [1]
    table = {"channel": chosen[0]} if len(chosen) == 1 else {"channels": chosen}
    added = remote.client.add_feature(name, detector, source, settings=parse_pairs(settings) or None, **table)
    remote.show(added, f"Added {name}. Follow it with `bodybus watch {name}`.")


@verb
def remove_feature(remote: Remote, name: Name) -> None:
    """Delete a feature."""
    remote.client.remove_feature(name)
    remote.show({"removed": name}, f"Removed {name}.")


@verb
def list_rules(remote: Remote) -> None:
    """List the rules, with what came of their firings."""
    remote.show(remote.client.rules(), _print_rules)


@verb
def add_rule(
    remote: Remote,
    name: Name,
    keys: Annotated[list[str], Argument(metavar="KEY=VALUE...", show_default=False)],
) -> None:
    """Wire a rule, with a study file's keys: when.feature=grip when.above=500 then.stimulate=ttl-1."""
    added = remote.client.request("POST", "/rules", {**parse_pairs(keys), "name": name})
    output = added["then"].get("stimulate")
    remote.show(added, f"Added {name}." + (f" It acts only while {output} is armed." if output else ""))


@verb
def enable_rule(remote: Remote, name: Name) -> None:
    """Switch a rule on."""
    remote.show(remote.client.enable_rule(name), f"{name} is on.")


@verb
def disable_rule(remote: Remote, name: Name) -> None:
    """Switch a rule off."""
    remote.show(remote.client.enable_rule(name, False), f"{name} is off.")


@verb
def remove_rule(remote: Remote, name: Name) -> None:
    """Delete a rule."""
    remote.client.remove_rule(name)
    remote.show({"removed": name}, f"Removed {name}.")


@verb
def stimulators(remote: Remote, output: Annotated[str | None, Argument(show_default=False)] = None) -> None:
    """List the outputs and whether each is armed; or show one's log."""
    if output is None:
        remote.show(remote.client.stimulators(), _print_outputs)
    else:
        remote.show(remote.client.log(output), _print_log)


@verb
def arm(
    remote: Remote,
    output: Name,
    seconds: Annotated[float, Option("--seconds", "--for", help="It disarms itself after this long.")],
) -> None:
    """Let an output deliver, for a time."""
    armed = remote.client.arm(output, seconds)
    remote.show(armed, f"{output} is {_arming(armed)}. `bodybus stop` stops every output.")


@verb
def disarm(remote: Remote, output: Name) -> None:
    """Disarm an output, and cut any running train."""
    remote.show(remote.client.disarm(output), f"{output} is disarmed.")


@verb
def trigger(remote: Remote, output: Name, train: Pairs = None) -> None:
    """Send one train through the gate: amplitude_ua=100 width_us=200."""
    entry = remote.client.trigger(output, **parse_pairs(train))
    remote.show(
        entry, f"{output}: {entry['outcome']}" + (f" ({entry['reason']})" if entry.get("reason") else "")
    )
    raise Exit(entry["outcome"] != "delivered")


@verb
def stop(remote: Remote) -> None:
    """Stop and disarm every output. Recordings go on. Exits 1 unless each output confirms."""
    answer = remote.client.request("POST", "/stop")
    rows = [(name, "stopped and disarmed") for name in answer["stopped"]]
    rows += [(name, f"NOT CONFIRMED: {why}") for name, why in answer["reasons"].items()]
    remote.show(
        answer, lambda _: print_table(("Output", "Result"), rows, "The stop was sent. No output is known.")
    )
    raise Exit(bool(answer["unconfirmed"]))


def local_time(time_ns: int) -> str:
    from datetime import datetime

    return datetime.fromtimestamp(time_ns / 1e9).time().isoformat("milliseconds")


def _arming(output: "Stimulator") -> str:
    return f"ARMED for {output['remaining_s'] or 0:.0f} s" if output["armed"] else "disarmed"


def _print_outputs(found: "Sequence[Stimulator]") -> None:
    rows = (
        (
            each["name"],
            each["kind"],
            each["subject"],
            _arming(each) if each["online"] else "OFFLINE",
            each["reason"],
        )
        for each in found
    )
    print_table(("Output", "Kind", "Subject", "State", "Why"), rows, "There are no outputs.")


def _print_log(entries: Sequence[Json]) -> None:
    rows = (
        (
            local_time(each["time_ns"]),
            each["outcome"],
            each["rule"] or "by hand",
            each["delay_ms"],
            each["reason"],
        )
        for each in entries
    )
    print_table(("Time", "Outcome", "Rule", "Delay ms", "Reason"), rows, "Nothing has been sent to it.")


def _print_features(found: Sequence[Json]) -> None:
    rows = (
        (
            *(each[key] for key in ("name", "detector", "source", "subject")),
            "none yet" if each["value"] is None else f"{each['value']:.4g} {each['unit']}",
            None if each["age_s"] is None else f"{each['age_s']:.1f} s",
            each["events"] or None,
            each["error"],
        )
        for each in found
    )
    headings = ("Feature", "Detector", "Source", "Subject", "Value", "Age", "Events", "Problem")
    print_table(headings, rows, "There are no features. Add one with `bodybus feature add`.")


def _print_rules(found: Sequence[Json]) -> None:
    counts = ("fired", "delivered", "refused", "unconfirmed", "stale")
    rows = (
        (
            each["name"] + ("" if each["enabled"] else " (off)"),
            *(" ".join(as_pairs(each[side])) for side in ("when", "then")),
            each["counts"]["fired"],
            *(each["counts"][key] or None for key in counts[1:]),
            each["delay_ms"] and f"{each['delay_ms']['p50']:.1f} ms",
            each["error"],
        )
        for each in found
    )
    headings = ("Rule", "When", "Then", *map(str.title, counts), "Median delay", "Problem")
    print_table(headings, rows, "There are no rules. Add one with `bodybus rule add`.")


feature = group(
    "feature", "Detectors on live streams.", list=list_features, add=add_feature, remove=remove_feature
)
rule = group(
    "rule",
    "Rules that act on features.",
    list=list_rules,
    add=add_rule,
    enable=enable_rule,
    disable=disable_rule,
    remove=remove_rule,
)

PANEL = "Loops, on a running gateway"
COMMANDS = (feature, rule, stimulators, arm, disarm, trigger, stop)
