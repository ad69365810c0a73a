"""The features and rules that users have asked for. Each is checked before it is kept."""

import asyncio

from biosignals.detectors.registry import detector_class
from biosignals.loops.checks import check_feature, check_rule
from gateway.collection import Collection
from gateway.context import Context
from gateway.devices.device import Device
from gateway.devices.registry import Registry
from gateway.devices.validation import check_settings
from gateway.loops.routing import Routing
from gateway.recordings.service import Recordings
from gateway.recordings.session import Session
from schemas.base import Json, merge_patch
from schemas.bounds import MAX_FEATURES, MAX_RULES
from schemas.errors import Conflict, FieldError, Invalid, invalid_fields
from schemas.frames import GATEWAY
from schemas.rules import FeatureSpec, RuleSpec


class Wiring:
    def __init__(
        self, context: Context, registry: Registry, routing: Routing, recordings: Recordings
    ) -> None:
        self._context, self._registry, self._routing, self._recordings = (
            context,
            registry,
            routing,
            recordings,
        )
        self.features = Collection(context.store, "feature", FeatureSpec, MAX_FEATURES)
        self.rules = Collection(context.store, "rule", RuleSpec, MAX_RULES)
        self._complained: dict[str, str] = {}
        recordings.started.connect(self._note_all)
        registry.handed_over.connect(lambda device: self._note_all(None, device))
        registry.changed.connect(self._recheck)

    async def load_detectors(self) -> None:
        """In a thread, so that the event loop never waits for scipy."""
        names = {feature.detector for feature in self.features.values()}
        await asyncio.to_thread(lambda: [detector_class(name) for name in names])

    async def put_feature(self, spec: FeatureSpec, new: bool) -> None:
        await asyncio.to_thread(check_feature, spec, self._registry.facts())
        if new:
            self.features.check_new(spec.name)
        features, facts = {**self.features, spec.name: spec}, self._registry.facts()
        for name in self._rules_using(spec.name):
            try:
                check_rule(self.rules[name], features, facts)
            except Invalid as problem:
                raise Conflict(f"rule {name} could not go on with this change: {problem.detail}") from None
        self.features.put(spec.name, spec)
        self._note_feature(spec)
        await self._routing.settle()

    async def remove_feature(self, name: str) -> None:
        self.features.find(name)
        if users := self._rules_using(name):
            raise Conflict(f"{name} feeds {', '.join(users)}: delete those rules first")
        self.features.remove(name)
        await self._routing.settle()

    async def check(self, spec: RuleSpec) -> None:
        check_rule(spec, self.features, self._registry.facts())
        device = self._registry.devices.get(spec.then.device or "")
        if spec.then.config and device and (described := device.description):
            try:
                wanted = merge_patch(described.config, spec.then.config)
                await asyncio.to_thread(check_settings, wanted, described.config_schema)
            except Invalid as problem:
                errors = [
                    FieldError(f"then.config.{each.field}", each.value, each.limit) for each in problem.errors
                ]
                raise invalid_fields(errors) from None

    async def put_rule(self, spec: RuleSpec, new: bool) -> None:
        old = self.rules.get(spec.name)
        # Switching a rule off is always allowed, whatever has become of its devices.
        if spec.enabled or old is None or spec.plain() != {**old.plain(), "enabled": False}:
            await self.check(spec)
        if new:
            self.rules.check_new(spec.name)
        self.rules.put(spec.name, spec)
        self._note_rule(spec)
        await self._routing.settle()

    async def remove_rule(self, name: str) -> None:
        self.rules.remove(name)
        await self._routing.settle()

    def check_unused(self, device: Device) -> None:
        users = [f"feature {name}" for name, each in self.features.items() if each.device == device.name]
        targeting = (
            name
            for name, rule in self.rules.items()
            if device.name in (rule.then.stimulate, rule.then.device)
        )
        if users := users + [f"rule {name}" for name in targeting]:
            raise Conflict(f"{device.name} is used by {', '.join(users)}: delete those first")

    def feature_view(self, name: str) -> Json:
        spec = self.features.find(name)
        device, state = self._registry.devices.get(spec.device), self._routing.feature_state(name)
        state["error"] = state["error"] or self._complained.get(name)
        return {**spec.plain(), "subject": device and device.subject, **state}

    def rule_view(self, name: str) -> Json:
        spec, layout = self.rules.find(name), self._routing.layout
        host = layout.hosts.get(name)
        return {
            **spec.plain(),
            "when": spec.when.given(),
            "then": spec.then.given(),
            "runs_in": host and ("gateway" if host == GATEWAY else "agent"),
            "error": layout.errors.get(name),
            **self._routing.outcomes.view(name),
        }

    def _rules_using(self, feature: str) -> list[str]:
        return [name for name, rule in self.rules.items() if feature in rule.features]

    def _recheck(self, device: Device) -> None:
        """A study's feature is stored before its device has described its streams."""
        for name, spec in self.features.items():
            if spec.device == device.name:
                self._complained.pop(name, None)
                try:
                    check_feature(spec, {device.name: device.facts})
                except Invalid as problem:
                    self._complained[name] = problem.detail
                    self._context.hub.alert(
                        f"feature/{name}", f"feature {name} is not running: {problem.detail}"
                    )

    def _note_all(self, session: Session | None, device: Device | None = None) -> None:
        for feature in self.features.values():
            if device is None or feature.device == device.name:
                self._note_feature(feature, session)
        for rule in self.rules.values() if device is None else ():
            self._note_rule(rule, session)

    def _note_feature(self, spec: FeatureSpec, only: Session | None = None) -> None:
        self._note({"type": "feature", "spec": spec.given()}, spec.device, only)

    def _note_rule(self, spec: RuleSpec, only: Session | None = None) -> None:
        if feature := self.features.get(spec.features[0]):
            self._note({"type": "rule", "spec": spec.given()}, feature.device, only)

    def _note(self, event: Json, source: str, only: Session | None) -> None:
        device = self._registry.devices.get(source)
        if device and (only is None or only.covers(device.subject)):
            self._recordings.note(event, device.owners[-1], only)
