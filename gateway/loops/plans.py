"""Where each rule runs, and so what each agent is asked to do. No I/O."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from biosignals.loops.checks import check_rule
from gateway.devices.device import Device
from schemas.base import Json
from schemas.errors import Invalid
from schemas.frames import GATEWAY
from schemas.rules import FeatureSpec, RuleSpec

#: Whether the broker lets a sensor's agent send to an output.
MayPair = Callable[[str, str], bool]


@dataclass
class Layout:
    #: By rule: the sensor whose agent runs it, or the gateway. A rule that is disabled or faulty has none.
    hosts: dict[str, str] = field(default_factory=dict)
    errors: dict[str, str] = field(default_factory=dict)
    digests: dict[str, str] = field(default_factory=dict)
    plans: dict[str, Json] = field(default_factory=dict)
    #: By output: the devices whose detectors its trains blank.
    blanks: dict[str, set[str]] = field(default_factory=dict)


def digest_of(data: object) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:16]


def lay_out(
    devices: Mapping[str, Device],
    features: Mapping[str, FeatureSpec],
    rules: Mapping[str, RuleSpec],
    may_pair: MayPair,
) -> Layout:
    layout, facts = Layout(), {name: device.facts for name, device in devices.items()}
    worn: defaultdict[str | None, set[str]] = defaultdict(set)
    for name, device in devices.items():
        worn[device.subject].add(name)
        layout.plans[name] = _bare_plan(device)
    layout.blanks = {name: set(worn[device.subject]) for name, device in devices.items() if device.is_output}
    for name, rule in rules.items():
        used = [features[each] for each in rule.features if each in features]
        layout.digests[name] = digest_of([rule.given(), [feature.given() for feature in used]])
        try:
            # Again each time, because a device may since have passed to another subject.
            check_rule(rule, features, facts)
        except Invalid as problem:
            layout.errors[name] = problem.detail
            continue
        if rule.enabled and all(feature.device in devices for feature in used):
            _place(layout, rule, used, devices, may_pair)
    for output, blanked in layout.blanks.items():
        for name in blanked:
            if layout.plans[name]["rules"]:
                layout.plans[name]["blanked_by"].append(output)
    for plan in layout.plans.values():
        plan["digest"] = digest_of(plan)
    return layout


def _bare_plan(device: Device) -> Json:
    spec = device.spec
    return {
        "latency_ms": spec.latency_ms,
        "derived": [each.given() for each in spec.derived],
        "limits": spec.limits and spec.limits.given(),
        "pairs": {},
        **{key: [] for key in ("prompt", "features", "rules", "blanked_by")},
    }


def _place(
    layout: Layout, rule: RuleSpec, used: list[FeatureSpec], devices: Mapping[str, Device], may_pair: MayPair
) -> None:
    sources, output, digest = (
        {feature.device for feature in used},
        rule.then.stimulate,
        layout.digests[rule.name],
    )
    described = devices[used[0].device].description
    # Phases, markers and commands are the gateway's, so only a rule that needs none of them can be paired.
    can_pair = rule.placement == "auto" and output and len(sources) == 1 and rule.when.phase is None
    can_pair = (
        can_pair and may_pair(used[0].device, output or "") and (described is None or described.follows_plans)
    )
    host = used[0].device if can_pair else GATEWAY
    layout.hosts[rule.name] = host
    if host == GATEWAY:
        for feature in used:
            _include(layout.plans[feature.device]["prompt"], feature.stream)
    else:
        layout.plans[host]["rules"].append({"spec": rule.given(), "digest": digest})
        for feature in used:
            _include(layout.plans[host]["features"], feature.given())
    if output:
        layout.plans[output]["pairs"][rule.name] = {"sender": host, "digest": digest}
        # An output that nobody wears may be on whoever wears the sensor.
        if devices[output].subject is None:
            layout.blanks.setdefault(output, set()).update(sources)


def _include(items: list[object], item: object) -> None:
    if item not in items:
        items.append(item)
