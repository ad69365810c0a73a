"""Which worker has which devices. No I/O."""

import hashlib
from collections import defaultdict
from collections.abc import Collection, Mapping

from gateway.devices.device import Device
from gateway.loops.plans import Layout

#: In the folder of recordings. A worker proves with it that it sees the same folder as the gateway.
FOLDER_ID_FILE = ".folder-id"


def share_out(
    devices: Mapping[str, Device], layout: Layout, workers: Collection[str]
) -> dict[str, str | None]:
    """By device. A subject's devices stay together, and a worker that comes or goes moves only its own share.

    A subject with an output, or with a signal that feeds a rule in the gateway, stays with the gateway.
    So no rule ever runs in a worker, and none can run in two places while a share is moving.
    """
    groups: defaultdict[str, list[Device]] = defaultdict(list)
    for device in devices.values():
        groups[device.subject or f"/{device.name}"].append(device)
    shares: dict[str, str | None] = {}
    for key, group in groups.items():
        kept = any(each.is_output or layout.plans.get(each.name, {}).get("prompt") for each in group)
        scores = {hashlib.sha256(f"{worker}/{key}".encode()).digest(): worker for worker in workers}
        shares |= dict.fromkeys(
            (each.name for each in group), scores[max(scores)] if scores and not kept else None
        )
    return shares
