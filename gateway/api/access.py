"""Signing in, tokens and downloads."""

import asyncio
import secrets

from fastapi import APIRouter, Request, Response
from pydantic import ConfigDict, Field

from gateway.access.downloads import COOKIE_PREFIX, LIFE_S
from gateway.access.guard import Access, Visitor
from gateway.access.tokens import Holder
from schemas.base import Json, Model
from schemas.errors import Conflict

router = APIRouter(tags=["access"])


class DownloadSpec(Model):
    model_config = ConfigDict(
        json_schema_extra={
            "examples": [{"path": "/api/v1/recordings/ride-1-20260105-093000/export?format=edf"}]
        }
    )

    path: str = Field(max_length=2048, pattern=r"^/[A-Za-z0-9._~/%-]*(\?[!-~]+)?$")


def _access(request: Request) -> Access:
    access: Access = request.app.state.access
    return access


def _visitor(request: Request) -> Visitor:
    visitor: Visitor = request.state.visitor
    return visitor


@router.get("/whoami")
async def whoami(request: Request) -> Holder:
    """The name is `local` where the gateway asks for no token."""
    return _visitor(request).holder


@router.post("/downloads", status_code=201)
async def allow_download(request: Request, response: Response, spec: DownloadSpec) -> Json:
    """Sets a cookie that stands for your token in one GET of this path, with this query."""
    response.set_cookie(
        COOKIE_PREFIX + secrets.token_hex(4),
        _access(request).downloads.issue(spec.path, _visitor(request).digest),
        max_age=LIFE_S,
        path=spec.path.partition("?")[0],
        secure=request.scope["scheme"] == "https",
        httponly=True,
        samesite="strict",
    )
    return {"path": spec.path, "expires_in_s": LIFE_S}


@router.get("/tokens")
async def list_tokens(request: Request) -> list[Json]:
    return _access(request).tokens.listed()


@router.post("/tokens", status_code=201)
async def add_token(request: Request, holder: Holder) -> Json:
    """The answer's `token` is shown this once."""
    tokens = _access(request).tokens
    if not tokens.required:
        raise Conflict("this gateway asks for no token: start it with --token, or run bodybus token add")
    return {**holder.plain(), "token": await asyncio.to_thread(tokens.add, holder)}


@router.delete("/tokens/{name}", status_code=204)
async def revoke_token(request: Request, name: str) -> None:
    """Its open WebSockets are closed too."""
    await asyncio.to_thread(_access(request).tokens.revoke, name)
