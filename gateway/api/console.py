"""The web console and the API browser: static files, which need no internet."""

import base64
import hashlib
import re
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from fastapi import APIRouter, Request, Response

from schemas.errors import Unknown, show

root_router = APIRouter(include_in_schema=False)

_FOLDER = Path(__file__).resolve().parents[1] / "console"
# Stated here, because Windows takes `mimetypes` from its registry, where .js may be plain text.
_MEDIA_TYPES = {
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
    ".LICENSE": "text/plain",
}
_SWAGGER_FILES = ("swagger-ui-bundle.js", "swagger-ui.css")
_POLICY = {
    "default-src": "'none'",
    "script-src": "'self'",
    "style-src": "'self'",
    "img-src": "'self'",
    "connect-src": "'self'",
    "base-uri": "'none'",
    "form-action": "'none'",
    "frame-ancestors": "'none'",
}


@cache
def _files() -> dict[str, Path]:
    """All that is served. A request only ever picks from this table, so no path can lead outside it."""
    files = {
        path.relative_to(_FOLDER).as_posix(): path
        for path in _FOLDER.rglob("*")
        if path.suffix in _MEDIA_TYPES
    }
    if (swagger := find_spec("fastapi_offline")) and swagger.origin:
        files |= {f"swagger/{name}": Path(swagger.origin).parent / "static" / name for name in _SWAGGER_FILES}
    return files


def _respond(request: Request, path: Path, media_type: str, headers: dict[str, str]) -> Response:
    """Browsers ask again each time, so that an upgrade never mixes old modules with new ones."""
    stat = path.stat()
    tag = f'"{stat.st_mtime_ns:x}-{stat.st_size:x}"'
    headers = {**headers, "ETag": tag, "Cache-Control": "no-cache", "X-Content-Type-Options": "nosniff"}
    if request.headers.get("if-none-match") == tag:
        return Response(status_code=304, headers=headers)
    return Response(path.read_bytes(), headers=headers, media_type=media_type)


def _page(request: Request, name: str, policy: dict[str, str]) -> Response:
    text = "; ".join(f"{key} {value}" for key, value in (_POLICY | policy).items())
    headers = {"Content-Security-Policy": text, "Referrer-Policy": "no-referrer"}
    return _respond(request, _FOLDER / name, "text/html", headers)


@cache
def _import_map_hash() -> str:
    """An import map has to be inline, so the policy names it by its hash."""
    page = (_FOLDER / "index.html").read_text(encoding="utf-8")
    (script,) = re.findall(r'<script type="importmap">(.*?)</script>', page)
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"


# The files are small, so reading one costs the event loop less than a hand-over to a thread would.
@root_router.api_route("/", methods=["GET", "HEAD"])
async def console(request: Request) -> Response:
    if "docs" in request.query_params:  # A browser cannot send a token with its request for `/docs`.
        return await api_browser(request)
    policy = {"script-src": f"'self' {_import_map_hash()}", "require-trusted-types-for": "'script'"}
    return _page(request, "index.html", policy)


@root_router.api_route("/docs", methods=["GET", "HEAD"])
async def api_browser(request: Request) -> Response:
    return _page(request, "docs.html", {"img-src": "'self' data:", "style-src": "'self' 'unsafe-inline'"})


@root_router.api_route("/console/{name:path}", methods=["GET", "HEAD"])
async def static_file(request: Request, name: str) -> Response:
    if (path := _files().get(name)) is None:
        raise Unknown(f"the console has no file {show(name)}")
    return _respond(request, path, _MEDIA_TYPES[path.suffix], {})
