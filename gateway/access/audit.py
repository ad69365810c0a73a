"""Who changed what, and how it ended. It holds no token, and nothing about a subject: not even the name."""

import json
import re
import secrets
from datetime import UTC, datetime

from gateway.access.calls import PREFIX, Call, Need
from gateway.core import Gateway
from schemas.base import Json

WITHHELD = "(withheld)"
# Each keeps its own newest entries, so that a viewer's refusals or stops cannot push the changes out.
_CHANGES, _STOPS, _REFUSALS = _LOGS = ("audit", "audit of stops", "audit of refusals")
#: Their bodies are settings. Of any other body only the keys are kept, as it may be about a person.
_SETTINGS = ("devices", "commands", "features", "rules", "stimulators", "presets", "tokens")
_PRIVATE_KEYS = re.compile("subjects?|payload|.*(password|secret|token).*", re.IGNORECASE)
_LOGIN_IN_URL = re.compile("(?<=//)[^/]*(?=@)")
_LONGEST_BODY = 16_384
_LONGEST_PATH = 256


class Audit:
    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway

    def covers(self, call: Call) -> bool:
        """Markers are data, and their recording has them."""
        return call.changes_things and call.parts[::2] != ("recordings", "markers")

    def before(self, call: Call) -> Json | None:
        """What the call is about to replace."""
        (collection, name, rest), gateway = call.parts, self._gateway
        if call.method == "POST":
            return None
        if collection == "devices" and (device := gateway.registry.devices.get(name)):
            old = device.description.config if rest and device.description else device.spec.given()
        elif collection == "rules" and name in gateway.wiring.rules:
            old = gateway.wiring.rules[name].given()
        elif collection == "features" and name in gateway.wiring.features:
            old = gateway.wiring.features[name].given()
        else:
            return None
        return _touched(old, call.table) if call.method == "PATCH" else old

    def note(self, who: str, address: str, call: Call, before: Json | None, status: int) -> None:
        """A full disk loses the entry, and never fails the call: it may be a stop."""
        (collection, name, rest), store = call.parts, self._gateway.store
        path = call.path
        if collection == "subjects" and name:
            path = "/".join(filter(None, (PREFIX, collection, WITHHELD, rest)))
        outcome = "done" if status < 400 else "refused" if status < 500 else "failed"
        entry = {
            "time": datetime.now(UTC).isoformat(timespec="microseconds"),
            "who": who,
            "address": address,
            "method": call.method,
            "path": path[:_LONGEST_PATH],
            "request": _kept(call.table, collection in _SETTINGS and outcome != "refused", collection),
            "before": _kept(before, True, collection) if outcome != "refused" else None,
            "status": status,
            "outcome": outcome,
        }
        log = _REFUSALS if outcome == "refused" else _STOPS if call.need is Need.STOP else _CHANGES
        with store.if_possible():
            store.log_put(log, secrets.token_hex(8), entry)

    def tail(self, count: int) -> list[Json]:
        entries = [entry for log in _LOGS for entry in self._gateway.store.log_tail(log, count)]
        return sorted(entries, key=lambda entry: entry["time"])[-count:]


def _touched(old: Json, patch: Json) -> Json:
    return {
        key: _touched(old[key], new) if isinstance(new, dict) and isinstance(old[key], dict) else old[key]
        for key, new in patch.items()
        if key in old
    }


def _kept(table: Json | None, with_values: bool, collection: str) -> Json | None:
    """A refused body may hold anything, so only its numbers are kept, and only those for an output."""
    if not table:
        return None
    if with_values:
        try:
            public = {key: _public(key, value) for key, value in table.items()}
            if len(json.dumps(public, allow_nan=False, ensure_ascii=False).encode()) <= _LONGEST_BODY:
                return public
        except ValueError:
            pass
    return {
        key: value if collection == "stimulators" and _is_plain_number(value) else WITHHELD
        for key, value in list(table.items())[:32]
        if re.fullmatch("[a-z0-9_]{1,32}", key)
    }


def _is_plain_number(value: object) -> bool:
    return isinstance(value, int | float) and abs(value) < 1e15


def _public(key: str, value: object) -> object:
    if _PRIVATE_KEYS.fullmatch(key):
        return WITHHELD
    if isinstance(value, dict):
        return {inner: _public(inner, each) for inner, each in value.items()}
    if isinstance(value, list):
        return [_public(key, each) for each in value]
    return _LOGIN_IN_URL.sub(WITHHELD, value[:1024]) if isinstance(value, str) else value
