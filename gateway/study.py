"""Bringing the stored state in line with a study file."""

from collections.abc import Sequence
from typing import Any

from gateway.collection import Collection
from gateway.devices.registry import Registry
from gateway.store import Store
from schemas.study import Study


def apply_study(
    study: Study, store: Store, registry: Registry, collections: Sequence[Collection[Any]]
) -> None:
    """A table edited, added or removed since the last start wins. Otherwise changes over REST stay."""
    tables = {each.kind: each for each in (registry.subjects, *collections)}
    before = store.documents("study")
    now = {f"{kind}/{entry.name}": entry for kind in (*tables, "device") for entry in getattr(study, kind)}
    for key in before.keys() - now.keys():
        kind, name = key.split("/")
        if kind == "device" and name in registry.devices:
            registry.remove(registry.devices[name])
        elif kind not in ("device", "subject") and name in tables[kind]:
            tables[kind].remove(name)
        store.delete("study", key)
    for key, entry in now.items():
        kind, edited = key.split("/")[0], before.get(key) != entry.given()
        if kind != "device":
            if edited or entry.name not in tables[kind]:
                tables[kind].put(entry.name, entry)
        elif (device := registry.devices.get(entry.name)) is None:
            registry.add(entry)
        elif edited:
            device.managed = False
            if (device.spec.kind, device.spec.config) != (entry.kind, entry.config):
                device.config = device.description = None
            registry.respecify(device, entry)
        store.put("study", key, entry.given())
