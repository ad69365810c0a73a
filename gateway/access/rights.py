"""Whether a token's holder may make a call.

Arming is not the only way to drive current: a new rule, a lower threshold or a higher gain does it
too, once someone else has armed the output. So while an output is armed, all that leads to it is
closed to those without the right to arm. Whatever can only lessen stimulation stays open.
"""

from dataclasses import dataclass

from gateway.access.calls import Call, Need
from gateway.access.refusals import Forbidden
from gateway.access.tokens import Holder
from gateway.core import Gateway
from schemas.base import merge_patch

#: Collections that lead to no output. Any other that `_bears_on` does not know is taken to.
_HARMLESS = ("subjects", "protocols", "discovered", "outlets")


@dataclass(frozen=True)
class _Circuit:
    """The armed outputs, and all that decides when they fire."""

    outputs: list[str]
    features: list[str]
    devices: list[str]
    follows_phases: bool


def check_role(holder: Holder, call: Call) -> None:
    if call.need in (Need.OPERATOR, Need.ARM) and holder.role != "operator":
        raise Forbidden(f"this needs the role operator, and {holder.name} is a {holder.role}")
    if call.need is Need.ARM and not holder.may_arm:
        raise Forbidden(f"this needs the right to arm, which {holder.name} does not have")


def check_stimulation(holder: Holder, call: Call, gateway: Gateway) -> None:
    if holder.may_arm or not call.changes_things:
        return
    if _changes_limits(call, gateway):
        raise Forbidden(
            f"changing an output's limits needs the right to arm, which {holder.name} does not have"
        )
    circuit = _circuit(gateway)
    if circuit.outputs and _bears_on(call, circuit, gateway):
        raise Forbidden(
            f"this could change what {', '.join(circuit.outputs)} delivers while armed, and {holder.name} "
            "does not have the right to arm: disarm it first"
        )


def _changes_limits(call: Call, gateway: Gateway) -> bool:
    """Deleting a device counts, as it could be added again without them."""
    collection, name, rest = call.parts
    if collection != "devices" or rest:
        return False
    device = gateway.registry.devices.get(name)
    old = device.spec.given() if device else {}
    new = merge_patch(old, call.table) if call.method == "PATCH" else call.table
    new = {} if call.method == "DELETE" else new
    return (old.get("limits") or {}) != (new.get("limits") or {})


def _circuit(gateway: Gateway) -> _Circuit:
    wiring = gateway.wiring
    outputs = [device.name for device in gateway.outputs.all if gateway.outputs.view(device)["armed"]]
    rules = [rule for rule in wiring.rules.values() if rule.enabled and rule.then.stimulate in outputs]
    devices, features, phased = list(outputs), [], False
    # A rule that wakes or configures one of these devices is part of the circuit too.
    while rules:
        features += [name for rule in rules for name in rule.features]
        phased |= any(rule.when.phase for rule in rules)
        sources = {wiring.features[name].device for name in features if name in wiring.features}
        devices += sources - set(devices)
        rules = [
            rule
            for rule in wiring.rules.values()
            if rule.enabled
            and rule.then.device in devices
            and (not set(rule.features) <= set(features) or (rule.when.phase and not phased))
        ]
    return _Circuit(outputs, features, devices, phased)


def _bears_on(call: Call, circuit: _Circuit, gateway: Gateway) -> bool:
    """The circuit is held in lists, as a value from the body may not be hashable."""
    (collection, name, rest), body = call.parts, call.table
    halts = body.get("command") in ("RST", "STD")
    match collection:
        case "devices":
            return (name or body.get("name")) in circuit.devices and not (rest == "commands" and halts)
        case "commands":
            return not halts
        case "features":
            return (name or body.get("name")) in circuit.features
        case "rules":
            old = gateway.wiring.rules.get(name)
            rule = merge_patch(old.given(), body) if old and call.method == "PATCH" else body
            then = rule.get("then")
            return (
                call.method != "DELETE"
                and rule.get("enabled") is not False
                and isinstance(then, dict)
                and (then.get("stimulate") in circuit.outputs or then.get("device") in circuit.devices)
            )
        case "presets":
            targets = body.get("devices")
            return isinstance(targets, list) and any(target in circuit.devices for target in targets)
        case "recordings":
            return circuit.follows_phases and rest.startswith(("phases", "protocol"))
    return collection not in _HARMLESS
