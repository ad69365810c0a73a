"""Subjects, by pseudonym."""

from fastapi import APIRouter

from gateway.api import Core
from gateway.collection import check_same_name
from gateway.core import Gateway
from schemas.base import Json
from schemas.subjects import SubjectSpec

router = APIRouter(tags=["subjects"])


def _view(gateway: Gateway, name: str) -> Json:
    spec, phase = gateway.registry.subjects.find(name), gateway.recordings.phase_of(name)
    return {
        **spec.plain(),
        "devices": [device.name for device in gateway.registry.worn_by(name)],
        "phase": phase,
    }


@router.get("/subjects")
async def list_subjects(gateway: Core) -> list[Json]:
    return [_view(gateway, name) for name in gateway.registry.subjects]


@router.post("/subjects", status_code=201)
async def add_subject(gateway: Core, spec: SubjectSpec) -> Json:
    gateway.registry.subjects.check_new(spec.name)
    gateway.registry.put_subject(spec)
    return _view(gateway, spec.name)


@router.get("/subjects/{name}")
async def get_subject(gateway: Core, name: str) -> Json:
    return _view(gateway, name)


@router.put("/subjects/{name}")
async def replace_subject(gateway: Core, name: str, spec: SubjectSpec) -> Json:
    gateway.registry.subjects.find(name)
    check_same_name(name, spec.name)
    gateway.registry.put_subject(spec)
    return _view(gateway, name)


@router.delete("/subjects/{name}", status_code=204)
async def remove_subject(gateway: Core, name: str) -> None:
    """Take the subject off the list. What was recorded of them stays."""
    gateway.registry.remove_subject(name)
