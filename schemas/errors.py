"""Errors that a user can act on. Each crosses the bus, and leaves the API as an RFC 9457 problem."""

import datetime
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

from pydantic import BaseModel, ValidationError

from schemas.base import NAME_PATTERN, Json

M = TypeVar("M", bound=BaseModel)
_SHOWN_CHARACTERS = 80
_SHOWN_ERRORS = 20


@dataclass(frozen=True)
class FieldError:
    """One wrong value: where it is, what it is, and what is allowed."""

    field: str
    value: Any
    limit: str

    def __str__(self) -> str:
        where = self.field if self.value is None else f"{self.field} = {show(self.value)}"
        return f"{where}: {self.limit}" if self.field else self.limit

    def plain(self) -> Json:
        value = self.value
        if not (value is None or _is_short_scalar(value)):
            value = show(value)
        return {"field": _printable(self.field), "value": value, "limit": _printable(self.limit)}


class Problem(Exception):
    """A failure with a message for people. The command line prints it with no traceback."""

    status: ClassVar[int] = 500
    title: ClassVar[str] = "Failed"

    def __init__(self, detail: str, errors: Sequence[FieldError] = ()) -> None:
        super().__init__(detail)
        self.detail = detail
        self.errors = tuple(errors)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.detail, self.errors)

    def plain(self) -> Json:
        document: Json = {
            "type": "about:blank",
            "title": self.title,
            "status": self.status,
            "detail": _printable(self.detail),
        }
        if self.errors:
            document["errors"] = [error.plain() for error in self.errors]
        return document


class Unknown(Problem):
    status, title = 404, "Not found"


class Conflict(Problem):
    status, title = 409, "Wrong state, or name taken"


class TooLarge(Problem):
    status, title = 413, "Too large"


class Invalid(Problem):
    status, title = 422, "Invalid"


class Refused(Problem):
    status, title = 502, "The device refused"


class Unavailable(Problem):
    status, title = 503, "Unavailable"


class NoAnswer(Problem):
    status, title = 504, "The device did not answer"


_BY_STATUS = {kind.status: kind for kind in (Unknown, Conflict, TooLarge, Invalid, Unavailable, NoAnswer)}


def problem_from(document: object, otherwise: type[Problem] = Refused) -> Problem:
    """Rebuild a problem that came over the bus. Whatever a peer sent, the result is a problem."""
    if not isinstance(document, Mapping):
        return otherwise(str(document))
    status, listed = document.get("status"), document.get("errors")
    errors = [
        FieldError(str(item.get("field", "")), item.get("value"), str(item.get("limit", "")))
        for item in (listed if isinstance(listed, list) else ())
        if isinstance(item, Mapping)
    ]
    kind = _BY_STATUS.get(status, otherwise) if isinstance(status, int) else otherwise
    return kind(str(document.get("detail", "no reason given")), errors)


def invalid(field: str, value: Any, limit: str) -> Invalid:
    return invalid_fields([FieldError(field, value, limit)])


def invalid_fields(errors: Sequence[FieldError]) -> Invalid:
    errors = errors[:_SHOWN_ERRORS]
    return Invalid("; ".join(map(str, errors)), errors)


def one_of(choices: Iterable[object]) -> str:
    listed = ", ".join(map(str, choices))
    return f"must be one of {listed}" if listed else "there is none to choose from yet"


def require_sendable(document: object) -> None:
    """Refuse what JSON and TOML can write and the bus cannot carry, before any of it is stored."""
    waiting: list[tuple[str, object]] = [("", document)]
    while waiting:
        field, value = waiting.pop()
        if isinstance(value, dict):
            for key, item in value.items():
                inner = f"{field}.{key}".removeprefix(".")[:_SHOWN_CHARACTERS]
                waiting += [(inner, key), (inner, item)]
        elif isinstance(value, list | tuple):
            waiting += [(field, item) for item in value]
        elif isinstance(value, int) and not -(2**63) <= value < 2**63:
            raise invalid(field, value, "a whole number must fit in 64 bits")
        elif isinstance(value, str) and not value.isascii() and _printable(value) != value:
            raise invalid(field, value, "must be Unicode text, with no lone surrogate")
        elif isinstance(value, datetime.date | datetime.time):
            raise invalid(field, value, "a date or a time must be written in quotes")


def validate(model: type[M], data: object, prefix: str = "") -> M:
    """Build a model, or raise `Invalid` naming each field, its value and what is allowed."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        raise invalid_fields(field_errors(error.errors(), prefix, model)) from None


def field_errors(
    details: Iterable[Mapping[str, Any]], prefix: str = "", model: type[BaseModel] | None = None
) -> list[FieldError]:
    """Word pydantic's error details for people."""
    errors = []
    for detail in details:
        path = [str(part) for part in detail["loc"] if part != "[key]"]
        value, limit = detail.get("input"), str(detail["msg"])
        if detail["type"] == "missing":
            value, limit = None, "is required"
        elif detail["type"] == "extra_forbidden":
            keys = _keys_at(model, path[:-1]) if model else []
            limit = "unknown key" + (f"; the keys are {', '.join(keys)}" if keys else "")
        elif NAME_PATTERN in limit:
            limit = f"must match {NAME_PATTERN}: lower case, digits, - and _"
        elif isinstance(value, dict) and detail["type"] == "value_error":
            value = None  # A rule about a whole table: repeating the table says nothing.
        limit = limit.removeprefix("Value error, ").replace("Input should", "must")
        errors.append(FieldError(".".join([prefix, *path] if prefix else path), value, limit))
    return errors


def show(value: Any) -> str:
    """A value as the user would have typed it, cut to a readable length."""
    try:
        text = json.dumps(value, ensure_ascii=False, default=str)
    except (TypeError, ValueError, RecursionError):
        text = f"<{type(value).__name__}>"
    return _printable(text if len(text) <= _SHOWN_CHARACTERS else text[:_SHOWN_CHARACTERS] + "…")


def _printable(text: str) -> str:
    # JSON can carry a lone surrogate, which UTF-8 cannot.
    return text.encode("utf-8", "backslashreplace").decode()


def _is_short_scalar(value: Any) -> bool:
    if isinstance(value, str):
        return len(value) <= _SHOWN_CHARACTERS and _printable(value) == value
    if isinstance(value, int):
        return abs(value) < 2**63
    return isinstance(value, float) and math.isfinite(value)


def _keys_at(model: type[BaseModel], path: Sequence[str]) -> list[str]:
    schema = model.model_json_schema()

    def table(node: Any) -> Json:
        if not isinstance(node, dict):
            return {}
        if "$ref" in node:
            return table(schema["$defs"][node["$ref"].rsplit("/", 1)[-1]])
        options = (table(option) for option in node.get("anyOf", ()))
        return next((option for option in options if option.get("type") in ("object", "array")), node)

    node = table(schema)
    for part in path:
        by_pattern = next(iter(node.get("patternProperties", {}).values()), None)
        child = node.get("properties", {}).get(part) or node.get("items") or by_pattern
        node = table(child or node.get("additionalProperties"))
    return list(node.get("properties", ()))
