"""Kinds of device by name: those in `devices/`, and those that other packages register."""

import importlib
import pkgutil
from functools import cache
from importlib.metadata import EntryPoint, entry_points

from node_agents import devices
from node_agents.driver import Kind
from schemas.base import Model
from schemas.devices import DeviceSpec
from schemas.errors import Unavailable, invalid, one_of, validate

ENTRY_POINT_GROUP = "bodybus.drivers"


@cache
def _entries() -> dict[str, EntryPoint]:
    entries = {entry.name: entry for entry in entry_points(group=ENTRY_POINT_GROUP)}
    for family in pkgutil.iter_modules(devices.__path__, f"{devices.__name__}."):
        for name, target in getattr(importlib.import_module(family.name), "KINDS", {}).items():
            entries[name] = EntryPoint(name, f"{family.name}.{target}", ENTRY_POINT_GROUP)
    return dict(sorted(entries.items()))


def kind_names() -> list[str]:
    return list(_entries())


def load_kind(name: str) -> Kind:
    if name not in _entries():
        raise invalid("kind", name, one_of(_entries()))
    try:
        kind = _entries()[name].load()
    except (ImportError, AttributeError) as error:
        raise Unavailable(f"the driver for {name} cannot be loaded: {error}") from None
    if not isinstance(kind, Kind):
        raise Unavailable(f"the entry point for {name} is not a Kind")
    return kind


def check_spec(spec: DeviceSpec) -> tuple[Kind, Model]:
    """All that can be known to be wrong without the device. Returns its kind and its settings."""
    kind = load_kind(spec.kind)
    if spec.address is not None:
        kind.check_address(spec.address)
    elif kind.emulator is None:
        raise invalid("emulate", True, f"{spec.kind} has no emulator; give an address")
    if spec.limits is not None and kind.output is None:
        raise invalid("limits", None, f"only outputs have limits, and {spec.kind} is not one")
    return kind, validate(kind.settings, spec.config, "config")
