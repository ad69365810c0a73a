"""The check before recording."""

from typing import Annotated

from fastapi import APIRouter, Depends, Query

from gateway.api import Core
from gateway.studies.checks import check_all
from schemas.base import Json
from schemas.errors import invalid, one_of

router = APIRouter(tags=["studies"])


async def _subjects(
    gateway: Core,
    subjects: Annotated[list[str] | None, Query(description="Names joined by commas; else all")] = None,
) -> list[str] | None:
    names = [name.strip() for given in subjects or () for name in given.split(",") if name.strip()]
    for name in names:
        if name not in gateway.registry.subjects:
            raise invalid("subjects", name, one_of(gateway.registry.subjects))
    return list(dict.fromkeys(names)) or None


Subjects = Annotated[list[str] | None, Depends(_subjects)]


@router.get("/checks")
async def check_before_recording(gateway: Core, subjects: Subjects) -> Json:
    """Each device online, its contact good, its clock settled, and battery and disk enough."""
    return await check_all(gateway, subjects)
