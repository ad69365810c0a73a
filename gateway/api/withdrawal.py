"""Withdrawal of consent."""

import contextlib
from collections.abc import AsyncIterator

from fastapi import APIRouter, FastAPI, Request

from gateway.recordings.withdrawal import Withdrawals
from schemas.base import Json

_EXAMPLE = {"subject": "s01", "rewritten": ["ride-20260301-190507"], "deleted": [], "notes": []}


@contextlib.asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    app.state.withdrawals = withdrawals = Withdrawals(app.state.gateway)
    app.state.gateway.context.tasks.spawn(withdrawals.resume())
    yield


router = APIRouter(tags=["subjects"], lifespan=_lifespan)


@router.delete(
    "/subjects/{name}/data", responses={200: {"content": {"application/json": {"example": _EXAMPLE}}}}
)
async def withdraw_subject(request: Request, name: str) -> Json:
    """Remove the subject's samples, events and details from every recording, for good. Others' data stays.

    It answers once that is done: which recordings were rewritten or deleted, and notes on what remains.
    """
    withdrawals: Withdrawals = request.app.state.withdrawals
    return await withdrawals.withdraw(name)
