"""The audit log."""

from typing import Annotated

from fastapi import APIRouter, Query, Request

from gateway.access.guard import Access
from schemas.base import Json

router = APIRouter(tags=["access"])


@router.get("/audit")
async def get_audit(request: Request, limit: Annotated[int, Query(ge=1, le=10_000)] = 1000) -> list[Json]:
    """The latest entries, oldest first. `outcome` is done, refused or failed."""
    access: Access = request.app.state.access
    return access.audit.tail(limit)
