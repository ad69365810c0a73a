"""Features and rules."""

import asyncio
from typing import Annotated

from fastapi import APIRouter, Body
from pydantic import ConfigDict

from biosignals.detectors.registry import detector_class, detector_names
from gateway.api import Core
from gateway.collection import check_same_name
from schemas.base import Json, Model, Name, merge_patch
from schemas.errors import validate
from schemas.rules import FeatureSpec, RuleSpec

router = APIRouter(tags=["loops"])


class DryRunSpec(Model):
    model_config = ConfigDict(json_schema_extra={"examples": [{"recording": "ride-1-20260105-093000"}]})

    recording: Name


def _detectors() -> list[Json]:
    classes = {name: detector_class(name) for name in detector_names()}
    return [
        {
            "name": name,
            "channels": list(each.channel_range),
            "events": list(each.event_labels),
            "values": list(each.extra_names),
            "settings_schema": each.Settings.model_json_schema(),
        }
        for name, each in classes.items()
    ]


@router.get("/detectors")
async def list_detectors() -> list[Json]:
    return await asyncio.to_thread(_detectors)


@router.get("/features")
async def list_features(gateway: Core) -> list[Json]:
    return [gateway.wiring.feature_view(name) for name in gateway.wiring.features]


@router.post("/features", status_code=201)
async def add_feature(gateway: Core, spec: FeatureSpec) -> Json:
    await gateway.wiring.put_feature(spec, new=True)
    return gateway.wiring.feature_view(spec.name)


@router.get("/features/{name}")
async def get_feature(gateway: Core, name: str) -> Json:
    """With its latest `value`, and how old that is."""
    return gateway.wiring.feature_view(name)


@router.put("/features/{name}")
async def replace_feature(gateway: Core, name: str, spec: FeatureSpec) -> Json:
    gateway.wiring.features.find(name)
    check_same_name(name, spec.name)
    await gateway.wiring.put_feature(spec, new=False)
    return gateway.wiring.feature_view(name)


@router.delete("/features/{name}", status_code=204)
async def remove_feature(gateway: Core, name: str) -> None:
    await gateway.wiring.remove_feature(name)


@router.get("/rules")
async def list_rules(gateway: Core) -> list[Json]:
    return [gateway.wiring.rule_view(name) for name in gateway.wiring.rules]


@router.post("/rules", status_code=201)
async def add_rule(gateway: Core, spec: RuleSpec) -> Json:
    """An unknown source, or a pulse beyond the limits, is a 422."""
    await gateway.wiring.put_rule(spec, new=True)
    return gateway.wiring.rule_view(spec.name)


@router.get("/rules/{name}")
async def get_rule(gateway: Core, name: str) -> Json:
    """With where it runs, its counts, and percentiles of the delay from sample to action."""
    return gateway.wiring.rule_view(name)


@router.put("/rules/{name}")
async def replace_rule(gateway: Core, name: str, spec: RuleSpec) -> Json:
    gateway.wiring.rules.find(name)
    check_same_name(name, spec.name)
    await gateway.wiring.put_rule(spec, new=False)
    return gateway.wiring.rule_view(name)


@router.patch("/rules/{name}")
async def change_rule(
    gateway: Core, name: str, patch: Annotated[Json, Body(examples=[{"enabled": False}])]
) -> Json:
    """A merge patch, as to enable or disable it."""
    spec = validate(RuleSpec, merge_patch(gateway.wiring.rules.find(name).given(), patch))
    return await replace_rule(gateway, name, spec)


@router.delete("/rules/{name}", status_code=204)
async def remove_rule(gateway: Core, name: str) -> None:
    await gateway.wiring.remove_rule(name)


@router.post("/rules/{name}/dry-run")
async def dry_run(gateway: Core, name: str, spec: DryRunSpec) -> Json:
    """When the rule would have fired in a recording, and what an armed gate would have said."""
    rule, session = gateway.wiring.rules.find(name), gateway.recordings.find(spec.recording)
    features = [gateway.wiring.features.find(feature).given() for feature in rule.features]
    gate = None
    if rule.then.stimulate:
        view = gateway.outputs.view(await gateway.outputs.find(rule.then.stimulate))
        gate = {key: view[key] for key in ("output", "limits", "subject")} | {
            "impedances": view["impedance_ohm"] or {}
        }
    await gateway.recordings.recorder.flush()
    job = "gateway.loops.dry_run:dry_run"
    return dict(await gateway.jobs.call(job, str(session.file.path), rule.given(), features, gate))
