"""The gateway's problem documents, as exceptions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class FieldError:
    field: str
    value: Any
    limit: str


class Problem(Exception):
    """`field`, `value` and `limit` are those of the first of `errors`. `status` is 0 with no answer."""

    def __init__(self, detail: str, status: int = 0, errors: Sequence[FieldError] = ()) -> None:
        super().__init__(detail)
        self.detail, self.status, self.errors = detail, status, tuple(errors)
        self.field = errors[0].field if errors else None
        self.value = errors[0].value if errors else None
        self.limit = errors[0].limit if errors else None


class Denied(Problem):
    """401 or 403: the token is missing, wrong, or has not the right."""


class Unknown(Problem):
    """404."""


class Conflict(Problem):
    """409: the wrong state, or the name is taken."""


class Invalid(Problem):
    """422."""


class Refused(Problem):
    """502: the device refused or ignored it."""


class NoAnswer(Problem):
    """504: the device did not answer."""


class Unreachable(Problem):
    """No gateway answered, or the connection broke."""


_BY_STATUS = {
    401: Denied,
    403: Denied,
    404: Unknown,
    409: Conflict,
    422: Invalid,
    502: Refused,
    504: NoAnswer,
}


def problem_from(document: object, status: int) -> Problem:
    """The answer may be a proxy's, and no problem document at all."""
    if not (isinstance(document, dict) and "detail" in document):
        return _BY_STATUS.get(status, Problem)(f"the server answered with status {status}", status)
    errors = [
        FieldError(each.get("field", ""), each.get("value"), each.get("limit", ""))
        for each in document.get("errors", ())
    ]
    return _BY_STATUS.get(status, Problem)(str(document["detail"]), status, errors)


def invalid(field: str, value: object, limit: str) -> Invalid:
    return Invalid(f"{field} = {value!r}: {limit}", 422, [FieldError(field, value, limit)])
