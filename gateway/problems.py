"""Every error leaves the API as an RFC 9457 problem document."""

from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from starlette.exceptions import HTTPException

from schemas.base import Json
from schemas.errors import FieldError, Problem, field_errors, invalid_fields

MEDIA_TYPE = "application/problem+json"

_EXAMPLE = invalid_fields([FieldError("channels.1.gain", 7, "must be one of 1, 2, 4, 6, 8, 12, 24")]).plain()
_SCHEMA = {
    "type": "object",
    "required": ["title", "status", "detail"],
    "properties": {
        "type": {"type": "string"},
        "title": {"type": "string"},
        "status": {"type": "integer"},
        "detail": {"type": "string"},
        "errors": {"type": "array", "items": {"type": "object", "required": ["field", "value", "limit"]}},
    },
}
PROBLEM_RESPONSES: dict[int | str, dict[str, Any]] = {
    "4XX": {
        "description": "401 not signed in, 403 forbidden, 404 unknown, 409 wrong state or name taken, "
        "413 too large, 422 invalid, 429 too many",
        "content": {MEDIA_TYPE: {"schema": _SCHEMA, "example": _EXAMPLE}},
    },
    "5XX": {
        "description": "502 the device refused or ignored it, 503 unavailable, 504 the device did not answer",
        "content": {MEDIA_TYPE: {"schema": _SCHEMA}},
    },
}


def problem_response(document: Json, headers: Mapping[str, str] | None = None) -> JSONResponse:
    return JSONResponse(document, document["status"], headers, MEDIA_TYPE)


def answer_with_problems(app: FastAPI) -> None:
    @app.exception_handler(Problem)
    async def ours(request: Request, problem: Problem) -> JSONResponse:
        return problem_response(problem.plain())

    @app.exception_handler(RequestValidationError)
    async def invalid_request(request: Request, error: RequestValidationError) -> JSONResponse:
        return problem_response(invalid_fields([_worded(detail) for detail in error.errors()]).plain())

    @app.exception_handler(HTTPException)
    async def routing(request: Request, error: HTTPException) -> JSONResponse:
        status = 422 if error.status_code == 400 else error.status_code
        document = {"type": "about:blank", "title": HTTPStatus(status).phrase, "status": status}
        return problem_response({**document, "detail": str(error.detail)}, error.headers)

    @app.exception_handler(Exception)
    async def unforeseen(request: Request, error: Exception) -> JSONResponse:
        return problem_response(Problem("the gateway failed; its log says why").plain())


def _worded(detail: Mapping[str, Any]) -> FieldError:
    if detail["type"] == "json_invalid":
        return FieldError(
            "", None, f"the body is not JSON: {detail['ctx']['error']} at character {detail['loc'][-1]}"
        )
    if isinstance(detail.get("input"), bytes):
        return FieldError("", None, "the body must be JSON, sent with Content-Type: application/json")
    return field_errors([{**detail, "loc": detail["loc"][1:] or detail["loc"]}])[0]
